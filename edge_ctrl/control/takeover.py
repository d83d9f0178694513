"""Starts from the setpoints that an earlier run left in force, so that nothing jumps."""

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.commands import Commands
from edge_ctrl.control.limits import Limits, clamp
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Floats, Mask, Snapshot
from edge_ctrl.control.supervision import Roles

_HELD_AT_LIMIT_PU = 0.005
_SAME_SHARE = 0.02
_CURTAILED_SHARE = 0.05


def inherit(
    met: Mask,
    commands: Commands,
    roles: Roles,
    snapshot: Snapshot,
    readings: Readings,
    limits: Limits,
    control: ControlConfig,
    clock_s: float,
) -> tuple[Mask, Commands]:
    """Adopt what is in force on each inverter at its first good reading. The law lifts it gradually.

    This does not wait until the inverter is steered: on a site with too few voltages, the setpoint
    of an earlier run must be held and renewed like any other.
    """
    count = limits.inverters
    is_kept = np.tile(readings.good[:count], 2) & limits.controllable & ~roles.fallen_back
    newcomers = (is_kept[:count] | is_kept[count:]) & ~met
    if not np.count_nonzero(newcomers):
        return met, commands
    in_force = _guess(readings, limits, control)
    if snapshot.p_limit_in_force_kw is not None:
        in_force[:count] = snapshot.p_limit_in_force_kw
    if snapshot.q_in_force_kvar is not None:
        in_force[count:] = snapshot.q_in_force_kvar
    is_taken = np.tile(newcomers, 2) & is_kept & np.isnan(commands.setpoint) & np.isfinite(in_force)
    is_taken[:count] &= in_force[:count] < limits.upper[:count]
    inherited = clamp(in_force, limits.lower, limits.upper)
    return met | newcomers, Commands(
        np.where(is_taken, inherited, commands.setpoint),
        np.where(is_taken, inherited, commands.target),
        np.where(is_taken, clock_s, commands.needed_at_s),
    )


def _guess(readings: Readings, limits: Limits, control: ControlConfig) -> Floats:
    """The outputs that look commanded: at the fixed fallback, short of the sun, or holding a band's edge."""
    count, power = limits.inverters, readings.power
    highest_pu, lowest_pu = np.fmax.reduce(readings.v_pu[0]), np.fmin.reduce(readings.v_pu[1])
    is_held_down = abs(highest_pu - control.v_max_pu) < _HELD_AT_LIMIT_PU
    is_held_up = abs(lowest_pu - control.v_min_pu) < _HELD_AT_LIMIT_PU
    looks_set = np.abs(power - limits.fallback) < _SAME_SHARE * limits.span
    looks_set[:count] |= readings.p_available_kw - power[:count] > _CURTAILED_SHARE * limits.span[:count]
    looks_set[:count] |= is_held_down & np.isnan(readings.p_available_kw)
    looks_set[count:] |= is_held_down | is_held_up
    looks_set[count:] &= np.abs(power[count:]) > _SAME_SHARE * limits.span[count:]
    return np.where(looks_set, power, np.nan)
