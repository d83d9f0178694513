"""Turns the targets into setpoints: release what is not needed, apply the fallback, and keep every limit."""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators, Range, per_actuator, room
from edge_ctrl.control.arrays import Floats, Mask, all_of, any_of, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.optimisation.objective import Situation, Solution
from edge_ctrl.control.setpoints.bumpless_transfer import Commands


def shape(now: Cycle, given: Situation, solution: Solution) -> Commands:
    actuators, roles, old = now.actuators, given.roles, given.commands
    output = given.estimates.response.output
    at_rest = solution.at_rest & roles.steered
    if all_of(at_rest & given.released) and actuators.is_capped is None:
        return Commands(old.setpoint, old.setpoint, old.setpoint, old.needed_at_s)
    needed_at_s, is_done = _finished(now, given, at_rest)
    wanted = np.where(at_rest & is_done, np.nan, now.setpoint_for(solution.target))
    is_waiting = at_rest & actuators.is_p & ~is_done
    if any_of(is_waiting):
        # Until its release, a limit that is no longer needed waits just above the output.
        pace = tuning.RETURN_PER_LAG[0] * now.lags * actuators.rating
        may_rise = roles.may_raise_p and not _would_add_to_an_excess(now, given, is_waiting)
        highest = old.setpoint + pace if may_rise else old.setpoint
        # The sun may have come back since an older sample, so only a new one lets the limit fall.
        lowest = old.setpoint - pace * given.readings.is_new[actuators.inverter]
        waiting = clamp(now.setpoint_for(output + actuators.headroom), lowest, highest)
        wanted = np.where(is_waiting, waiting, wanted)
    if now.held_kw is not None:
        # An output that has passed its held limit was under a cloud, and is not cut back for the trial.
        wanted = np.where(at_rest & (output < now.held_kw), now.held_kw, wanted)

    lower, upper, p_kw = actuators.lower, actuators.upper, output[actuators.p]
    if actuators.ramp_per_s is not None:
        # Only steered actuators keep to their ramps. The fallback does not wait for one.
        ramped = actuators.reach(np.where(given.released, output, old.setpoint), now.ramp_s)
        lower, upper = np.where(roles.steered, ramped, (lower, upper))
    if not roles.steers_all:
        otherwise = np.where(roles.fallen_back, actuators.fallback, old.setpoint)
        wanted = np.where(roles.steered, wanted, otherwise)
        wanted[~actuators.controllable] = np.nan
        p_kw = p_kw * actuators.either(roles.steered)
    setpoint = _clipped(actuators, wanted, (lower, upper), p_kw)

    # A waiting limit is not meant to bind. One at the cap stays a target while the output is rising to it,
    # or else that rise would pass for returning sun.
    target, is_below_cap = now.delivered(setpoint), solution.target < now.delivered(actuators.upper)
    is_idle = is_waiting & (target >= output) & (given.is_free | is_below_cap)
    if now.held_kw is not None:
        is_idle &= np.isnan(now.held_kw)
    if not roles.steers_all:
        is_idle |= ~(roles.steered | roles.fallen_back) & np.isnan(old.target)
    asked = _capped(actuators, setpoint, roles.fallen_back)
    return Commands(asked, setpoint, np.where(is_idle, np.nan, target), needed_at_s)


def _would_add_to_an_excess(now: Cycle, given: Situation, is_rising: Mask) -> bool:
    """Whether a rise worsens a limit that is exceeded already. The others' cuts would only ever trail it."""
    is_over = (given.estimates.prediction.smoothed_pu > 0) & now.bounds.is_limit
    return any_of(is_over) and any_of(is_over & (now.jacobian.effect(is_rising.astype(float)) > 0))


def _finished(now: Cycle, given: Situation, at_rest: Mask) -> tuple[Floats, Mask]:
    """When each actuator was last needed, and whether that is long enough ago to release it."""
    actuators, old = now.actuators, given.commands
    is_unneeded = at_rest if now.held_kw is None else at_rest & np.isnan(now.held_kw)
    needed_at_s = np.where(is_unneeded & given.roles.may_raise_p, old.needed_at_s, now.clock_s)
    wait_s = tuning.RELEASE_AFTER_LAGS * now.lag_s * given.estimates.slowdown
    is_done = given.released | (needed_at_s < now.clock_s - wait_s)
    if any_of(is_lifted := is_done & actuators.is_p & ~given.released):
        # An output that is near its waiting limit, or is rising behind it, would jump if it were released.
        response, near = given.estimates.response, tuning.BINDS_WITHIN_SHARE * actuators.rating
        binds = response.output > np.minimum(now.delivered(old.setpoint) - near, response.earlier_low + near)
        highest = np.minimum(old.setpoint + actuators.headroom, actuators.reach(old.setpoint, now.ramp_s)[1])
        is_caught = is_lifted & binds & (highest < actuators.upper)
        if now.limit_share is not None:
            is_caught |= _would_jump_too_far(
                now, given, is_lifted & ~is_caught & binds & (now.limit_share < 1)
            )
        # The sun may have come back since an older sample, so the release waits for the next.
        waits = is_caught | is_lifted & ~given.readings.is_new[actuators.inverter]
        return np.where(is_caught, now.clock_s, needed_at_s), is_done & ~waits
    return needed_at_s, is_done


def _would_jump_too_far(now: Cycle, given: Situation, is_due: Mask) -> Mask:
    """An inverter that gives a share of its limit may give all of its rating once it is released."""
    if not any_of(is_due):
        return is_due
    jump_kw = (now.actuators.rating - given.estimates.response.output) * is_due
    is_first = np.arange(len(is_due)) == is_due.argmax()
    for goes in (is_due, is_first):
        if all_of(given.estimates.prediction.outlook_pu + now.jacobian.effect(jump_kw * goes) <= 0):
            return is_due & ~goes
    return is_due


def _clipped(actuators: Actuators, wanted: Floats, allowed: Range, p_kw: Floats) -> Floats:
    """Keep to the range and the apparent-power circle, where Q comes first as far as P may give way."""
    setpoint, p, q = clamp(wanted, *allowed), actuators.p, actuators.q
    if actuators.rated_kva is None:
        return setpoint
    can_give_way = actuators.controllable[p]
    q_room = room(actuators.rated_kva, np.where(can_give_way, allowed[0][p], p_kw))
    q_kvar = clamp(setpoint[q], -q_room, q_room)
    # Rounding must not take a limit below its minimum. Beside a released Q the room is NaN: no limit.
    p_room = np.maximum(room(actuators.rated_kva, q_kvar), actuators.lower[p])
    needs_limit = np.isnan(setpoint[p]) & can_give_way & (q_kvar != 0) & (p_kw > p_room)
    is_over = needs_limit | (setpoint[p] > p_room)
    return per_actuator(np.where(is_over, np.minimum(p_room, actuators.upper[p]), setpoint[p]), q_kvar)


def _capped(actuators: Actuators, setpoint: Floats, fallen_back: Mask) -> Floats:
    """The site's cap on an inverter stands in for each release of its P, except the fallback's."""
    if actuators.is_capped is None:
        return setpoint
    cap = actuators.upper
    if actuators.rated_kva is not None:
        p_room = room(actuators.rated_kva, np.nan_to_num(setpoint[actuators.q]))
        cap = clamp(p_room[actuators.inverter], actuators.lower, cap)
    return np.where(actuators.is_capped & np.isnan(setpoint) & ~fallen_back, cap, setpoint)
