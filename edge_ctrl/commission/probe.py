"""`identify --probe`: the sensitivity from small, simultaneous, orthogonal moves on the live feeder."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from edge_ctrl.commission import model
from edge_ctrl.commission.model import Identified, listed
from edge_ctrl.commission.moments import WINDOW_ROWS
from edge_ctrl.commission.probe_moves import Moves
from edge_ctrl.commission.probe_record import ProbeRecord
from edge_ctrl.commission.rig import (
    PLAUSIBLE_PU,
    MeanReading,
    Rig,
    UnreturnedError,
    borrowed,
    orthogonal_signs,
    pattern_length,
    periods_in,
)
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.problems import RunError, first_few
from edge_ctrl.tables.measurement import Measurement
from edge_ctrl.tables.sensitivity import column_names

_USUAL_RESPONSE_TIMES = 320
_MOST_STEERING_STEPS = 20
_SPARE_STEPS = 24
_GOOD_ENOUGH_SHARE = 0.08
_STEPS_BEYOND_A_LIMIT = 3
_FAR_BEYOND_A_LIMIT_PU = 0.02
_STEPS_WITHOUT_A_DEVICE = 10
_LEAST_SUN_SHARE = 0.01


class _NoModelError(RunError):
    """The probe has moved inverters, and has nothing to show for it."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} No file was written.")


@dataclass(frozen=True, slots=True)
class ProbePlan:
    steps: int
    periods_to_settle: int
    periods_to_read: int
    period_s: float
    largest_move: float
    """As a share of each inverter's rated power."""

    @property
    def step_s(self) -> float:
        return (self.periods_to_settle + self.periods_to_read) * self.period_s

    @property
    def longest_s(self) -> float:
        return (1 + _MOST_STEERING_STEPS + self.steps) * self.step_s


def plan_probe(
    site: Site, response_time_s: float, largest_move: float, duration_s: float | None
) -> ProbePlan:
    """Never shorter than the number of inverters demands, whatever `duration_s`."""
    period_s = site.control.period_s
    response_time_s = max(response_time_s, period_s)
    periods = max(periods_in(1.5 * response_time_s, period_s), 2)
    to_settle = periods_in(response_time_s, period_s) - 1
    inputs = 2 * sum(map(site.is_active, site.inverters))
    step_s = periods * period_s
    if duration_s is None:
        steps = int(_USUAL_RESPONSE_TIMES * response_time_s / step_s)
        steps -= steps % pattern_length(inputs)
    else:
        steps = int(duration_s / step_s) - _MOST_STEERING_STEPS - 1
    steps = max(steps, _least_steps(site))
    return ProbePlan(steps, to_settle, periods - to_settle, period_s, largest_move)


def _least_steps(site: Site) -> int:
    return int(2.4 * len(site.inverters)) + _SPARE_STEPS


async def probe(site: Site, plan: ProbePlan, on_step: Callable[[int], None] = lambda _: None) -> Identified:
    try:
        async with borrowed(site) as rig:
            rig.left_out[:] = [device.ignore_voltage for device in site.devices]
            found = await rig.look(plan.periods_to_settle + plan.periods_to_read)
            run = _ProbeRun(rig, plan, found)
            await run.find_centre()
            await run.move(on_step)
        return replace(run.conclude(), unreturned=tuple(rig.pool.unreturned))
    except _NoModelError as error:
        if rig.pool.unreturned:
            raise UnreturnedError(str(error), rig.pool.unreturned) from error
        raise RunError(f"{error} The inverters are released.") from error


