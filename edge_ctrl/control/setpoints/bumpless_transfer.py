"""Continues from the setpoints that are in force, so that nothing jumps.

The snapshot says what is in force. It differs from what the last step asked for after a restart, and when
the runtime has dropped or replaced a setpoint.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control.actuators import per_actuator
from edge_ctrl.control.arrays import Floats, Mask, any_of, clamp
from edge_ctrl.control.cycle import Cycle


class Commands(NamedTuple):
    """Per actuator: what the last step asked for."""

    asked: Floats
    """The setpoint as the Decision gave it. NaN releases."""
    setpoint: Floats
    """The same, but NaN where the site's cap only stands in for a release."""
    target: Floats
    """What the actuator is meant to deliver: its setpoint, or NaN for a limit that is not meant to bind."""
    needed_at_s: Floats
    """When it was last away from rest."""
    was_dropped: Mask | None = None
    """It was asked for a setpoint that has not come into force. None is nobody."""


def nothing_asked(actuators: int, clock_s: float) -> Commands:
    released = np.full(actuators, np.nan)
    return Commands(released, released, released, np.full(actuators, clock_s))


def under_new_shares(now: Cycle, old: Commands) -> Commands:
    """When the share that an inverter gives of its limit is corrected, the limit stays as it is."""
    return old._replace(target=np.where(np.isnan(old.target), np.nan, now.delivered(old.setpoint)))


def take_over(now: Cycle, old: Commands, good: Mask, fallen_back: Mask) -> Commands:
    """Where another setpoint is in force than the one we asked for, carry on as if we had asked for that.

    This waits for the device's reading to be `good`, since the runtime may infer the setpoint from it.
    """
    actuators = now.actuators
    in_force = per_actuator(now.snapshot.p_limit_in_force_kw, now.snapshot.q_in_force_kvar)
    if in_force.tobytes() == old.asked.tobytes():
        return old
    # Small moves are written late, to spare the inverter. Undoing them would stall a slow approach.
    is_near = np.abs(in_force - old.asked) <= actuators.tolerance
    differs = ~is_near & ~(np.isnan(old.asked) & np.isnan(in_force))
    differs &= good[actuators.inverter] & actuators.controllable & ~fallen_back
    if not any_of(differs):
        return old
    found = clamp(in_force, actuators.lower, actuators.upper)
    found[actuators.is_p & (found >= actuators.upper)] = np.nan
    return Commands(
        old.asked,
        np.where(differs, found, old.setpoint),
        np.where(differs, now.delivered(found), old.target),
        np.where(differs & ~np.isnan(found), now.clock_s, old.needed_at_s),
        differs & ~np.isnan(old.setpoint),
    )
