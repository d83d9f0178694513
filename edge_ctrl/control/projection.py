"""Projects a step onto the inputs' box and the linearised band.

    minimise   Σ (x - wanted)² / (2 mobility)  +  Σ max(excess + A x, 0)² / (2 softness)
    such that  lower ≤ x ≤ upper

A is the sensitivity above its negative: a row for each upper limit, then one for each lower limit.
Newton's method runs on the dual, whose variables are the rows' prices. Few are positive and they change
little from step to step, so one small linear system usually does.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control.limits import clamp
from edge_ctrl.control.signals import Floats, Indices

_TOLERANCE_PU = 1e-5
_MOST_ITERATIONS = 10
# These two bound a step's work where hundreds of voltages bind at once.
_MOST_ROWS = 160
_MOST_SINGLE_DROPS = 12


class Projection(NamedTuple):
    matrix: Floats
    mobility: Floats
    wanted: Floats
    lower: Floats
    upper: Floats
    excess: Floats
    """Per row of A, at x = 0."""
    softness: Floats


def project(problem: Projection, price: Floats) -> tuple[Floats, Floats, Floats]:
    """Start from `price`; return x, the prices, and their pull Aᵀ price on each input.

    x is always in the box. If the iterations run out, the next step carries on from these prices.
    """
    matrix, voltages = problem.matrix, len(problem.matrix)
    pull = (price[:voltages] - price[voltages:]).dot(matrix)
    for iteration in range(_MOST_ITERATIONS + 1):
        unclipped = problem.wanted - problem.mobility * pull
        x = clamp(unclipped, problem.lower, problem.upper)
        shift = matrix.dot(x)
        slope = problem.excess + np.concatenate((shift, -shift)) - problem.softness * price
        rows = price.nonzero()[0]
        is_violated = slope > _TOLERANCE_PU
        is_violated[rows] = False
        violated = is_violated.nonzero()[0]
        is_unsettled = len(violated) or any(abs(each) > _TOLERANCE_PU for each in slope[rows].tolist())
        if iteration == _MOST_ITERATIONS or not is_unsettled:
            break
        rows = _with_worst(rows, violated, slope)

        block = matrix.take(rows, axis=0, mode="wrap")
        if np.count_nonzero(is_lower := rows >= voltages):
            block[is_lower] *= -1.0
        old, softness, slope = price[rows], problem.softness[rows], slope[rows]
        hessian = (block * (problem.mobility * (x == unclipped))).dot(block.T)
        hessian.ravel()[:: len(rows) + 1] += softness
        move = _newton_move(hessian, slope, old)
        push = move.dot(block)
        length = _step_length(problem, unclipped, x, push, float(slope.dot(move)), softness.dot(move * move))
        price = price.copy()
        price[rows] = old + length * move
        pull = pull + length * push
    return x, price, pull


def _with_worst(rows: Indices, violated: Indices, slope: Floats) -> Indices:
    """Neighbours are violated together and cured together, so only the worst join at first."""
    if len(violated):
        rows = np.concatenate((rows, _steepest(violated, slope, len(rows) + 2)))
    return _steepest(rows, slope, _MOST_ROWS)


def _steepest(rows: Indices, slope: Floats, most: int) -> Indices:
    return rows if len(rows) <= most else rows[np.argpartition(np.abs(slope[rows]), -most)[-most:]]


def _newton_move(hessian: Floats, slope: Floats, price: Floats) -> Floats:
    """Go towards the top of the local quadratic, dropping each price that reaches zero on the way."""
    if len(price) == 1:
        return np.maximum(slope / hessian.ravel(), -price)
    drive = slope + hessian.dot(price)
    kept, reached = np.arange(len(price)), price
    goal = _solved(hessian, drive)
    drops = 0
    while np.count_nonzero(falls := goal < 0):
        drops += 1
        way = reached - goal
        share = np.where(falls, reached, 1.0) / np.where(falls, way, 1.0)
        first = min(share.tolist())
        stays = ~falls | (share > first) if drops <= _MOST_SINGLE_DROPS else ~falls
        kept, reached = kept[stays], np.maximum(reached - first * way, 0.0)[stays]
        goal = _solved(hessian.take(kept, 0).take(kept, 1), drive[kept])
    move = -price
    move[kept] += goal
    return move


def _solved(hessian: Floats, drive: Floats) -> Floats:
    """Most systems have one or two rows, and then numpy's solver takes longer to call than to run."""
    if len(drive) == 1:
        return drive / hessian.ravel()
    if len(drive) == 2:
        (top, shared), (_, bottom) = hessian.tolist()
        first, second = drive.tolist()
        if (determinant := top * bottom - shared * shared) > 0:
            numerators = bottom * first - shared * second, top * second - shared * first
            return np.array([each / determinant for each in numerators])
    return np.asarray(np.linalg.solve(hessian, drive), dtype=float)


def _step_length(
    problem: Projection, unclipped: Floats, x: Floats, push: Floats, rise: float, stiffness: float
) -> float:
    """Where the dual is highest along a move. Its slope bends wherever an input meets or leaves a bound."""
    speed = problem.mobility * push
    x_after = clamp(unclipped - speed, problem.lower, problem.upper)
    if rise + push.dot(x_after - x) - stiffness >= -1e-6 * abs(rise):
        return 1.0
    moves = (x_after != x).nonzero()[0]
    speed, unclipped = speed[moves], unclipped[moves]
    times = np.concatenate(((unclipped - x[moves]) / speed, (unclipped - x_after[moves]) / speed, (0.0, 1.0)))
    bend = push[moves] * speed
    order = times.argsort()
    times, curvature = times[order], np.concatenate((bend, -bend, (0.0, 0.0)))[order].cumsum()
    fall = np.concatenate(((0.0,), (np.maximum(curvature[:-1], 0.0) * (times[1:] - times[:-1])).cumsum()))
    return min(max(float(np.interp(rise, fall + stiffness * times, times)), 0.0), 1.0)
