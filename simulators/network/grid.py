"""What the inverters are connected to: the feeder, its loads and the sun, as they change with time."""

import math
from collections import deque

import numpy as np

from simulators.network.balanced import BalancedNetwork
from simulators.network.demand import Demand
from simulators.network.feeder import BASE_KVA, Feeder
from simulators.network.loads import PHASES
from simulators.network.metering import Readings, Solution, metered_ends
from simulators.network.powerflow import Floats, PowerFlowError
from simulators.network.series import TIME_TOLERANCE_S
from simulators.network.unbalanced import UnbalancedNetwork
from simulators.plant.setup import GridEvent, PlantSetup

_NUDGE_KW = 0.01


class Grid:
    """An array of powers has one entry per inverter. One of voltages has the inverters, then the meters."""

    def __init__(self, setup: PlantSetup) -> None:
        self._setup = setup
        self._rated_kw = np.array([each.rated_kw for each in setup.inverters], dtype=float)
        self._demand = Demand(setup)
        self._pv_columns = setup.pv.positions([each.pv for each in setup.inverters])
        self._pv_scale = self._load_scale = 1.0
        self._metered = [metered_ends(setup.feeder, meter) for meter in setup.meters]

        # These factors hold NaN for what a device does not measure.
        has = np.array([[1.0 if p in each.phases else np.nan for p in PHASES] for each in setup.devices])
        has = has.reshape(-1, 3, 1)
        base_kv = {bus.number: bus.base_kv or math.nan for bus in setup.feeder.buses}
        self._v_factor = has * np.reshape(setup.bus_voltages_pu(), (-1, 1, 1))
        has_branch = [1.0 if ends else math.nan for ends in self._metered]
        self._flow_factor = has[len(setup.inverters) :] * np.reshape(has_branch, (-1, 1, 1))
        base_a = [BASE_KVA / math.sqrt(3) / base_kv[meter.bus] for meter in setup.meters]
        self._amperes_per_pu = self._flow_factor * np.reshape(base_a, (-1, 1, 1))

        source = setup.feeder.source_bus
        self._feeds_source = np.array([each.bus == source for each in setup.inverters], dtype=float)
        self._draws_at_source = np.array(
            [each.bus == source for each in setup.feeder.all_loads()], dtype=float
        )

        self._coming = deque(sorted(setup.events, key=lambda event: event.at_s))
        self.time_s = 0.0
        self._connect(setup.feeder)
        self.move_to(0.0)

    def move_to(self, time_s: float) -> None:
        """Go forward to `time_s`, through every event up to it."""
        self.time_s = time_s
        while self._coming and self._coming[0].at_s <= time_s + TIME_TOLERANCE_S:
            self.apply(self._coming.popleft())
        sun = self._setup.pv.at(time_s)[self._pv_columns] * self._pv_scale
        self.p_available_kw: Floats = np.minimum(np.maximum(sun, 0.0), 1.0) * self._connected_kw
        self._load_kva = self._demand.kva_at(time_s, self._load_scale)

    def apply(self, event: GridEvent) -> None:
        """Make `event` happen now, whatever its time. Sun and load follow at the next `move_to`."""
        feeder = event.switched(self.feeder)
        if feeder is not self.feeder:
            self._connect(feeder)
        if event.load_scale is not None:
            self._load_scale = event.load_scale
        if event.pv_scale is not None:
            self._pv_scale = event.pv_scale

    def read(self, p_kw: Floats, q_kvar: Floats) -> Readings:
        try:
            v_pu, kw, kvar, amperes = self._readings(self._network.solve(self._load_kva, p_kw + 1j * q_kvar))
        except PowerFlowError as error:
            raise self._explained(p_kw) from error
        return Readings(v_pu[..., 0], kw[..., 0], kvar[..., 0], amperes[..., 0])

    def loading_pct(self) -> Floats:
        """For each branch, its highest current in the last `read` against its rating, or 0 without one."""
        return self._network.loading_pct()

    def export_kw(self, p_kw: Floats) -> float:
        """What the whole feeder gave to its source in the last `read`, which had these powers."""
        own_kw = self._feeds_source.dot(p_kw) - self._draws_at_source.dot(self._load_kva.real)
        return self._network.into_source_kw() + float(own_kw)

    def linearise(self, p_kw: Floats, q_kvar: Floats) -> Readings:
        """How far each reading moves per kW and kvar. A last axis has each inverter's P, and then each Q."""
        try:
            solution = self._network.solve_nudged(self._load_kva, p_kw + 1j * q_kvar, _NUDGE_KW)
        except PowerFlowError as error:
            raise self._explained(p_kw) from error
        return Readings(*((each[..., :-1] - each[..., -1:]) / _NUDGE_KW for each in self._readings(solution)))

    def _readings(self, solution: Solution) -> Readings:
        return Readings(
            solution.v_pu * self._v_factor,
            solution.flow_kva.real * self._flow_factor,
            solution.flow_kva.imag * self._flow_factor,
            solution.current_pu * self._amperes_per_pu,
        )

    def _connect(self, feeder: Feeder) -> None:
        self.feeder = feeder
        kind = BalancedNetwork if self._setup.is_balanced else UnbalancedNetwork
        self._network = kind(feeder, self._setup, self._metered)
        live = feeder.energised_buses()
        self.energised = np.array([each.bus in live for each in self._setup.devices])
        self._connected_kw = self._rated_kw * self.energised[: len(self._rated_kw)]

    def _explained(self, p_kw: Floats) -> PowerFlowError:
        return PowerFlowError(
            f"the power flow has no solution at {self.time_s:g} s: the feeder cannot carry "
            f"{self._load_kva.real.sum():,.0f} kW of load with {p_kw.sum():,.0f} kW of PV"
        )
