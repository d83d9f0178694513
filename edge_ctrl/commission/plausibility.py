"""Signs that a model fits a faulty log, since no feeder could behave as it says."""

from collections.abc import Iterator, Sequence

import numpy as np

from edge_ctrl.commission.estimate import Estimate, unconstrained
from edge_ctrl.commission.model import SURE_STANDARD_ERRORS, listed
from edge_ctrl.commission.moments import Moments
from edge_ctrl.control.arrays import Mask

# The operating point alone makes a feeder's sensitivity lopsided by a few percent.
_LOPSIDED_SHARE = 0.3
# One faulty inverter also makes each of the others somewhat lopsided.
_NEAR_THE_WORST_SHARE = 0.75
_LEAST_OWN_SHARE = 0.5
_ROOM_IN_STANDARD_ERRORS = 3
# No line or transformer has its resistance and its reactance this far apart.
_LARGEST_P_Q_RATIO = 100


def doubts(
    moments: Moments, found: Estimate, inverter_names: Sequence[str], *, is_balanced: bool, has_q: bool
) -> Iterator[str]:
    free, moved = unconstrained(moments), np.diag(moments.uu) > 0
    odd = _weak_at_home(free) & moved[: len(inverter_names)]
    if is_balanced:
        odd |= _lopsided(free, moved)
    if odd.any():
        yield (
            f"No feeder would respond to {listed(inverter_names, odd)} as this log shows. Look for swapped "
            "columns, false values, or values that were logged late. The uncertainty does not cover these."
        )
    p_size, q_size = (float(np.linalg.norm(block)) for block in np.hsplit(found.matrix, 2))
    if has_q and max(p_size, q_size) > _LARGEST_P_Q_RATIO * min(p_size, q_size):
        yield (
            f"P moves the voltages {p_size / q_size:.4g} times as far as Q does, so the unit of one of them "
            "is probably wrong. --column can state it."
        )


def _weak_at_home(free: Estimate) -> Mask:
    """An inverter's P raises its own voltage, and moves no other voltage much further."""
    block, room = (
        np.hsplit(each, 2)[0] for each in (free.matrix, _ROOM_IN_STANDARD_ERRORS * np.sqrt(free.variance))
    )
    furthest = np.maximum(np.abs(block) - room, 0).max(axis=0)
    is_weak: Mask = np.diag(block + room) < _LEAST_OWN_SHARE * furthest
    return is_weak


def _lopsided(free: Estimate, moved: Mask) -> Mask:
    """On a balanced feeder, any two inverters have the same effect on each other."""
    count = len(moved) // 2
    gap_squares, squares = np.zeros((2, count))
    for columns in (slice(count), slice(count, None)):
        block, variance = free.matrix[:count, columns], free.variance[:count, columns]
        is_measured = np.outer(moved[columns], moved[columns])
        is_sure = (block - block.T) ** 2 > SURE_STANDARD_ERRORS**2 * (variance + variance.T)
        gap_squares += np.sum((block - block.T) ** 2, axis=1, where=is_measured & is_sure)
        squares += np.sum(np.maximum(block**2, block.T**2), axis=1, where=is_measured)
    share = np.sqrt(gap_squares / np.maximum(squares, np.finfo(float).tiny))
    lopsided: Mask = share > max(_LOPSIDED_SHARE, _NEAR_THE_WORST_SHARE * share.max())
    return lopsided
