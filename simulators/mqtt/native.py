"""The native form: a JSON state, and commands that carry their own lease."""

import json
import math
from collections.abc import Iterator

from simulators.devices.device import SimulatedDevice, State
from simulators.devices.inverter import SimulatedInverter
from simulators.mqtt.dialect import Dialect, Publication, as_json


class NativeMeter(Dialect):
    def report(self) -> Iterator[Publication]:
        yield as_json(f"{self.topic}/state", _state(self.device, with_available_power=False))


class NativeInverter(Dialect):
    def __init__(self, inverter: SimulatedInverter, topic: str, *, reports_available_power: bool) -> None:
        super().__init__(inverter, topic)
        self.command_topics = (f"{topic}/set",)
        self._inverter = inverter
        self._reports_available_power = reports_available_power
        inverter.firmware = self

    def report(self) -> Iterator[Publication]:
        state = _state(self.device, with_available_power=self._reports_available_power)
        yield as_json(f"{self.topic}/state", state)

    def obey(self, command: Publication) -> None:
        # Whole numbers are read as floats, so that none is too large to compare.
        content = json.loads(command.payload, parse_int=float)
        if command.retain or not isinstance(content, dict):
            raise ValueError("not a command")
        channels = {"p_limit_kw": self._inverter.p, "q_kvar": self._inverter.q}
        values = {key: _number(content[key]) for key in channels if key in content}
        lease_s = _number(content.get("valid_for_s")) or 0.0
        if (values.get("p_limit_kw") or 0) < 0:
            raise ValueError("a negative limit")
        if lease_s <= 0 and any(value is not None for value in values.values()):
            raise ValueError("a setpoint without a lease")
        for key, value in values.items():
            channels[key].request(value)
            channels[key].start_lease(0 if value is None else lease_s, channels[key].release)

    def restart(self) -> None:
        self._inverter.p.release()
        self._inverter.q.release()

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        self._inverter.p.stop_lease()
        self._inverter.p.force(None if limit_pct is None else self._inverter.rated_kw * limit_pct / 100)


def _number(value: object) -> float | None:
    if value is None or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise ValueError("not a number")


def _state(device: SimulatedDevice, *, with_available_power: bool) -> dict[str, object]:
    measured = device.measure()
    state: dict[str, object] = {
        "v_v": round(measured.volts, 2),
        "p_kw": round(measured.p_kw, 3),
        "q_kvar": round(measured.q_kvar, 3),
    }
    if len(measured.phases) > 1 or device.has_branch:
        state["phases_v"] = [round(each.volts, 2) for each in measured.phases]
    if device.has_branch:
        state["phases_current_a"] = [round(each.amps, 3) for each in measured.phases]
        state["phases_p_kw"] = [round(each.p_kw, 3) for each in measured.phases]
        state["phases_q_kvar"] = [round(each.q_kvar, 3) for each in measured.phases]
    if with_available_power:
        state["p_available_kw"] = round(measured.p_available_kw, 3)
    return {key: None if measured.state is State.ASLEEP else value for key, value in state.items()}
