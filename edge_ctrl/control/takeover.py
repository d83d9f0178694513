"""Starts from the setpoints that are already in force, so that nothing jumps."""

import numpy as np

from edge_ctrl.control.commands import Commands
from edge_ctrl.control.limits import Limits, clamp
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Mask, Snapshot

_HELD_AT_LIMIT_PU = 0.005
_SAME_SHARE = 0.02
_CURTAILED_SHARE = 0.05


def inherit(
    commands: Commands,
    newcomers: Mask,
    snapshot: Snapshot,
    readings: Readings,
    limits: Limits,
    v_max_pu: float,
    clock_s: float,
) -> Commands:
    """Take over the setpoints of inverters that are steered for the first time, and lift them gradually."""
    count, in_force_kw = limits.inverters, snapshot.p_limit_in_force_kw
    in_force_kvar = np.full(count, np.nan) if snapshot.q_in_force_kvar is None else snapshot.q_in_force_kvar
    if in_force_kw is None:
        in_force_kw = np.where(_look_limited(readings, limits, v_max_pu), readings.power[:count], np.nan)
    is_taken = np.zeros(2 * count, dtype=bool)
    is_taken[:count] = newcomers & (in_force_kw < limits.upper[:count])
    is_taken[count:] = newcomers & np.isfinite(in_force_kvar)
    is_taken &= limits.controllable & np.isnan(commands.setpoint)
    inherited = clamp(np.concatenate((in_force_kw, in_force_kvar)), limits.lower, limits.upper)
    return Commands(
        np.where(is_taken, inherited, commands.setpoint),
        np.where(is_taken, inherited, commands.target),
        np.where(is_taken, clock_s, commands.needed_at_s),
    )


def _look_limited(readings: Readings, limits: Limits, v_max_pu: float) -> Mask:
    """At the fixed fallback's value, short of the available power, or on a feeder at its upper limit."""
    count = limits.inverters
    p_kw, rated_kw = readings.power[:count], limits.span[:count]
    is_at_fallback = np.abs(p_kw - limits.fallback[:count]) < _SAME_SHARE * rated_kw
    is_short = readings.p_available_kw - p_kw > _CURTAILED_SHARE * rated_kw
    is_tight = (readings.v_pu[0] > v_max_pu - _HELD_AT_LIMIT_PU).any()
    looks_limited: Mask = is_at_fallback | is_short | (is_tight & np.isnan(readings.p_available_kw))
    return looks_limited
