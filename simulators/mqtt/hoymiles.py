"""Microinverters behind OpenDTU or AhoyDTU: a power limit with no timer, and no reactive power control."""

import itertools
import math
import re
from collections.abc import Iterator

from simulators.devices.device import Metering, State
from simulators.devices.inverter import PowerStage, SimulatedInverter
from simulators.mqtt.dialect import Dialect, Publication

_FLOOR_KW = 0.02
_LEADING_NUMBER = re.compile(r"\s*[-+]?\d+(\.\d*)?")


class _Dtu(Dialect):
    """`topic` is the DTU's prefix and then the inverter. The status goes on without the inverter."""

    def __init__(self, inverter: SimulatedInverter, topic: str) -> None:
        super().__init__(inverter, topic)
        self._inverter = inverter
        self._prefix = topic.rpartition("/")[0]
        self._limit_pct = self._stored_limit_pct = 100.0
        self._last = Metering(0.0, 0.0, 0.0, 0.0, 0.0, State.ASLEEP)
        self._heard_at_s = 0
        self._turns = itertools.cycle([True])
        inverter.firmware = self
        inverter.stage = PowerStage(floor_kw=_FLOOR_KW)

    def share_radio(self, position: int, inverters: int) -> None:
        """The DTU serves that many inverters, and polls one of them in each period."""
        self._turns = itertools.cycle([turn == position for turn in range(inverters)])

    def restart(self) -> None:
        self._limit_pct = self._stored_limit_pct
        self._inverter.p.force(self._limit_kw())

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        self._limit_pct = 100.0 if limit_pct is None else limit_pct
        self._inverter.p.force(self._limit_kw())

    def _limit_kw(self) -> float | None:
        return self._inverter.rated_kw * self._limit_pct / 100 if self._limit_pct < 100 else None

    def _set_limit(self, value: float, *, in_watts: bool, lowest_pct: float = 0.0) -> None:
        percent = value / (10 * self._inverter.rated_kw) if in_watts else value
        self._limit_pct = min(max(percent, lowest_pct), 100.0)
        self._inverter.p.request(self._limit_kw())

    def _poll(self) -> bool:
        """Whether the inverter answered."""
        if not next(self._turns) or any(each in self.device.faults for each in ("night", "frozen", "reboot")):
            return False
        self._last, self._heard_at_s = self.device.measure(), self.unix_time_s
        return True


class OpenDtu(_Dtu):
    def __init__(self, inverter: SimulatedInverter, topic: str) -> None:
        super().__init__(inverter, topic)
        self.command_topics = tuple(
            f"{topic}/cmd/limit_{kept}_{unit}"
            for kept in ("nonpersistent", "persistent")
            for unit in ("relative", "absolute")
        )
        self.greeting = Publication(f"{self._prefix}/dtu/status", "online", retain=True)
        self.will = self.greeting._replace(payload="offline")

    def report(self) -> Iterator[Publication]:
        answered = self._poll()
        reachable = "night" not in self.device.faults
        payloads = {
            "status/limit_relative": f"{self._limit_pct:.2f}",
            "status/limit_absolute": f"{self._limit_pct * 10 * self._inverter.rated_kw:.2f}",
            "status/reachable": f"{reachable:d}",
            "status/producing": f"{reachable and self._last.p_kw > 0:d}",
            "status/last_update": str(self._heard_at_s),
        }
        if answered:
            payloads |= {
                "0/voltage": f"{self._last.volts:.1f}",
                "0/power": f"{self._last.p_kw * 1e3:.1f}",
                "0/frequency": f"{self._last.hertz:.2f}",
                "0/reactivepower": f"{self._last.q_kvar * 1e3:.1f}",
            }
        for name, payload in payloads.items():
            yield Publication(f"{self.topic}/{name}", payload, retain=True)

    def obey(self, command: Publication) -> None:
        value = float(command.payload)
        if command.retain or not 0 <= value < math.inf:
            raise ValueError("not a command")
        self._set_limit(value, in_watts=command.topic.endswith("absolute"))
        if "/limit_persistent_" in command.topic:
            self._stored_limit_pct = self._limit_pct
            self.device.counts.flash_writes_by_point["limit"] += 1


class AhoyDtu(_Dtu):
    """The inverter is number 0 in its DTU.

    The DTU reads the limit back on first contact, after a night and after each change.
    It publishes the limit only then, and does not retain it.
    """

    def __init__(self, inverter: SimulatedInverter, topic: str, *, is_three_phase: bool = False) -> None:
        super().__init__(inverter, topic)
        self._voltage_names = ("U_AC_1N", "U_AC_2N", "U_AC_3N") if is_three_phase else ("U_AC",)
        self._knows_limit = False
        self.command_topics = (f"{self._prefix}/ctrl/limit/0",)
        self.greeting = Publication(f"{self._prefix}/mqtt", "connected", retain=True)
        self.will = self.greeting._replace(payload="not connected")

    def restart(self) -> None:
        super().restart()
        self._knows_limit = False

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        super().take_foreign_limit(limit_pct)
        self._knows_limit = False

    def report(self) -> Iterator[Publication]:
        answered = self._poll()
        available = 0 if "night" in self.device.faults else 2 if self._last.p_kw > 0 else 1
        yield Publication(f"{self.topic}/available", str(available), retain=True)
        yield Publication(f"{self.topic}/last_success", str(self._heard_at_s), retain=True)
        if not available:
            self._knows_limit = False
        if answered:
            phases = self._last.on_terminals(len(self._voltage_names))
            for name, phase in zip(self._voltage_names, phases, strict=True):
                yield Publication(f"{self.topic}/ch0/{name}", f"{phase.volts:.1f}")
            yield Publication(f"{self.topic}/ch0/P_AC", f"{self._last.p_kw * 1e3:.1f}")
            yield Publication(f"{self.topic}/ch0/Q_AC", f"{self._last.q_kvar * 1e3:.1f}")
            yield Publication(f"{self.topic}/ch0/F_AC", f"{self._last.hertz:.2f}")
            if not self._knows_limit:
                self._knows_limit = True
                yield Publication(f"{self.topic}/ch0/active_PowerLimit", f"{self._limit_pct:.1f}")

    def obey(self, command: Publication) -> Publication:
        # Like the real one, it obeys retained commands too, and takes junk for 0.
        number = _LEADING_NUMBER.match(command.payload)
        self._set_limit(
            float(number[0]) if number else 0.0, in_watts=command.payload.endswith("W"), lowest_pct=2
        )
        self._knows_limit = False
        return Publication(f"{self.topic}/ack_pwr_limit", f"{self._limit_pct:.1f}", retain=True)