class _ProbeRun:
    def __init__(self, rig: Rig, plan: ProbePlan, found: MeanReading) -> None:
        self._rig, self._plan, self._site = rig, plan, rig.site
        self._voltage_names, inverter_names = model.names_of(rig.site)
        self._columns = column_names(inverter_names)
        band_pu = rig.site.control.v_min_pu, rig.site.control.v_max_pu
        self._moves = Moves(_within_sight(rig.pool.fleet, found), band_pu, found, plan.largest_move)
        self._inputs = self._moves.inputs
        self._check_start(found)
        self._unmetered = np.isnan(np.concatenate([found.p_kw, found.q_kvar]))
        self._record = ProbeRecord(inverter_names)
        self._measured: list[dict[Measurement, float]] = []
        self._steps = self._steps_beyond = 0
        self._steps_absent = np.zeros(len(self._voltage_names), dtype=int)
        self._was_there = ~np.isnan(found.v_pu)

    def _check_start(self, found: MeanReading) -> None:
        fleet = _within_sight(self._rig.pool.fleet, found)
        absent = np.isnan(found.v_pu)
        implausible = (found.v_low_pu < PLAUSIBLE_PU[0]) | (found.v_high_pu > PLAUSIBLE_PU[1])
        spare_kw = (
            np.where(np.isnan(found.p_kw), fleet.rated_kw, found.p_kw) - fleet.p_min_kw
        ) @ fleet.controls_p
        if absent[: len(fleet.rated_kw)].all():
            cause = (
                f"{listed(self._voltage_names, absent)} gave no voltage. Probe when the inverters are awake."
            )
        elif implausible.any():
            cause = f"{listed(self._voltage_names, implausible)} read far from 1 p.u. Check v_nominal_v."
        elif not self._inputs.any():
            cause = "no inverter can be commanded. `edge-ctrl verify` says why."
        elif spare_kw < _LEAST_SUN_SHARE * (fleet.rated_kw @ fleet.controls_p):
            cause = "the inverters produce too little for P to be moved. Probe when the sun is up."
        else:
            return
        raise RunError(f"The probe cannot start: {cause}")

    async def find_centre(self) -> None:
        for _ in range(_MOST_STEERING_STEPS):
            if self._moves.steer(await self._step(np.zeros(len(self._columns)))):
                return

    async def move(self, on_step: Callable[[int], None]) -> None:
        count = int(self._inputs.sum())
        length = pattern_length(count)
        for chosen in islice(orthogonal_signs(count, length), self._plan.steps):
            signs = np.zeros(len(self._columns))
            signs[self._inputs] = chosen
            planned = signs * self._moves.sizes()
            reading = await self._step(signs)
            self._record.add(self._measured, self._inputs_kw(reading), planned)
            self._moves.steer(reading)
            self._moves.resize(reading)
            self._steps += 1
            on_step(self._steps)
            # A large site's estimate would take longer than a lease allows, and is not done early anyway.
            if length <= 2 * WINDOW_ROWS and self._steps % (2 * WINDOW_ROWS) == 0 and self._is_good_enough():
                return

    async def _step(self, signs: Floats) -> MeanReading:
        rig, plan = self._rig, self._plan
        rig.p_limit_kw, rig.q_kvar = self._moves.setpoints(signs)
        # An inverter whose own voltage has gone is not moved blind.
        is_lost = self._steps_absent[: len(rig.q_kvar)] >= _STEPS_WITHOUT_A_DEVICE
        rig.p_limit_kw[is_lost] = rig.q_kvar[is_lost] = np.nan
        samples, measured = [], []
        was_far = False
        for _ in range(plan.periods_to_settle + plan.periods_to_read):
            samples.append(await rig.cycle())
            measured.append(rig.measured)
            now = rig.reading(samples[-1:])
            is_far = bool(self._moves.room_pu(now).min() < -_FAR_BEYOND_A_LIMIT_PU)
            if is_far and was_far:
                raise self._stopped_at_a_limit(now)
            was_far = is_far
        reading = rig.reading(samples[plan.periods_to_settle :])
        self._measured = measured[plan.periods_to_settle :]
        self._steps_beyond = self._steps_beyond + 1 if self._moves.room_pu(reading).min() < 0 else 0
        if self._steps_beyond >= _STEPS_BEYOND_A_LIMIT:
            raise self._stopped_at_a_limit(reading)
        self._steps_absent = np.where(np.isnan(reading.v_pu), self._steps_absent + 1, 0)
        lost = self._was_there & (self._steps_absent >= _STEPS_WITHOUT_A_DEVICE)
        left_pct = 100 * (1 - lost.sum() / self._was_there.sum())
        if not left_pct or left_pct < self._site.watchdog.min_good_voltages_pct:
            names = listed(self._voltage_names, lost)
            raise _NoModelError(f"The probe stopped: {names} no longer gave a voltage.")
        return reading

    def _stopped_at_a_limit(self, reading: MeanReading) -> RunError:
        at = int(self._moves.room_pu(reading).argmin())
        is_high = reading.v_high_pu[at] > self._moves.ceiling_pu[at]
        v_pu = (reading.v_high_pu if is_high else reading.v_low_pu)[at]
        limit_pu = (self._moves.ceiling_pu if is_high else self._moves.floor_pu)[at]
        return _NoModelError(
            f"The probe stopped: the voltage at {self._voltage_names[at]} reached {v_pu:.3f} p.u., "
            f"beyond its limit of {limit_pu:.3f}, and could not be steered back. "
            "Run `edge-ctrl verify`, and probe at a time with more room."
        )

    def _inputs_kw(self, reading: MeanReading) -> Floats:
        commanded = np.nan_to_num(np.concatenate([self._rig.p_limit_kw, self._rig.q_kvar]))
        return np.where(self._unmetered, commanded, np.concatenate([reading.p_kw, reading.q_kvar]))

    def _is_good_enough(self) -> bool:
        movements, moved, _ = self._record.usable()
        if not moved.any() or movements.rows < _least_steps(self._site):
            return False
        return model.worst_block_share(movements.voltage_rows()[1], moved) < _GOOD_ENOUGH_SHARE

    def conclude(self) -> Identified:
        movements, moved, unresponsive = self._record.usable()
        columns = column_names(movements.inverter_names)
        if not moved.any() or movements.rows < len(columns) + _SPARE_STEPS // 2:
            cause = f"only {movements.rows} of {self._steps} steps had all their readings"
            raise _NoModelError(f"The probe found no model: {cause}. Mend the links, or raise --duration.")
        if (backwards := model.reversed_inputs(movements.moments()) & moved).any():
            raise _NoModelError(
                f"The probe found no model: the voltage fell when {listed(columns, backwards)} rose, so the "
                "sign is reversed. Correct the sign in the device's profile or register map."
            )
        labels, found = movements.voltage_rows()
        names = listed(columns, unresponsive)
        warnings = [f"{names} did not follow the moves; `edge-ctrl verify` says why."] if names else []
        if model.worst_block_share(found, moved) > model.LARGEST_UNCERTAINTY_SHARE:
            mend = (
                warnings[0] if warnings else "Probe in steadier, stronger sun, or raise --duration or --move."
            )
            raise _NoModelError(f"The probe found no model: the moves were lost in the noise. {mend}")
        if absent := [name for name in self._voltage_names if name not in movements.device_names]:
            warnings.append(
                f"The file leaves out {first_few(absent)}, for want of readings. The service guesses what it "
                "lacks, and with learn = true corrects the guess."
            )
        basis = f"{self._steps} steps of {self._plan.step_s:g} s"
        return model.conclude(movements, labels, found, moved & ~unresponsive, basis, warnings)


def _within_sight(fleet: Fleet, found: MeanReading) -> Fleet:
    """An inverter that gives no voltage at the start is left alone."""
    is_seen = ~np.isnan(found.v_pu[: len(fleet.rated_kw)])
    return replace(fleet, controls_p=fleet.controls_p & is_seen, controls_q=fleet.controls_q & is_seen)
