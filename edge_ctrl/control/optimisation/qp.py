"""Projects a step onto the actuators' bounds and the linearised constraints.

    minimise   Σ (x - wanted)² / (2 mobility)  +  Σ max(excess + A x, 0)² / (2 softness)
    such that  lower ≤ x ≤ upper

A is the Jacobian, with a row for each bound. Newton's method runs on the dual, whose variables are the rows'
multipliers. Few are positive and they change little between steps, so one small linear system usually does.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Indices, any_of, clamp
from edge_ctrl.control.constraints import Jacobian


class Projection(NamedTuple):
    jacobian: Jacobian
    excess: Floats
    mobility: Floats
    wanted: Floats
    lower: Floats
    upper: Floats


def project(problem: Projection, multipliers: Floats) -> tuple[Floats, Floats, Floats]:
    """Start from these multipliers. Return x, the new multipliers, and their pull on each actuator.

    x is always within its bounds. If the iterations run out, the next control step carries on from there.
    """
    jacobian, pull, tolerance = problem.jacobian, problem.jacobian.pull(multipliers), tuning.QP_TOLERANCE_PU
    for iteration in range(tuning.QP_ITERATIONS + 1):
        unclipped = problem.wanted - problem.mobility * pull
        x = clamp(unclipped, problem.lower, problem.upper)
        slope = problem.excess + jacobian.effect(x) - jacobian.softness * multipliers
        rows = multipliers.nonzero()[0]
        is_violated = slope > tolerance
        is_violated[rows] = False
        violated = is_violated.nonzero()[0]
        is_settled = not len(violated) and max(map(abs, slope[rows].tolist()), default=0) <= tolerance
        if is_settled or iteration == tuning.QP_ITERATIONS:
            break
        if len(violated):  # Neighbours are violated together and cured together, so only the worst join.
            rows = np.concatenate((rows, _steepest(violated, slope, len(rows) + 2)))
        rows = _steepest(rows, slope, tuning.QP_ROWS)

        old, softness, slope = multipliers[rows], jacobian.softness[rows], slope[rows]
        block = jacobian.rows_of(rows)
        hessian = (block * (problem.mobility * (x == unclipped))).dot(block.T)
        hessian.ravel()[:: len(rows) + 1] += softness
        move = _newton_move(hessian, slope, old)
        push = move.dot(block)
        length = _step_length(problem, unclipped, x, push, float(slope.dot(move)), softness.dot(move * move))
        multipliers = multipliers.copy()
        multipliers[rows] = old + length * move
        pull = pull + length * push
    return x, multipliers, pull


def _steepest(rows: Indices, slope: Floats, most: int) -> Indices:
    return rows if len(rows) <= most else rows[np.argpartition(np.abs(slope[rows]), -most)[-most:]]


def _newton_move(hessian: Floats, slope: Floats, multipliers: Floats) -> Floats:
    """Go towards the top of the local quadratic, dropping each multiplier that reaches zero on the way."""
    if len(multipliers) == 1:
        return np.maximum(slope / hessian.ravel(), -multipliers)
    drive = slope + hessian.dot(multipliers)
    kept, reached = np.arange(len(multipliers)), multipliers
    goal = _solved(hessian, drive)
    drops = 0
    while any_of(falls := goal < 0):
        drops += 1
        way = reached - goal
        share = np.where(falls, reached, 1.0) / np.where(falls, way, 1.0)
        first = min(share.tolist())
        stays = ~falls | (share > first) if drops <= tuning.QP_SINGLE_DROPS else ~falls
        kept, reached = kept[stays], np.maximum(reached - first * way, 0.0)[stays]
        goal = _solved(hessian.take(kept, 0).take(kept, 1), drive[kept])
    move = -multipliers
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
    """Where the dual is highest along a move. Its slope bends where an actuator meets or leaves a bound."""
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
