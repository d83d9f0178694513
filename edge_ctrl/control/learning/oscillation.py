"""Notices when a voltage follows the controller's own moves back and forth, and slows the loop down."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask, any_of
from edge_ctrl.control.learning.gain import Correlation
from edge_ctrl.control.learning.look import Look


class Damping(NamedTuple):
    fit: Correlation
    """Between each measurement's moves and those that the controller caused."""
    direction: Floats
    """Per measurement: the controller's last large move."""
    swings: Floats
    """Per measurement: a fading count of the times that this direction has turned."""
    slowdown: float = 1.0
    """By what factor the loop has been slowed."""
    patience: float = 1.0
    """Divides the speed at which the slowdown is given back. It doubles each time the loop rings."""
    alarm_looks: int = 0
    """For how many more looks the alarm stands."""


def least_swing_pu(look: Look, is_voltage: Mask, *, amid_probes: bool) -> float:
    """On a street, the answer to one phase's noise moves the others further, and that is no ringing."""
    unexplained_pu = np.fmax(np.abs(look.move_pu - look.expected_pu), 0.0)[is_voltage]
    floor_pu = tuning.SWING_AMID_PROBES_PU if amid_probes else tuning.SWING_PU
    return max(floor_pu, tuning.SWING_IN_NOISES * float(unexplained_pu.sum()) / len(unexplained_pu))


def damp(
    old: Damping, move_pu: Floats, own_move_pu: Floats, gain: Floats, binds: Mask, least_pu: float
) -> Damping:
    """Only a voltage that `binds` is fed back. The others follow the controller's moves without ringing."""
    fit = old.fit.extended(move_pu, own_move_pu)
    is_large = np.minimum(np.abs(move_pu), np.abs(own_move_pu) * gain) > least_pu
    turns = is_large & binds & (own_move_pu * old.direction < 0) & (own_move_pu * move_pu > 0)
    swings = np.where(
        fit.is_close(),
        tuning.KEPT_SWINGS_PER_LOOK * old.swings + turns,
        tuning.KEPT_SWINGS_IN_DOUBT * old.swings,
    )
    direction = np.where(is_large, own_move_pu, old.direction)
    if any_of(swings > tuning.RINGING_SWINGS):
        slowdown = min(tuning.SLOWING * old.slowdown, tuning.SLOWEST)
        patience = min(2 * old.patience, tuning.MOST_PATIENCE)
        return Damping(fit, direction, 0.0 * swings, slowdown, patience, tuning.ALARM_LOOKS)
    slowdown = max(old.slowdown * (1 - tuning.RECOVERY_PER_LOOK / old.patience), 1.0)
    patience = old.patience if slowdown > 1 else max(old.patience * (1 - tuning.RECOVERY_PER_LOOK), 1.0)
    return Damping(fit, direction, swings, slowdown, patience, max(old.alarm_looks - 1, 0))
