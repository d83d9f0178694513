"""Turns the law's targets into setpoints: hold, fall back, park, release, clip."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import lag_s
from edge_ctrl.control.law import Proposal, Situation
from edge_ctrl.control.limits import clamp, clip, within_reach
from edge_ctrl.control.signals import Codes, Floats, Mask, Reason
from edge_ctrl.control.supervision import Roles

# Each release costs a write, and so does taking control again.
_RELEASE_AFTER_LAGS = 6.0
_PARKING_SHARE_PER_LAG = 0.15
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
        self._dwell_s = _RELEASE_AFTER_LAGS * lag_s(control)
        self._parking_share = _PARKING_SHARE_PER_LAG * control.period_s / lag_s(control)

    def step(
        self, old: Commands, now: Situation, proposal: Proposal, fallen_back: Mask, elapsed_s: float
    ) -> Commands:
        limits, output = now.limits, now.tracking.output
        at_rest = proposal.at_rest & now.steered
        needed_at_s = np.where(at_rest, old.needed_at_s, now.clock_s)
        # A limit that is no longer needed waits just above the output, and then goes.
        pace = self._parking_share * limits.span
        parked = old.setpoint + clamp(output + limits.headroom - old.setpoint, -pace, pace)
        is_parked = at_rest & limits.is_p
        wanted = np.where(is_parked, parked, proposal.target)
        wanted[
            at_rest & (now.released | (needed_at_s < now.clock_s - self._dwell_s * now.guard.slowdown))
        ] = np.nan

        box = limits.lower, limits.upper
        if limits.ramp_per_s is not None:
            lower, upper = within_reach(limits, np.where(now.released, output, old.setpoint), elapsed_s)
            box = np.where(now.steered, lower, box[0]), np.where(now.steered, upper, box[1])
        if np.count_nonzero(now.steered) < len(wanted):
            wanted = np.where(now.steered, wanted, np.where(fallen_back, limits.fallback, old.setpoint))
            wanted[~limits.controllable] = np.nan
            is_parked |= ~(now.steered | fallen_back) & np.isnan(old.target)
        count = limits.inverters
        is_known = now.steered[:count] | now.steered[count:]
        setpoint = clip(limits, wanted, box, output[:count] * is_known)
        return Commands(setpoint, np.where(is_parked & ~(setpoint < output), np.nan, setpoint), needed_at_s)

    def reasons(
        self, now: Situation, commands: Commands, pull: Floats, roles: Roles, *, is_site_fallback: bool
    ) -> Codes:
        count, limits = now.limits.inverters, now.limits
        is_set = commands.setpoint == commands.setpoint
        reason = np.zeros(count, dtype=np.int8)
        if limits.cap is not None:
            reason[limits.cap[:count] >= 0] = Reason.CAPPED
        reason[is_set[:count] | is_set[count:]] = Reason.RETURNING if self._is_band else Reason.REFERENCE
        if self._is_band:
            pulled = pull * (commands.target == commands.target)
            reason[pulled[count:] < -_SLIGHT_PULL] = Reason.UNDERVOLTAGE
            reason[(pulled[:count] > _SLIGHT_PULL) | (pulled[count:] > _SLIGHT_PULL)] = Reason.OVERVOLTAGE
        if np.count_nonzero(now.steered) < 2 * count:
            reason[~roles.steered] = Reason.HOLDING
            reason[roles.fallen_back] = Reason.SITE_FALLBACK if is_site_fallback else Reason.LOST_FALLBACK
            reason[~(limits.controllable[:count] | limits.controllable[count:])] = Reason.NOT_CONTROLLED
        return reason
