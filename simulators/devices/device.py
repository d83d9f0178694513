"""What every simulated device does: measure, count requests, and have faults."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from simulators.devices.faults import ActiveFaults, Fault
from simulators.devices.timer import Timer
from simulators.plant.setup import Meter, PlantSetup
from simulators.plant.simulation import Plant

_NOMINAL_HZ = 50.0
_WANDER_HZ = 0.01
_HIGHEST_LOW_VOLTAGE_V = 1000.0
# An immovable voltage follows this share of the feeder's movement.
_IMMOVABLE_SHARE = 1e-4


class State(Enum):
    RUNNING = auto()
    THROTTLED = auto()
    ASLEEP = auto()
    STANDBY = auto()
    FAULT = auto()


class PhaseMetering(NamedTuple):
    volts: float
    """Line to neutral."""
    p_kw: float
    q_kvar: float
    amps: float


class Metering(NamedTuple):
    """Positive power is produced, or flows through a meter towards the source."""

    volts: float
    """Of the highest phase."""
    p_kw: float
    q_kvar: float
    p_available_kw: float
    hertz: float
    state: State
    phases: tuple[PhaseMetering, ...] = ()
    """Empty for a device whose phases are all alike, so that its make may have any number of them."""

    def on_terminals(self, count: int) -> tuple[PhaseMetering, ...]:
        return self.phases[:count] or (_share(self.volts, self.p_kw / count, self.q_kvar / count),) * count

    def with_volts(self, change: Callable[[float], float]) -> "Metering":
        phases = tuple(each._replace(volts=change(each.volts)) for each in self.phases)
        volts = max(each.volts for each in phases) if phases else change(self.volts)
        return self._replace(volts=volts, phases=phases)

    def with_power_times(self, p_factor: float, q_factor: float) -> "Metering":
        phases = tuple(
            each._replace(p_kw=each.p_kw * p_factor, q_kvar=each.q_kvar * q_factor) for each in self.phases
        )
        return self._replace(p_kw=self.p_kw * p_factor, q_kvar=self.q_kvar * q_factor, phases=phases)


def _share(volts: float, p_kw: float, q_kvar: float) -> PhaseMetering:
    return PhaseMetering(volts, p_kw, q_kvar, math.hypot(p_kw, q_kvar) * 1e3 / volts if volts else 0.0)


@dataclass(slots=True)
class Counts:
    """Reads and writes count every request that arrived, whatever became of it."""

    reads: int = 0
    writes: int = 0
    refused_writes: int = 0
    writes_by_point: Counter[str] = field(default_factory=Counter)
    """Only those that were stored, under names such as "123.WMaxLimPct"."""
    flash_writes_by_point: Counter[str] = field(default_factory=Counter)

    @property
    def flash_writes(self) -> int:
        return self.flash_writes_by_point.total()


def fixed_phase_count(setup: PlantSetup, index: int) -> int | None:
    """How many phases a device must have. None if the feeder looks the same through any number."""
    described = setup.devices[index]
    has_branch = isinstance(described, Meter) and described.branch is not None
    return len(described.phases) if has_branch or not setup.is_balanced else None


def reported_nominal_v(setup: PlantSetup, index: int) -> float:
    """A meter on a medium-voltage branch gives its true volts, so that they fit its current and power."""
    described = setup.devices[index]
    if isinstance(described, Meter) and described.branch is not None:
        phase_v = setup.meter_phase_v()[index - len(setup.inverters)]
        if phase_v > _HIGHEST_LOW_VOLTAGE_V:
            return round(phase_v, 1)
    return described.v_nominal_v


class SimulatedDevice:
    """By itself, a meter. One without a branch carries no current."""

    def __init__(self, plant: Plant, index: int) -> None:
        """`index` counts the inverters and then the meters."""
        described = plant.setup.devices[index]
        self.name = described.name
        self.v_nominal_v = reported_nominal_v(plant.setup, index)
        self.index = index
        self.has_branch = isinstance(described, Meter) and described.branch is not None
        self.phase_count = fixed_phase_count(plant.setup, index)
        self._columns = ["abc".index(phase) for phase in described.phases]
        self.counts = Counts()
        self.chance = random.Random(f"{plant.setup.seed} {self.name}")
        self.faults = ActiveFaults(self.chance)
        self.on_fault_change: list[Callable[[], None]] = []
        self._plant = plant
        self._timers: list[Timer] = []
        self._frozen: Metering | None = None

    @property
    def is_online(self) -> bool:
        return "disconnect" not in self.faults and "reboot" not in self.faults

    def new_timer(self, action: Callable[[], None]) -> Timer:
        """A timer that ends with the device."""
        self._timers.append(Timer(action))
        return self._timers[-1]

    def close(self) -> None:
        for timer in self._timers:
            timer.stop()

    def measure(self) -> Metering:
        measured = self._frozen or self._measure_truly()
        if not self.faults:
            return measured
        if self.faults.strikes("zero_readings"):
            return Metering(0.0, 0.0, 0.0, 0.0, 0.0, measured.state)
        sign = -1 if "reversed_meter" in self.faults else 1
        factors = (sign * self.faults.factor(kind) for kind in ("misread_p", "misread_q"))
        return measured.with_power_times(*factors).with_volts(self._misread_volts)

    def _misread_volts(self, volts: float) -> float:
        v_pu = volts / self.v_nominal_v
        if volts and (fault := self.faults.get("stuck_voltage")):
            volts = fault.at_pu * self.v_nominal_v
        elif volts and (fault := self.faults.get("immovable_voltage")):
            noise_pu = self.chance.gauss(0, self._plant.setup.voltage_noise_pu)
            volts = (fault.at_pu + _IMMOVABLE_SHARE * (v_pu - 1) + noise_pu) * self.v_nominal_v
        return volts * self.faults.factor("misread_voltage") * self.faults.factor("biased_voltage")

    def start_fault(self, fault: Fault) -> None:
        self.faults.add(fault)
        self._fault_changed(fault)

    def end_fault(self, fault: Fault) -> None:
        if fault in self.faults.all():
            self.faults.remove(fault)
            self._fault_changed(fault)

    def _fault_changed(self, fault: Fault) -> None:
        if fault.kind == "frozen":
            self._frozen = (self._frozen or self._measure_truly()) if "frozen" in self.faults else None
        for listener in self.on_fault_change:
            listener()

    def _measure_truly(self) -> Metering:
        volts = self._plant.measured.v_pu.item(self.index) * self.v_nominal_v
        hertz = self.chance.gauss(_NOMINAL_HZ, _WANDER_HZ) if volts else 0.0
        measured = Metering(volts, *self._powers(), hertz, self._state())
        return self._by_phase(measured) if self.phase_count else measured

    def _by_phase(self, whole: Metering) -> Metering:
        sample, count = self._plant.measured, len(self._columns)
        volts = (sample.phase_v_pu[self.index, self._columns] * self.v_nominal_v).tolist()
        if not self.has_branch:
            return whole._replace(
                phases=tuple(_share(v, whole.p_kw / count, whole.q_kvar / count) for v in volts)
            )
        at = self.index - len(sample.p_kw), self._columns
        flows = zip(
            volts,
            *(each[at].tolist() for each in (sample.flow_kw, sample.flow_kvar, sample.flow_a)),
            strict=True,
        )
        # Where the feeder's file gives no nominal voltage, the meter's own volts give the current.
        phases = tuple(_share(*each[:3]) if math.isnan(each[3]) else PhaseMetering(*each) for each in flows)
        p_kw, q_kvar = sum(each.p_kw for each in phases), sum(each.q_kvar for each in phases)
        return whole._replace(p_kw=p_kw, q_kvar=q_kvar, phases=phases)

    def _powers(self) -> tuple[float, float, float]:
        return 0.0, 0.0, 0.0

    def _state(self) -> State:
        return State.RUNNING
