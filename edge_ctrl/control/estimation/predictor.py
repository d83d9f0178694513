"""Predicts how far each bound will be exceeded once the setpoints on their way have taken effect.

Measured changes of P and Q enter the estimate at once, through the model. So does a clear step of load.
Everything else, such as noise, enters through a filter, whose speed is the gain of the control loop.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask, all_of, any_of, clamp
from edge_ctrl.control.constraints import Bounds
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.load_steps import LoadSteps, find_steps, no_steps
from edge_ctrl.control.estimation.margin import Effort, Margin, initial_margin, learn_margin
from edge_ctrl.control.estimation.setpoint_response import SetpointResponse
from edge_ctrl.control.estimation.sliding_mean import SlidingMean, slide
from edge_ctrl.control.validation.bad_data import Readings

UNKNOWN_PU = -1e3
"""The outlook of a bound that has no estimate. It is so far inside that the bound cannot bind."""


class Prediction(NamedTuple):
    """Per bound."""

    outlook_pu: Floats
    """The excess beyond the margin that will remain if the targets stay as they are."""
    excess_pu: Floats
    """The estimate of the present excess. NaN is unknown."""
    smoothed_pu: Floats
    """The same from the readings alone, without the model."""
    seen_at_s: Floats | float
    seen_pu: Floats
    """The excess in the latest reading that there was."""
    margin: Margin
    steps: LoadSteps
    window: SlidingMean | None = None
    offset_pu: Floats | None = None
    """The limits that these excesses refer to."""

    def judged_pu(self, bounds: Bounds) -> Floats:
        """The excess of what each bound is about, which is the readings or their sliding mean."""
        if self.window is None:
            return self.smoothed_pu
        return np.where(bounds.is_mean, self.window.excess_pu, self.smoothed_pu)


def initial_prediction(bounds: int, actuators: int, window: SlidingMean | None) -> Prediction:
    unknown = np.full(bounds, np.nan)
    margin = initial_margin(bounds, actuators)
    return Prediction(unknown, unknown, unknown, 0.0, unknown, margin, no_steps(bounds), window)


def predict(
    now: Cycle,
    old: Prediction,
    readings: Readings,
    response: SetpointResponse,
    slowdown: float,
    effort: Effort,
) -> Prediction:
    if old.offset_pu is not None and old.offset_pu is not now.bounds.offset_pu:
        old = _forgotten(old, old.offset_pu != now.bounds.offset_pu)
    measured = now.bounds.excess_pu(readings.values, now.snapshot.resolution, response.output)
    effect_pu = _effect_pu(now, readings, measured, response.change)
    modelled = old.excess_pu + effect_pu
    steps = find_steps(now, old.steps, measured, effect_pu, old.margin.total_pu)
    if slowdown > 1:
        # Every report of a slow device looks like a step, and a loop that has rung must not be hurried.
        steps = LoadSteps(steps.measured_pu, steps.noise_pu)
    if steps.step_pu is not None:
        modelled += steps.step_pu
    share: Floats | float = now.correction
    if now.bounds.has_limits:
        urgent = np.maximum(np.minimum(tuning.LIMIT_URGENCY * share, tuning.LARGEST_CORRECTION), share)
        share = np.where(now.bounds.is_limit, urgent, share)
    excess = modelled + share / slowdown * (measured - modelled)
    smoothed = old.smoothed_pu + share * (measured - old.smoothed_pu)
    seen_at_s: Floats | float = now.clock_s
    seen_pu = measured
    if any_of(np.isnan(smoothed)):
        # The model bridges a short gap in the readings. After that the bound is left out.
        seen_at_s = np.where(np.isnan(measured), np.fmin(old.seen_at_s, _sampled_at_s(now)), now.clock_s)
        seen_pu = np.where(np.isnan(measured), old.seen_pu, measured)
        bridged = np.where(seen_at_s >= now.clock_s - tuning.BRIDGED_LAGS * now.lag_s, modelled, np.nan)
        excess = np.where(np.isnan(excess), np.fmax(measured, bridged), excess)
        smoothed = np.where(np.isnan(smoothed), measured, smoothed)

    margin = learn_margin(now, old.margin, smoothed, response, effort, steps.latest_at_s)
    window = old.window
    if window is not None:
        window = slide(now, window, readings.values)
        mean_pu = np.maximum(window.margin_pu, now.control.margin_pu or -np.inf)
        margin = margin._replace(total_pu=np.where(now.bounds.is_mean, mean_pu, margin.total_pu))
    if now.bounds.has_limits:
        # A cut that is aimed just inside a limit would only creep there if the model overrates it.
        boost_pu = now.limit_boost_pu + np.fmin(np.fmax(smoothed, 0.0), tuning.LIMIT_OVERCUT_PU)
        margin = margin._replace(total_pu=margin.total_pu + boost_pu * now.bounds.may_boost)
    if now.probe_room_pu:
        margin = margin._replace(total_pu=margin.total_pu + now.probe_room_pu * now.bounds.learns_margin)
    noise_pu = tuning.NOISE_IN_MARGINS * margin.steady_pu
    # The filter may be slow to believe an excess, but it must not go on seeing room that has gone.
    excess = np.fmax(excess, np.minimum(measured - noise_pu, -margin.total_pu))
    # If a leap of power does not show in the reading, the power was misread or the model overrates it.
    excess = np.minimum(excess, seen_pu + (noise_pu + tuning.MOST_BEYOND_READING_PU))
    in_flight_pu = _in_flight_pu(now, readings, measured, response)
    outlook = np.fmax(_acted_on_pu(now, excess + margin.total_pu) + in_flight_pu, UNKNOWN_PU)
    if now.control.learn and now.bounds.has_limits:
        # A learned model may underrate what returning power does, so a limit is approached over about a lag.
        is_near = now.bounds.is_limit & (outlook < 0) & (outlook > UNKNOWN_PU)
        outlook = np.where(is_near, outlook * min(now.lags, 1.0), outlook)
    offset_pu = now.bounds.offset_pu
    return Prediction(outlook, excess, smoothed, seen_at_s, seen_pu, margin, steps, window, offset_pu)


def _acted_on_pu(now: Cycle, beyond_pu: Floats) -> Floats:
    """The model may underrate a move, so a large one is made in parts, each after the last has shown."""
    acted_on_pu = np.maximum(beyond_pu, now.bounds.usable_share * beyond_pu)
    most_pu = tuning.LARGEST_CUT_SHARE * (now.control.v_max_pu - now.control.v_min_pu)
    if any_of(beyond_pu > most_pu):
        is_excess = (beyond_pu > 0) & ~now.bounds.is_limit
        acted_on_pu[is_excess] *= most_pu / beyond_pu[is_excess].max(initial=most_pu)
    return acted_on_pu


def _in_flight_pu(now: Cycle, readings: Readings, measured_pu: Floats, response: SetpointResponse) -> Floats:
    """A limit that rises beyond the sun may bring no power, so no bound relies on that rise."""
    in_flight_pu = _effect_pu(now, readings, measured_pu, response.in_flight)
    if any_of(lacks_sun := (response.in_flight > response.rest - response.output) & now.actuators.is_p):
        in_flight_pu -= np.minimum(now.jacobian.effect(response.in_flight * lacks_sun), 0.0)
    return in_flight_pu


def _effect_pu(now: Cycle, readings: Readings, measured_pu: Floats, move: Floats) -> Floats:
    """An unseen inverter may have tripped, or have no sun, so its supposed move is no reason to act.

    A limit that has a reading counts the move all the same, since it must hold at once.
    """
    effect_pu = now.jacobian.effect(move)
    if all_of(readings.good):
        return effect_pu
    sure_pu = now.jacobian.effect(move * readings.good[now.actuators.inverter])
    return np.where(now.bounds.is_limit & ~np.isnan(measured_pu), effect_pu, np.minimum(effect_pu, sure_pu))


def _sampled_at_s(now: Cycle) -> Floats:
    """Per bound, by the controller's clock. A gap begins at the last sample, and not when that goes stale."""
    snapshot, now_s = now.snapshot, now.snapshot.now_s
    age_s = now_s - clamp(snapshot.sampled_at_s, now_s - tuning.LONGEST_GAP_S, now_s)
    return now.clock_s - age_s[snapshot.measurements.device[now.bounds.measurement]]


def _forgotten(old: Prediction, has_moved: Mask) -> Prediction:
    """An excess over an earlier limit says nothing of the new one, so its filters start from the reading."""
    excess, smoothed, measured = (
        np.where(has_moved, np.nan, each) for each in (old.excess_pu, old.smoothed_pu, old.steps.measured_pu)
    )
    return old._replace(
        excess_pu=excess, smoothed_pu=smoothed, steps=old.steps._replace(measured_pu=measured)
    )
