"""The test of a few inverters side by side: two steps of P, two of Q, the voltage, the revert timer."""

import math
from collections.abc import Collection
from itertools import islice
from typing import Literal

import numpy as np

from edge_ctrl.commission.rig import PLAUSIBLE_PU, MeanReading, Rig, orthogonal_signs, pattern_length
from edge_ctrl.commission.verify import judge
from edge_ctrl.commission.verify.result import Result
from edge_ctrl.commission.verify.revert import check_revert_timers
from edge_ctrl.commission.verify.stepper import ExcursionError, Stepper, StepResponse, inputs_of
from edge_ctrl.config.connections.register_map import map_of
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.control.arrays import Mask
from edge_ctrl.runtime.devices.capabilities import obstacle

_P_STEP_OF_OUTPUT = 0.15
_SMALLEST_P_STEP_OF_RATING = 0.01
# So small that a tenfold error still shows as one, and does not merely saturate.
_FIRST_Q_STEP = 0.1
_Q_SWING = 0.5
_SPARE_PATTERN_STEPS = 9


def pattern_steps(inverters: int) -> int:
    return pattern_length(inverters + _SPARE_PATTERN_STEPS)


def _q_awaits_its_range(config: InverterConfig) -> bool:
    """A Q whose sign is not documented is not even tried until the site file gives its range."""
    layout = map_of(config.register_map)
    return bool(layout and layout.q_command and layout.q_command.needs_sign) and config.q_max_kvar is None


