"""An active-set solver for min ½ zᵀAz + bᵀz + wᵀ|z| on a box. It ends in finitely many steps."""

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.control.paper._arrays import Array

_TOLERANCE = 1e-11
# Added to the diagonal, so that a problem with many minimisers still has solvable subproblems.
_JITTER = 1e-13


def minimise(hessian: Array, linear: Array, kinks: Array, lower: Array, upper: Array) -> Array:
    """Variables rest on a bound or on their kink at zero, and are set free one by one."""
    diagonal = np.diag(hessian)
    hessian = hessian + np.diag(_JITTER * np.where(diagonal > 0, diagonal, 1.0))
    z = np.clip(np.zeros_like(linear), lower, upper)
    free = (kinks == 0) & (lower < z) & (z < upper)
    side = np.zeros_like(z)
    for _ in range(50 * len(z)):
        floor = np.where(side > 0, np.maximum(lower, 0), lower)
        ceiling = np.where(side < 0, np.minimum(upper, 0), upper)
        _descend(hessian, linear + side * kinks, z, free, floor, ceiling)

        slope = hessian @ z + linear
        side_up, side_down = np.where(z >= 0, 1.0, -1.0), np.where(z > 0, 1.0, -1.0)
        gain_up = np.where(~free & (z < upper), -(slope + side_up * kinks), 0)
        gain_down = np.where(~free & (z > lower), slope + side_down * kinks, 0)
        rounding = _TOLERANCE * (np.abs(hessian) @ np.abs(z) + np.abs(linear))
        gain = np.maximum(gain_up, gain_down) - rounding
        best = int(np.argmax(gain))
        if gain[best] <= 0:
            return z
        free[best] = True
        if kinks[best]:
            side[best] = side_up[best] if gain_up[best] > gain_down[best] else side_down[best]
    raise ValueError("the problem is too badly conditioned to solve: raise input_cost")


def _descend(
    hessian: Array, linear: Array, z: Array, free: NDArray[np.bool_], floor: Array, ceiling: Array
) -> None:
    """Move the free variables to their minimum, in place. One that meets a limit stays on it."""
    while free.any():
        moving = np.flatnonzero(free)
        step = np.linalg.solve(hessian[np.ix_(moving, moving)], -(hessian[moving] @ z + linear[moving]))
        limit = np.where(step > 0, ceiling[moving], floor[moving])
        share = np.divide(limit - z[moving], step, out=np.full(len(step), np.inf), where=step != 0)
        first = int(np.argmin(share))
        z[moving] = np.clip(z[moving] + min(share[first], 1.0) * step, floor[moving], ceiling[moving])
        if share[first] > 1:
            return
        z[moving[first]] = limit[first]
        free[moving[first]] = False
