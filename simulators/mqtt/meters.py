"""Shelly and Tasmota energy meters."""

import time
from collections.abc import Iterator

from simulators.devices.device import SimulatedDevice
from simulators.mqtt.dialect import Dialect, Publication, as_json


class Shelly(Dialect):
    """A three-phase meter of the second generation, with its status topics switched on."""

    def __init__(self, device: SimulatedDevice, topic: str) -> None:
        super().__init__(device, topic)
        self.greeting = Publication(f"{topic}/online", "true", retain=True)
        self.will = self.greeting._replace(payload="false")

    def report(self) -> Iterator[Publication]:
        measured = self.device.measure()
        status = {"id": 0, "total_act_power": round(measured.p_kw * 1e3, 1)}
        for phase in "abc":
            status[f"{phase}_voltage"] = round(measured.volts, 1)
            status[f"{phase}_act_power"] = round(measured.p_kw * 1e3 / 3, 1)
            status[f"{phase}_freq"] = round(measured.hertz, 1)
        yield as_json(f"{self.topic}/status/em:0", status)


class Tasmota(Dialect):
    """With one decimal on its voltage. `topic` is the device's own, without "tele/"."""

    def __init__(self, device: SimulatedDevice, topic: str) -> None:
        super().__init__(device, topic)
        self.greeting = Publication(f"tele/{topic}/LWT", "Online", retain=True)
        self.will = self.greeting._replace(payload="Offline")

    def report(self) -> Iterator[Publication]:
        measured = self.device.measure()
        energy = {
            "Power": round(measured.p_kw * 1e3),
            "ReactivePower": round(measured.q_kvar * 1e3),
            "Voltage": round(measured.volts, 1),
        }
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(self.unix_time_s))
        yield as_json(f"tele/{self.topic}/SENSOR", {"Time": stamp, "ENERGY": energy})