class StepTest:
    """Arrays are per input of the whole site: its inverters' P, and then their Q."""

    def __init__(self, rig: Rig, results: dict[int, Result], is_second_try: Collection[int] = ()) -> None:
        self._rig, self._results, self._is_second_try = rig, results, is_second_try
        self._q_follows: dict[int, Literal[1, -1]] = {}
        """For each inverter whose signs of Q are to be found: -1 if its reading opposes its setpoint."""
        self._stepper = Stepper(rig)
        self._count = len(rig.site.inverters)
        self._working = np.zeros(2 * self._count, dtype=bool)
        """The inputs that are under test and have not failed."""
        self._resolution = np.zeros(2 * self._count)
        self._levels = np.full((2, 2 * self._count), np.nan)
        self._is_p = np.arange(2 * self._count) < self._count
        self.deserves_retry: set[int] = set()

    async def run(self) -> None:
        self._before = await self._stepper.rest()
        statuses = self._rig.pool.statuses
        errors = {at: statuses[at].errors for at in self._results if statuses[at].description}
        for at, result in self._results.items():
            if self._is_ready(at, result, self._before):
                self._plan_p(at, result, self._before)
                self._plan_q(at, result, self._before)
        try:
            # P comes first and stays limited, which leaves room for Q within the apparent power.
            await self._test_p(self._working & self._is_p)
            await self._test_q(self._working & ~self._is_p)
            await self._test_voltage(self._working & ~self._is_p)
        except ExcursionError as error:
            for at in self._inverters(self._working):
                self._retry(at, f"The test was stopped, because {error}")
        else:
            signs = np.array([self._q_follows.get(at - self._count, 1) for at in range(2 * self._count)])
            await check_revert_timers(
                self._stepper, self._working, self._levels, signs, self._results, self._retry
            )
        self._rig.release()
        for at, before in errors.items():
            result, failures = self._results[at], statuses[at].errors - before
            if failures and result.reasons:
                # A lost write or a stale reading can look like any fault.
                result.reasons.append(f"{failures} requests failed during its test, which may be the cause")
                self.deserves_retry.add(at)
            elif failures:
                result.notes.append(f"{failures} requests failed during its test")
        for at in self._q_follows:
            self._note_signs(at, self._results[at])

    def _note_signs(self, at: int, result: Result) -> None:
        if result.verdict != "passed":
            result.q_setpoint_sign = result.q_reading_sign = None
        elif result.q_reading_sign:
            words = {1: "injection", -1: "absorption"}
            result.q_setpoint_sign = 1 if self._q_follows[at] == result.q_reading_sign else -1
            result.notes.append(
                f"A positive Q means {words[result.q_setpoint_sign]} in its setpoint, and "
                f"{words[result.q_reading_sign]} in its reading. Its Q is commanded from now on"
            )

    def _inverters(self, inputs: Mask) -> list[int]:
        return sorted({at % self._count for at in np.flatnonzero(inputs).tolist()})

    def _retry(self, at: int, reason: str) -> None:
        self._results[at].leave_open(reason)
        if self._results[at].verdict != "failed":
            self.deserves_retry.add(at)

    def _drop(self, column: int) -> None:
        self._working[column] = False
        self._stepper.set(np.arange(len(self._working)) == column, np.full(len(self._working), np.nan))

    def _is_ready(self, at: int, result: Result, now: MeanReading) -> bool:
        pool, config = self._rig.pool, self._rig.site.inverters[at]
        status, rated_kw, v_pu = pool.statuses[at], pool.fleet.rated_kw[at], now.v_pu[at]
        if status.description is None or not status.online:
            cause = (self._rig.why_unreachable(config.name) or "does not answer").rstrip(".")
            # A driver that finds another device than its map describes gives this advice itself.
            mend = "" if status.is_wrong_device else ". Check its entry with `edge-ctrl scan`"
            result.fail(f"It {cause}{mend}")
            if status.description:
                self.deserves_retry.add(at)
            return False
        result.serial, result.rated_kw = status.description.serial, float(rated_kw) or None
        q_range_kvar = max(pool.fleet.q_max_kvar[at], -pool.fleet.q_min_kvar[at])
        result.q_range_kvar = float(q_range_kvar * pool.fleet.controls_q[at])
        result.notes += status.description.warnings
        if math.isnan(v_pu):
            result.leave_open(
                "It gives no voltage, so it is asleep or has a fault. Test it while it produces"
            )
        elif not PLAUSIBLE_PU[0] < v_pu < PLAUSIBLE_PU[1]:
            volts = v_pu * config.v_nominal_v
            result.fail(f"It reads {volts:.4g} V line to neutral, but v_nominal_v is {config.v_nominal_v:g}")
        elif rated_kw and not -0.05 * rated_kw <= np.nan_to_num(now.p_kw[at]) <= 1.2 * rated_kw:
            cause = "the wrong sign" if now.p_kw[at] < 0 else "a scale error"
            result.fail(f"P has {cause}: it reads {now.p_kw[at]:.4g} kW, and is rated {rated_kw:.4g} kW")
        if result.reasons:
            return False
        if hindrance := obstacle(config, status.description):
            result.fail(f"It {hindrance}")
        for column, control in (
            (at, status.description.p_control),
            (at + self._count, status.description.q_control),
        ):
            self._resolution[column] = control.resolution if control else 0.0
        return True

    def _plan_p(self, at: int, result: Result, now: MeanReading) -> None:
        pool, p_kw = self._rig.pool, now.p_kw[at]
        fleet, description = pool.fleet, pool.statuses[at].description
        if not fleet.controls_p[at]:
            if description and description.p_control and not result.reasons:
                result.leave_open("P was not tested, because someone else's limit is in force")
            return
        if math.isnan(p_kw):
            result.leave_open("P was not tested, because the inverter does not report it")
            return
        rated_kw, top_kw = fleet.rated_kw[at], min(p_kw, fleet.p_max_kw[at])
        room_kw = top_kw - fleet.p_min_kw[at]
        step_kw = min(
            max(_P_STEP_OF_OUTPUT * top_kw, 0.05 * rated_kw, 3 * self._resolution[at]), 0.4 * room_kw
        )
        if step_kw < max(_SMALLEST_P_STEP_OF_RATING * rated_kw, 2 * self._resolution[at]):
            result.leave_open(
                f"P was not tested, because it produces only {p_kw:.3g} kW. Test it in more sun"
            )
            return
        self._choose(at, top_kw - step_kw, top_kw - 2 * step_kw)

    def _plan_q(self, at: int, result: Result, now: MeanReading) -> None:
        fleet, control, column = self._rig.pool.fleet, self._rig.site.control, at + self._count
        if not fleet.controls_q[at]:
            description = self._rig.pool.statuses[at].description
            if description and description.q_control and not result.reasons:
                result.leave_open("Q was not tested, because someone else's setting is in force")
            elif _q_awaits_its_range(self._rig.site.inverters[at]):
                result.notes.append("Q is not commanded. To use it, give q_max_kvar and run verify again")
            else:
                result.notes.append("Q is not commanded")
            return
        if math.isnan(now.q_kvar[at]):
            result.leave_open("Q was not tested, because the inverter does not report it")
            return
        # Towards the middle of the band, where the inverter has a range that way.
        ranges = [fleet.q_min_kvar[at], fleet.q_max_kvar[at]]
        if now.v_pu[at] < (control.v_min_pu + control.v_max_pu) / 2:
            ranges.reverse()
        description = self._rig.pool.statuses[at].description
        if description and description.q_control and description.q_control.needs_sign:
            self._q_follows[at] = 1
            if at in self._is_second_try:
                # The first try may have pushed the voltage the wrong way.
                ranges.reverse()
        range_kvar = ranges[0] or ranges[1]
        share = min(max(_FIRST_Q_STEP, 2 * self._resolution[column] / abs(range_kvar)), 1 / 3)
        resting = now.q_kvar[at] / range_kvar / share
        # Neither level may be where the inverter rests, or obeying and reverting would look alike.
        first, second = (2, 4) if 0.5 < resting < 1.5 else (1, 5) if 2 < resting < 4 else (1, 3)
        self._choose(column, first * share * range_kvar, min(second * share, 1) * range_kvar)

    def _choose(self, column: int, first: float, second: float) -> None:
        levels, resolution = np.array([first, second]), self._resolution[column]
        self._levels[:, column] = np.round(levels / resolution) * resolution if resolution else levels
        self._working[column] = True

    def _steps(self, column: int, first: StepResponse, second: StepResponse) -> judge.Steps:
        asked = float(self._levels[0, column]), float(self._levels[1, column])
        sign = self._q_follows.get(column - self._count, 1)
        measured = sign * float(first.final[column]), sign * float(second.final[column])
        return judge.Steps(sign * float(inputs_of(self._before)[column]), asked, measured)

    async def _test_p(self, chosen: Mask) -> None:
        if not chosen.any():
            return
        first = await self._stepper.step(chosen, self._levels[0])
        second = await self._stepper.step(chosen, self._levels[1])
        for at in self._inverters(chosen):
            steps, result = self._steps(at, first, second), self._results[at]
            if judge.p_follows(steps, self._resolution[at]):
                result.p_gain = round(steps.gain, 3)
                self._time(at, steps, second)
                continue
            if math.isnan(steps.gain):
                self._retry(at, "It stopped answering during the test of P")
            elif fault := judge.p_fault(steps, self._resolution[at]):
                result.p_gain = round(steps.gain, 3)
                result.fail(fault)
            else:
                seen = f"it gave {steps.measured[1]:.3g} kW under a limit of {steps.asked[1]:.3g} kW"
                self._retry(at, f"P could not be judged: {seen}. Test it in steady sun")
            self._drop(at)

    async def _test_q(self, chosen: Mask) -> None:
        if not chosen.any():
            return
        first = await self._stepper.step(chosen, self._levels[0])
        for column in np.flatnonzero(chosen).tolist():
            if column - self._count in self._q_follows and first.final[column] * self._levels[0, column] < 0:
                self._q_follows[column - self._count] = -1
            steps, result = self._steps(column, first, first), self._results[column - self._count]
            if fault := judge.gross_q_fault(steps.before, steps.asked[0], steps.measured[0]):
                result.q_gain = round(steps.measured[0] / steps.asked[0], 3)
                result.fail(fault)
                self._drop(column)
        chosen = chosen & self._working
        second = await self._stepper.step(chosen, self._levels[1])
        for column in np.flatnonzero(chosen).tolist():
            steps, result = self._steps(column, first, second), self._results[column - self._count]
            if math.isnan(steps.gain):
                self._retry(column - self._count, "It stopped answering during the test of Q")
                self._drop(column)
                continue
            result.q_gain = round(steps.gain, 3)
            if fault := judge.q_fault(steps):
                result.fail(fault)
                self._drop(column)
            else:
                self._time(column, steps, second)

    def _time(self, column: int, steps: judge.Steps, trace: StepResponse) -> None:
        result = self._results[column % self._count]
        values = self._q_follows.get(column - self._count, 1) * trace.values[:, column]
        time_s = judge.time_to_90_pct_s(trace.times_s, values, *steps.measured)
        if not math.isnan(time_s):
            result.response_time_s = max(round(time_s, 2), result.response_time_s or 0)

    async def _test_voltage(self, chosen: Mask) -> None:
        """A device that counts Q backwards in both its reading and its setpoint shows only here."""
        inverters = self._inverters(chosen)
        if not inverters:
            return
        fleet, length = self._rig.pool.fleet, pattern_steps(len(inverters))
        slowest_s = max(self._results[at].response_time_s or 0 for at in inverters)
        periods = max(self._rig.periods(0.9 * slowest_s), 2)
        range_kvar = np.where(
            self._levels[0, chosen] < 0, fleet.q_min_kvar[inverters], fleet.q_max_kvar[inverters]
        )
        readings = []
        for signs in islice(orthogonal_signs(len(inverters), length), length):
            self._rig.q_kvar[inverters] = _Q_SWING * range_kvar * (signs > 0)
            readings.append(await self._stepper.hold(periods))
        v_pu = np.array([reading.v_pu[inverters] for reading in readings])
        q_kvar = np.array([reading.q_kvar[inverters] for reading in readings])
        drifts = np.array([(step, np.nansum(reading.p_kw)) for step, reading in enumerate(readings)])
        for at, rises in zip(inverters, judge.voltage_directions(v_pu, q_kvar, drifts), strict=True):
            if at in self._q_follows:
                self._find_reading_sign(at, rises=rises)
                continue
            self._results[at].q_raises_voltage = rises
            if rises is False:
                self._results[at].fail(
                    "Q has the wrong sign: the voltage falls when it claims to inject. "
                    "On Modbus, set both quirks.invert_q_reading and quirks.invert_q_setpoint"
                )
                self._drop(at + self._count)

    def _find_reading_sign(self, at: int, *, rises: bool | None) -> None:
        """Only the voltage tells injection from absorption, so without its answer Q stays unused."""
        if rises is None:
            self._retry(
                at, "The sign of Q could not be measured, since its effect on the voltage is too small"
            )
            self._drop(at + self._count)
        else:
            self._results[at].q_raises_voltage = True
            self._results[at].q_reading_sign = 1 if rises else -1
