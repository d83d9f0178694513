"""Solar inverters on a feeder, in simulated time.

plant = Plant(radial_feeder(25))
plant.p_limit_kw[3] = 100.0
plant.advance(1.0)
plant.measured.v_pu, plant.true.p_kw, plant.score.outside_pct
"""

import math
from collections import deque

import numpy as np

from simulators.network.grid import Grid
from simulators.network.metering import Readings
from simulators.network.powerflow import Floats
from simulators.network.series import TIME_TOLERANCE_S
from simulators.plant.sample import Sample, sample_of
from simulators.plant.score import Score
from simulators.plant.setup import GridEvent, PlantSetup

# The local curves form a feedback loop through the feeder, which would oscillate with longer steps.
_CURVE_STEP_S = 1.0
_MOST_CURVE_STEPS = 3600
_TIME_CONSTANTS_TO_90_PCT = math.log(10)


class Plant:
    """Write the command arrays in place, call `advance`, then read `measured`.

    `p_limit_kw` and `q_set_kvar` are NaN when released. `local_curve_on` enables an inverter's own
    Volt-VAR curve, which a Q setpoint displaces, and `volt_watt_on` its Volt-Watt curve.
    A `tripped` inverter gives neither P nor Q. `true` is the present state; `measured` is late,
    and has noise on its voltages. Building and advancing raise PowerFlowError if the feeder collapses.
    """

    def __init__(self, setup: PlantSetup) -> None:
        self.setup = setup
        inverters, count = setup.inverters, len(setup.inverters)
        self.p_limit_kw = np.full(count, np.nan)
        self.q_set_kvar = np.full(count, np.nan)
        self.local_curve_on = np.zeros(count, dtype=bool)
        self.volt_watt_on = np.zeros(count, dtype=bool)
        self.tripped = np.zeros(count, dtype=bool)
        self.score = Score(setup)

        self._rated_kw = np.array([each.rated_kw for each in inverters], dtype=float)
        self._rated_kva = np.array([each.rated_kva or np.inf for each in inverters], dtype=float)
        self._has_circle = any(each.rated_kva for each in inverters)
        self._q_max_kvar = np.minimum([each.q_max_kvar for each in inverters], self._rated_kva)
        self._curve_base_kvar = np.array([each.rated_kva or each.rated_kw for each in inverters], dtype=float)
        self._volt_var = np.array(setup.curves.volt_var or [(1.0, 0.0)]).T
        self._volt_watt = np.array(setup.curves.volt_watt or [(1.0, 1.0)]).T
        self._ceiling_kw = self._volt_watt_kw = self._rated_kw

        self._grid = Grid(setup)
        self._random = np.random.default_rng(setup.seed)
        # On a balanced feeder a device's phases are one voltage, with one error.
        self._noise_shape = (len(setup.devices), 1 if setup.is_balanced else 3)
        self._in_transit: deque[Sample] = deque()
        self._settle(np.minimum(self._grid.p_available_kw, self._rated_kva), np.zeros(count))
        self._measure()

    @property
    def time_s(self) -> float:
        return self._grid.time_s

    def advance(self, dt_s: float) -> None:
        """Move the inverters towards their setpoints for `dt_s`, solve the power flow and score it."""
        if not 0 <= dt_s < math.inf:
            raise ValueError(f"cannot advance by {dt_s} s")
        on_curves = bool(np.count_nonzero(self.local_curve_on) or np.count_nonzero(self.volt_watt_on))
        steps = min(max(math.ceil(dt_s / _CURVE_STEP_S), 1), _MOST_CURVE_STEPS) if on_curves else 1
        for _ in range(steps):
            self._step(dt_s / steps, on_curves=on_curves)
        self._measure()

    def apply(self, event: GridEvent) -> None:
        """Make `event` happen now, whatever its time. It shows after the next `advance`."""
        self._grid.apply(event)

    def linearise(self) -> Readings:
        """Return `Grid.linearise` at the present operating point."""
        return self._grid.linearise(self.true.p_kw, self.true.q_kvar)

    def sensitivity(self) -> Floats:
        """A row per device, for the mean of its phases. P columns and then Q, in p.u. per MW or Mvar."""
        matrix: Floats = np.nanmean(self.linearise().phase_v_pu, axis=1) * 1e3
        return matrix

    def _step(self, dt_s: float, *, on_curves: bool) -> None:
        self._grid.move_to(self._grid.time_s + dt_s)
        left = _left_after(dt_s, self.setup.response_time_constant_s)
        p_kw, q_kvar = self._follow_p_limit(left), self._follow_q_setpoint(left)
        if on_curves:
            p_kw, q_kvar = self._follow_curves(dt_s, p_kw, q_kvar)
        running = self._grid.energised[: len(p_kw)] & ~self.tripped
        p_kw, q_kvar = p_kw * running, q_kvar * running
        if self._has_circle:
            p_kw = np.minimum(p_kw, np.sqrt(np.maximum(self._rated_kva**2 - q_kvar**2, 0.0)))
        self._settle(p_kw, q_kvar)
        self.score.add(dt_s, self.true, self._grid)

    def _follow_p_limit(self, left: float) -> Floats:
        """The lag acts on the limit, so that a free inverter follows the sun at once."""
        limit_kw = np.maximum(np.fmin(self.p_limit_kw, self._rated_kw), 0.0)
        # A falling limit starts from the present output, so that it begins to act at once.
        start_kw = np.minimum(self._ceiling_kw, np.maximum(self.true.p_kw, limit_kw))
        self._ceiling_kw = limit_kw + (start_kw - limit_kw) * left
        p_kw: Floats = np.minimum(self._ceiling_kw, self._grid.p_available_kw)
        return p_kw

    def _follow_q_setpoint(self, left: float) -> Floats:
        target_kvar = self._within_q_range(np.where(np.isnan(self.q_set_kvar), 0.0, self.q_set_kvar))
        return target_kvar + (self.true.q_kvar - target_kvar) * left

    def _follow_curves(self, dt_s: float, p_kw: Floats, q_kvar: Floats) -> tuple[Floats, Floats]:
        # IEEE 1547's curves act on the mean of an inverter's own phases.
        curves, v_pu = self.setup.curves, np.nanmean(self.true.phase_v_pu[: len(p_kw)], axis=1)
        target_kvar = self._within_q_range(np.interp(v_pu, *self._volt_var) * self._curve_base_kvar)
        left = _left_after(dt_s, curves.volt_var_response_s / _TIME_CONSTANTS_TO_90_PCT)
        curve_kvar = target_kvar + (self.true.q_kvar - target_kvar) * left

        target_kw = np.where(self.volt_watt_on, np.interp(v_pu, *self._volt_watt), 1.0) * self._rated_kw
        left = _left_after(dt_s, curves.volt_watt_response_s / _TIME_CONSTANTS_TO_90_PCT)
        self._volt_watt_kw = target_kw + (self._volt_watt_kw - target_kw) * left
        uses_curve = self.local_curve_on & np.isnan(self.q_set_kvar)
        return np.minimum(p_kw, self._volt_watt_kw), np.where(uses_curve, curve_kvar, q_kvar)

    def _within_q_range(self, q_kvar: Floats) -> Floats:
        clipped: Floats = np.minimum(np.maximum(q_kvar, -self._q_max_kvar), self._q_max_kvar)
        return clipped

    def _settle(self, p_kw: Floats, q_kvar: Floats) -> None:
        grid = self._grid
        self.true = sample_of(grid.time_s, grid.read(p_kw, q_kvar), p_kw, q_kvar, grid.p_available_kw)
        self._in_transit.append(self.true)

    def _measure(self) -> None:
        due_s = self.time_s - self.setup.measurement_delay_s + TIME_TOLERANCE_S
        while len(self._in_transit) > 1 and self._in_transit[1].time_s <= due_s:
            self._in_transit.popleft()
        self.measured = late = self._in_transit[0]
        if self.setup.voltage_noise_pu:
            noise_pu = self._random.normal(0.0, self.setup.voltage_noise_pu, self._noise_shape)
            v_pu = late.phase_v_pu + noise_pu * (late.phase_v_pu > 0)
            self.measured = late._replace(v_pu=np.fmax.reduce(v_pu, axis=1), phase_v_pu=v_pu)


def _left_after(dt_s: float, time_constant_s: float) -> float:
    """The share of a step that a first-order lag has still to make."""
    return math.exp(-dt_s / time_constant_s) if time_constant_s > 0 else 0.0
