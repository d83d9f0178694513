"""Shelly and Tasmota energy meters. Both count consumption as positive."""

import time
from collections.abc import Iterator

from simulators.devices.device import SimulatedDevice
from simulators.mqtt.dialect import Dialect, Publication, as_json


class Shelly(Dialect):
    """A three-phase meter of the second generation, with its status topics switched on. It gives no Q."""

    def __init__(self, device: SimulatedDevice, topic: str) -> None:
        super().__init__(device, topic)
        self.greeting = Publication(f"{topic}/online", "true", retain=True)
        self.will = self.greeting._replace(payload="false")

    def report(self) -> Iterator[Publication]:
        measured = self.device.measure()
        status = {"id": 0, "total_act_power": round(-measured.p_kw * 1e3, 1)}
        for name, phase in zip("abc", measured.on_terminals(3), strict=False):
            status[f"{name}_current"] = round(phase.amps, 3)
            status[f"{name}_voltage"] = round(phase.volts, 1)
            status[f"{name}_act_power"] = round(-phase.p_kw * 1e3, 1)
            status[f"{name}_aprt_power"] = round(phase.volts * phase.amps, 1)
            status[f"{name}_freq"] = round(measured.hertz, 1)
        yield as_json(f"{self.topic}/status/em:0", status)


class Tasmota(Dialect):
    """With one decimal on its voltage. `topic` is the device's own, without "tele/"."""

    def __init__(self, device: SimulatedDevice, topic: str) -> None:
        super().__init__(device, topic)
        self.greeting = Publication(f"tele/{topic}/LWT", "Online", retain=True)
        self.will = self.greeting._replace(payload="Offline")

    def report(self) -> Iterator[Publication]:
        phases = self.device.measure().on_terminals(self.device.phase_count or 1)
        lists: dict[str, list[float]] = {
            "Power": [round(-each.p_kw * 1e3) for each in phases],
            "ReactivePower": [round(-each.q_kvar * 1e3) for each in phases],
            "Voltage": [round(each.volts, 1) for each in phases],
            "Current": [round(each.amps, 3) for each in phases],
        }
        energy = {name: values if len(values) > 1 else values[0] for name, values in lists.items()}
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(self.unix_time_s))
        yield as_json(f"tele/{self.topic}/SENSOR", {"Time": stamp, "ENERGY": energy})
