"""Compares what the inverters do with what they were told.

A reading may trail its setpoint by the response time, so any output within the range of the recent targets
counts as following. A P below that range is short of sun. Any other output is ignoring its setpoint.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask, all_of, any_of, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.setpoints.bumpless_transfer import Commands
from edge_ctrl.control.validation.bad_data import Readings


class SetpointResponse(NamedTuple):
    """Per actuator."""

    output: Floats
    """As measured, or else what following the setpoint would give."""
    is_measured: Mask
    rest: Floats
    """The output that costs nothing: the available power for P, and zero for Q."""
    change: Floats
    """How far the output has moved since the last step."""
    in_flight: Floats
    """The change that the present targets have still to make."""
    uncurtailed: Mask
    """A P that follows the sun, because it has no limit or one that it cannot reach."""
    obeyed_at_s: Floats
    unresponsive: Mask
    late_at_s: Floats
    """When it was last unresponsive."""
    recent_low: Floats
    recent_high: Floats
    earlier_low: Floats
    earlier_high: Floats
    recent_since_s: float
    """The recent range of targets began at this time. The earlier range covers the lag before it."""


def initial_response(actuators: int, clock_s: float) -> SetpointResponse:
    zeros, no = np.zeros(actuators), np.zeros(actuators, dtype=bool)
    ranges = zeros + np.inf, zeros - np.inf, zeros + np.inf, zeros - np.inf, clock_s
    unknown, never = zeros + np.nan, zeros - np.inf
    return SetpointResponse(zeros, no, unknown, zeros, zeros, no, zeros + clock_s, no, never, *ranges)


def follow(
    now: Cycle, old: SetpointResponse, readings: Readings, commands: Commands, slowdown: float
) -> SetpointResponse:
    actuators, target, lag_s = now.actuators, commands.target, now.lag_s * slowdown
    if (ceiling_kw := now.snapshot.p_ceiling_kw) is not None and not all_of(readings.good):
        # What we ask of an inverter that we cannot see may never arrive, so only what is known counts.
        target = target.copy()
        target[actuators.p] = np.where(readings.good[actuators.inverters], target[actuators.p], ceiling_kw)
    is_measured, has_no_target = ~np.isnan(readings.output), np.isnan(target)
    output, change = readings.output, readings.output - old.output
    if not (all_of(is_measured) and all_of(old.is_measured)):
        # An output that is not reported is taken to cover nine tenths of the way to its target in a lag.
        expected = (1 - 0.1**now.lags) * (target - old.output)
        expected[has_no_target | old.unresponsive] = 0.0
        # One that was short of sun may still be, so its rise is no change that a meter would have to show.
        supposed = np.where(old.uncurtailed, np.minimum(expected, 0.0), expected)
        change = np.where(is_measured, np.where(old.is_measured, change, 0.0), supposed)
        # If it has no target either, full power is the safe guess.
        is_unknown = has_no_target & ~old.is_measured
        guess = np.where(is_unknown, actuators.upper * actuators.is_p, old.output + expected)
        output = np.where(is_measured, output, guess)

    aim = np.where(has_no_target, output, target)
    low, high = np.minimum(old.recent_low, aim), np.maximum(old.recent_high, aim)
    if (written := now.snapshot.written) is not None:
        # A rise that has not been written yet is still to come. Otherwise its room would be given away twice.
        low = np.fmin(low, now.delivered(written))
    landed = clamp(output, np.minimum(low, old.earlier_low), np.maximum(high, old.earlier_high))
    surplus, tolerance = output - landed, actuators.tolerance
    # A P that has followed the sun goes on doing so while its target is above it, as on the way down a ramp.
    shortfall = np.where(old.uncurtailed, aim - output, -surplus)
    uncurtailed = actuators.is_p & (has_no_target | (shortfall > actuators.short_of_sun))
    disobeys = (np.abs(surplus) > tolerance) & ~uncurtailed
    if commands.was_dropped is not None:
        disobeys |= commands.was_dropped
    if any_of(old.unresponsive):
        # Targets that wander across a stuck output are no proof that it has recovered.
        is_away = (np.abs(output - aim) > tolerance) & ~uncurtailed
        disobeys |= old.unresponsive & (is_away | ~(is_measured | has_no_target))
    obeyed_at_s = np.where(disobeys, old.obeyed_at_s, now.clock_s)
    if not all_of(readings.good):
        # A gap in the readings proves nothing either way, so the time of disobedience stands still.
        is_unseen = ~(readings.good[actuators.inverter] | disobeys | old.unresponsive)
        obeyed_at_s[is_unseen] = np.minimum(old.obeyed_at_s[is_unseen] + now.lags * now.lag_s, now.clock_s)
    unresponsive = obeyed_at_s < now.clock_s - tuning.UNRESPONSIVE_AFTER_LAGS * lag_s

    ranges = low, high, old.earlier_low, old.earlier_high, old.recent_since_s
    if now.has_passed(lag_s, old.recent_since_s):
        ranges = aim, aim, low, high, now.clock_s
    rest = _rest(now, old, readings, output, change, uncurtailed)
    in_flight = np.where(uncurtailed | unresponsive, 0.0, aim - landed)
    late_at_s = np.where(unresponsive, now.clock_s, old.late_at_s)
    return SetpointResponse(
        output,
        is_measured,
        rest,
        change,
        in_flight,
        uncurtailed,
        obeyed_at_s,
        unresponsive,
        late_at_s,
        *ranges,
    )


def _rest(
    now: Cycle, old: SetpointResponse, readings: Readings, output: Floats, change: Floats, uncurtailed: Mask
) -> Floats:
    """A limit hides the available power, so we let it move as the uncurtailed inverters' output does."""
    actuators = now.actuators
    peers = uncurtailed & old.uncurtailed & old.is_measured & actuators.is_rated
    peers_kw = float(actuators.rating.dot(peers))
    trend = float(change.dot(peers)) / peers_kw if peers_kw else tuning.OPTIMISM_PER_LAG * now.lags
    hidden_kw = np.minimum(old.rest + trend * actuators.rating, actuators.rating) * ~uncurtailed
    rest: Floats = np.maximum(np.fmax(hidden_kw, output), 0.0) * actuators.is_p
    if not all_of(is_hidden := np.isnan(readings.p_available_kw)):
        rest[actuators.p] = np.where(is_hidden, rest[actuators.p], readings.p_available_kw)
    return rest
