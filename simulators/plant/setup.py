"""Everything that a simulated plant is built from, as plain data."""

from dataclasses import dataclass, field, replace

from simulators.network.feeder import Feeder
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


@dataclass(frozen=True, slots=True)
class Meter:
    name: str
    bus: int
    v_nominal_v: float = 230.0


@dataclass(frozen=True, slots=True)
class GridEvent:
    """Changes that take effect together, and last until another event replaces them."""

    at_s: float = 0.0
    move_source_to_bus: int | None = None
    open_branch: tuple[int, int] | None = None
    close_branch: tuple[int, int] | None = None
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
