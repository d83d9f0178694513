"""What every simulated device does: measure, count requests, and have faults."""

import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from simulators.devices.faults import ActiveFaults, Fault
from simulators.devices.timer import Timer
from simulators.plant.simulation import Plant

_NOMINAL_HZ = 50.0
_WANDER_HZ = 0.01


class State(Enum):
    RUNNING = auto()
    THROTTLED = auto()
    ASLEEP = auto()
    STANDBY = auto()
    FAULT = auto()


class Metering(NamedTuple):
    volts: float
    """Line to neutral. The simulated feeder is balanced."""
    p_kw: float
    q_kvar: float
    p_available_kw: float
    hertz: float
    state: State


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


class SimulatedDevice:
    """By itself, a meter on a bus that carries no current of its own."""

    def __init__(self, plant: Plant, index: int) -> None:
        """`index` counts the inverters and then the meters."""
        inverters, meters = plant.setup.inverters, plant.setup.meters
        described = inverters[index] if index < len(inverters) else meters[index - len(inverters)]
        self.name = described.name
        self.v_nominal_v = described.v_nominal_v
        self.index = index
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
        return measured._replace(
            volts=measured.volts * self.faults.factor("misread_voltage"),
            p_kw=measured.p_kw * self.faults.factor("misread_p"),
            q_kvar=measured.q_kvar * self.faults.factor("misread_q"),
        )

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
        return Metering(volts, *self._powers(), hertz, self._state())

    def _powers(self) -> tuple[float, float, float]:
        return 0.0, 0.0, 0.0

    def _state(self) -> State:
        return State.RUNNING
