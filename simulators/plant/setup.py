"""Everything that a simulated plant is built from, as plain data."""

import math
from dataclasses import dataclass, field, replace

from simulators.network.feeder import BranchKey, Feeder
from simulators.network.loads import PHASES
from simulators.network.series import CONSTANT, Series
from simulators.plant.ieee1547 import Curves


@dataclass(frozen=True, slots=True)
class Inverter:
    name: str
    bus: int
    rated_kw: float
    q_max_kvar: float
    rated_kva: float | None = None
    """The limit on apparent power, under which Q has priority. With None, P and Q are independent."""
    pv: str | None = None
    """The name of its column in the PV series. With None it has full sun."""
    v_nominal_v: float = 230.0
    """What it reads at 1 p.u., line to neutral."""
    phases: str = PHASES
    """It splits its power equally among these."""


@dataclass(frozen=True, slots=True)
class Meter:
    name: str
    bus: int
    v_nominal_v: float = 230.0
    branch: BranchKey | None = None
    """The branch whose flow it measures, at the end that is at `bus`."""
    phases: str = PHASES
    export_max_kw: float | None = None
    """The plant uses this limit and the next two only for its score."""
    import_max_kw: float | None = None
    current_max_a: float | None = None


@dataclass(frozen=True, slots=True)
class GridEvent:
    """Changes that take effect together, and last until another event replaces them."""

    at_s: float = 0.0
    move_source_to_bus: int | None = None
    open_branch: BranchKey | None = None
    close_branch: BranchKey | None = None
    source_v_pu: float | None = None
    load_scale: float | None = None
    """Multiplies every load, on top of the load series."""
    pv_scale: float | None = None
    """Multiplies the sun, on top of the PV series."""

    def switched(self, feeder: Feeder) -> Feeder:
        if self.open_branch is not None:
            feeder = feeder.with_branch_switched(self.open_branch, closed=False)
        if self.close_branch is not None:
            feeder = feeder.with_branch_switched(self.close_branch, closed=True)
        if self.move_source_to_bus is not None:
            feeder = feeder.with_source_moved(self.move_source_to_bus)
        if self.source_v_pu is not None:
            feeder = replace(feeder, source_v_pu=self.source_v_pu)
        return feeder


@dataclass(frozen=True, slots=True)
class PlantSetup:
    feeder: Feeder
    inverters: tuple[Inverter, ...]
    meters: tuple[Meter, ...] = ()
    pv: Series = CONSTANT
    """Available power as a share of the rating."""
    load: Series = CONSTANT
    """Multipliers, in columns named by bus number. A bus without a column keeps its load."""
    events: tuple[GridEvent, ...] = ()
    response_time_constant_s: float = 0.0
    voltage_noise_pu: float = 0.0
    """The standard deviation of the noise on each measured voltage."""
    measurement_delay_s: float = 0.0
    seed: int = 0
    curves: Curves = field(default_factory=Curves)
    v_min_pu: float = 0.95
    """The lower edge of the voltage band. The plant uses the band only for its score."""
    v_max_pu: float = 1.05
    peak_room_pu: float = 0.0
    """Where the band is meant for means: how far beyond it a single reading may lie."""
    load_kw: Series = CONSTANT
    """Meter data, in columns named by load. They replace that load's own power and its shape."""
    load_kvar: Series = CONSTANT
    """For some of the loads in `load_kw`. The others keep their power factor."""
    start_s: float = 0.0
    """Where time 0 lies in the loads' own shapes."""
    in_true_volts: bool = False
    """Whether 1 p.u. is a low-voltage device's `v_nominal_v`, and not its bus's nominal voltage."""

    @property
    def devices(self) -> tuple[Inverter | Meter, ...]:
        return (*self.inverters, *self.meters)

    @property
    def is_balanced(self) -> bool:
        return self.feeder.is_balanced and all(each.phases == PHASES for each in self.inverters)

    def bus_voltages_pu(self) -> list[float]:
        """For each device, what it reads in p.u. when its bus is at the bus's nominal voltage."""
        base_kv = {bus.number: bus.base_kv for bus in self.feeder.buses}
        volts = [low_voltage_v(base_kv[each.bus]) if self.in_true_volts else None for each in self.devices]
        return [v / each.v_nominal_v if v else 1.0 for v, each in zip(volts, self.devices, strict=True)]

    def meter_phase_v(self) -> list[float]:
        """For each meter, the voltage from line to neutral at which it reads 1 p.u., or 0 if unknown."""
        base_kv = {bus.number: bus.base_kv for bus in self.feeder.buses}
        pairs = zip(self.meters, self.bus_voltages_pu()[len(self.inverters) :], strict=True)
        return [base_kv[meter.bus] * 1e3 / math.sqrt(3) / v_pu for meter, v_pu in pairs]


def low_voltage_v(base_kv: float) -> float | None:
    """A bus's nominal phase voltage, or None if a device there must be behind a transformer of its own."""
    return base_kv * 1e3 / math.sqrt(3) if 0.1 <= base_kv < 1 else None
