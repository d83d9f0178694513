"""An inverter between its protocol and the plant: what it was told, and what it makes of that."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from simulators.devices.channel import SetpointInput
from simulators.devices.device import SimulatedDevice, State
from simulators.devices.faults import Fault
from simulators.plant.simulation import Plant


class Obeyed(NamedTuple):
    """What the power stage obeys. None is released."""

    p_limit_kw: float | None = None
    q_kvar: float | None = None
    local_curve_on: bool = False


@dataclass(frozen=True, slots=True)
class PowerStage:
    """Where a make cannot follow its setpoints."""

    floor_kw: float = 0.0
    """Under a lower limit it stops producing."""
    restart_s: float = 0.0
    """How long it then stays off after the limit has risen again."""
    most_q_per_p: float = math.inf
    has_second_limit: bool = False
    """Another client's limit has a register of its own, so a later limit does not replace it."""


class Firmware(Protocol):
    """The protocol's own record of the commands, which a fault may change behind the client's back."""

    def restart(self) -> None:
        """Forget what is volatile."""
        ...

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        """Obey another client that sets a limit with no timer, or lifts it."""
        ...


class SimulatedInverter(SimulatedDevice):
    firmware: Firmware

    def __init__(self, plant: Plant, index: int) -> None:
        super().__init__(plant, index)
        described = plant.setup.inverters[index]
        self.rated_kw = described.rated_kw
        self.q_max_kvar = min(described.q_max_kvar, described.rated_kva or math.inf)
        self.rated_kva = described.rated_kva or math.hypot(self.rated_kw, self.q_max_kvar)
        self.stage = PowerStage()
        self.p = SetpointInput(self, self._p_changed)
        self.q = SetpointInput(self, self._drive)
        self.needs_steps = False
        """Whether what it does depends on the plant, so that `step` must follow each of the plant's."""
        self._cap_kw = math.inf
        self._halts: set[str] = set()
        self._foreign_limit_kw: float | None = None
        self._restart = self.new_timer(lambda: self.halt("floor", on=False))
        self._reconnect = self.new_timer(lambda: self.halt("overvoltage", on=False))
        self._lapse = self.new_timer(self._let_lapse)

    @property
    def in_force(self) -> Obeyed:
        p_kw, q_kvar = self._plant.p_limit_kw.item(self.index), self._plant.q_set_kvar.item(self.index)
        return Obeyed(
            None if math.isnan(p_kw) else p_kw, None if math.isnan(q_kvar) else q_kvar, self.local_curve_on
        )

    @property
    def local_curve_on(self) -> bool:
        return bool(self._plant.local_curve_on[self.index])

    @local_curve_on.setter
    def local_curve_on(self, on: bool) -> None:
        self._plant.local_curve_on[self.index] = on

    @property
    def output_kw(self) -> float:
        return float(self._plant.true.p_kw[self.index])

    @property
    def q_available_kvar(self) -> float:
        """What it can give without lowering its active power."""
        return min(self.q_max_kvar, math.sqrt(max(self.rated_kva**2 - self.output_kw**2, 0.0)))

    def cap(self, p_kw: float) -> None:
        """A stored setting that holds with or without a limit."""
        self._cap_kw = p_kw if p_kw < self.rated_kw else math.inf
        self._drive()

    def halt(self, reason: str, *, on: bool) -> None:
        """It produces only while it has no reason not to."""
        if on != (reason in self._halts):
            self._halts ^= {reason}
            self._plant.tripped[self.index] = bool(self._halts)

    def step(self) -> None:
        protection = self.faults.get("overvoltage_trip")
        if protection and self._plant.true.v_pu[self.index] > protection.above_pu:
            self.halt("overvoltage", on=True)
            self._reconnect.start(protection.delay_s)
        self._drive()

    def _p_changed(self) -> None:
        self._watch_lapse()
        self._drive()

    def _let_lapse(self) -> None:
        # Another client is taken to keep rewriting its own limit.
        if self.p.value != self._foreign_limit_kw:
            self.p.force(None)

    def _watch_lapse(self) -> None:
        if fault := self.faults.get("lapsing_limit"):
            if self.p.command is not None:
                self._lapse.start(fault.delay_s)
        else:
            self._lapse.stop()

    def _drive(self) -> None:
        limit_kw, q_kvar = self._effective_limit_kw(), self.q.value
        if q_kvar is not None:
            q_kvar *= self.faults.factor("scale_error") * (-1 if "reversed_q" in self.faults else 1)
        has_cone = q_kvar is not None and self.stage.most_q_per_p < math.inf
        if q_kvar is not None and has_cone:
            q_kvar = math.copysign(min(abs(q_kvar), self.stage.most_q_per_p * self.output_kw), q_kvar)
        self._plant.p_limit_kw[self.index] = limit_kw if limit_kw < math.inf else math.nan
        self._plant.q_set_kvar[self.index] = math.nan if q_kvar is None else q_kvar
        self.needs_steps = has_cone or callable(self.q.command) or "overvoltage_trip" in self.faults
        if limit_kw < self.stage.floor_kw - 1e-9:
            self._restart.stop()
            self.halt("floor", on=True)
        elif "floor" in self._halts and self._restart.remaining_s is None:
            self._restart.start(self.stage.restart_s)

    def _effective_limit_kw(self) -> float:
        limit_kw = math.inf
        if (told_kw := self.p.value) is not None:
            limit_kw = told_kw * self.faults.factor("scale_error")
        elif export := self.faults.get("export_limit"):
            limit_kw = self.rated_kw * export.limit_pct / 100
        if share := self.faults.get("share_of_limit"):
            # Such an inverter treats no limit as one of 100 %.
            limit_kw = min(limit_kw, self.rated_kw) * share.factor
        return min(limit_kw, self._cap_kw)

    def _fault_changed(self, fault: Fault) -> None:
        active = self.faults.get(fault.kind)
        if fault.kind in ("reboot", "night", "trip"):
            self.halt(fault.kind, on=active is not None)
        if fault.kind == "reboot" and active is fault:
            self.firmware.restart()
        elif fault.kind == "local_curve":
            self.local_curve_on = active is not None
        elif fault.kind == "foreign_limit" and (active or self._has_foreign_limit):
            self.firmware.take_foreign_limit(active.limit_pct if active else None)
            self._foreign_limit_kw = self.p.value
        elif fault.kind == "lapsing_limit":
            self._watch_lapse()
        self._drive()
        super()._fault_changed(fault)

    @property
    def _has_foreign_limit(self) -> bool:
        return self.stage.has_second_limit or self.p.value == self._foreign_limit_kw

    def _powers(self) -> tuple[float, float, float]:
        measured, index = self._plant.measured, self.index
        return measured.p_kw.item(index), measured.q_kvar.item(index), measured.p_available_kw.item(index)

    def _state(self) -> State:
        if "night" in self._halts:
            return State.ASLEEP
        if self._halts:
            return State.FAULT if self._halts & {"trip", "overvoltage"} else State.STANDBY
        limited = self._plant.p_limit_kw.item(self.index) < self._plant.true.p_available_kw.item(self.index)
        return State.THROTTLED if limited else State.RUNNING
