"""Turns the law's targets into setpoints: hold, fall back, park, release, clip."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import lag_s
from edge_ctrl.control.law import Proposal, Situation
from edge_ctrl.control.limits import clamp, clip, room, within_reach
from edge_ctrl.control.signals import Codes, Floats, Reason

# Each release costs a write, and so does taking control again.
_RELEASE_AFTER_LAGS = 6.0
_PARKING_SHARE_PER_LAG = 0.15
# An output that chases a rising limit trails it by a few percent.
_BITING_SHARE = 0.05
_SLIGHT_PULL = 1e-9


class Commands(NamedTuple):
    """Per input."""

    setpoint: Floats
    """NaN releases. A site's cap is added on the way out."""
    target: Floats
    """What the input is meant to deliver: the setpoint, or NaN for a limit that is not meant to bite."""
    needed_at_s: Floats


class Commander:
    def __init__(self, control: ControlConfig) -> None:
        self._is_band = control.objective == "band"
        self._usual_reason = np.int8(Reason.RETURNING if self._is_band else Reason.REFERENCE)
        self._dwell_s = _RELEASE_AFTER_LAGS * lag_s(control)
        self._parking_share = _PARKING_SHARE_PER_LAG * control.period_s / lag_s(control)

    def step(self, old: Commands, now: Situation, proposal: Proposal, elapsed_s: float) -> Commands:
        limits, roles, output = now.limits, now.roles, now.tracking.output
        at_rest = proposal.at_rest & roles.steered
        needed_at_s = np.where(at_rest, old.needed_at_s, now.clock_s)
        is_done = now.released | (needed_at_s < now.clock_s - self._dwell_s * now.guard.pace.slowdown)
        if np.count_nonzero(lifted := is_done & limits.is_p & ~now.released):
            # The sun may have caught up with a waiting limit in this very cycle.
            bites = output > old.setpoint - _BITING_SHARE * limits.span
            last_step = limits.headroom
            if limits.ramp_per_s is not None:
                last_step = np.minimum(last_step, limits.ramp_per_s * elapsed_s)
            is_caught = lifted & bites & (old.setpoint < limits.upper - last_step)
            needed_at_s, is_done = np.where(is_caught, now.clock_s, needed_at_s), is_done & ~is_caught
        wanted = np.where(at_rest & is_done, np.nan, proposal.target)
        is_parked = at_rest & limits.is_p & ~is_done
        if np.count_nonzero(is_parked):
            # A limit that is no longer needed waits just above the output.
            pace = self._parking_share * limits.span
            parked = old.setpoint + clamp(output + limits.headroom - old.setpoint, -pace, pace)
            wanted = np.where(is_parked, parked, wanted)

        box, p_kw = (limits.lower, limits.upper), output[: limits.inverters]
        if limits.ramp_per_s is not None:
            lower, upper = within_reach(limits, np.where(now.released, output, old.setpoint), elapsed_s)
            box = np.where(roles.steered, lower, box[0]), np.where(roles.steered, upper, box[1])
        if not roles.steers_all:
            wanted = np.where(
                roles.steered, wanted, np.where(roles.fallen_back, limits.fallback, old.setpoint)
            )
            wanted[~limits.controllable] = np.nan
            p_kw = p_kw * roles.steered.reshape(2, -1).any(axis=0)
        setpoint = clip(limits, wanted, box, p_kw)
        # An output that is still rising to a limit at the cap would otherwise pass for returning sun.
        is_idle = is_parked & (setpoint >= output) & (now.is_free | (proposal.target < limits.upper))
        if not roles.steers_all:
            is_idle |= ~(roles.steered | roles.fallen_back) & np.isnan(old.target)
        return Commands(setpoint, np.where(is_idle, np.nan, setpoint), needed_at_s)

    def reasons(self, commands: Commands, now: Situation, pull: Floats) -> Codes:
        count, limits, roles = now.limits.inverters, now.limits, now.roles
        is_released = np.isnan(commands.setpoint)
        reason: Codes = (~(is_released[:count] & is_released[count:])).view(np.int8) * self._usual_reason
        if limits.cap is not None:
            reason[(limits.cap[:count] >= 0) & (reason == 0)] = Reason.CAPPED
        if self._is_band:
            pulled = pull * (commands.target == commands.target)
            reason[pulled[count:] < -_SLIGHT_PULL] = Reason.UNDERVOLTAGE.value
            reason[np.maximum(pulled[:count], pulled[count:]) > _SLIGHT_PULL] = Reason.OVERVOLTAGE.value
        if not roles.steers_all:
            reason[~(roles.steered[:count] | roles.steered[count:])] = Reason.HOLDING.value
            fallback = Reason.SITE_FALLBACK if roles.is_site_fallback else Reason.LOST_FALLBACK
            reason[roles.fallen_back[:count]] = fallback.value
            reason[~(limits.controllable[:count] | limits.controllable[count:])] = Reason.NOT_CONTROLLED.value
        return reason


def capped_limits_kw(commands: Commands, now: Situation) -> Floats:
    """The P setpoints, with a site's cap standing in for each release but the fallback's."""
    limits, count = now.limits, now.limits.inverters
    p_limit_kw = commands.setpoint[:count]
    if limits.cap is None:
        return p_limit_kw
    cap_kw = limits.cap[:count]
    if limits.rated_kva is not None:
        p_room_kw = room(limits.rated_kva, np.nan_to_num(commands.setpoint[count:]))
        cap_kw = clamp(p_room_kw, limits.lower[:count], cap_kw)
    is_capped = np.isnan(p_limit_kw) & (limits.controllable & ~now.roles.fallen_back)[:count]
    return np.where(is_capped, cap_kw, p_limit_kw)
