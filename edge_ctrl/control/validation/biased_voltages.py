"""Finds a voltage that stands further above its neighbours than the feeder can explain.

It may be real, behind another tap or a bad joint, so it is only named, and is still held in the band.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import per_actuator
from edge_ctrl.control.arrays import Floats, Mask, by_blocks
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.belief import deviation
from edge_ctrl.control.optimisation.objective import Situation, Solution


class Bias(NamedTuple):
    looks: float = 0.0
    """Counts up in each look that finds the gap, and down in each that does not."""
    gap_pu: float = 0.0
    cost_kw: float = 0.0


def find_biases(
    now: Cycle, old: dict[int, Bias], values: Floats, given: Situation, solution: Solution, left_out: Mask
) -> dict[int, Bias]:
    """By measurement. Only the voltages that hold the inverters back most, or have done so, are examined."""
    bounds, measurements = now.bounds, now.model.measurements
    if not old and not np.count_nonzero(solution.multipliers):
        return old
    is_high = bounds.is_upper & ~bounds.is_limit & (bounds.measurement >= 0)
    multipliers = np.bincount(bounds.measurement[is_high], solution.multipliers[is_high], len(values))
    v_pu = np.where(left_out, np.nan, measurements.voltages(values))
    response, p, found = given.estimates.response, now.actuators.p, {}
    # The voltages are real, so shadow mode's imagined outputs cannot explain them.
    output = np.where(
        response.is_measured, per_actuator(now.snapshot.p_kw, now.snapshot.q_kvar), response.output
    )
    hardest = int(multipliers.argmax())
    for at in {*old, *([hardest] if multipliers[hardest] else [])}:
        others_pu = np.where(measurements.device == measurements.device[at], np.nan, v_pu)
        looks = old.get(at, Bias()).looks
        # A switch can give a device new neighbours, so it must first be seen to stand above all the others.
        stands_out = looks >= tuning.BIAS_LOOKS or v_pu[at] - np.fmax.reduce(others_pu) > tuning.BIAS_PU / 2
        if not stands_out and looks <= 1:
            continue
        gap_pu, unexplained_pu = _gaps_pu(now, at, v_pu[at] - others_pu, output)
        looks += 1 if stands_out and unexplained_pu > tuning.BIAS_PU else -1
        if looks > 0:
            room_pu = max(now.control.v_max_pu - float(np.fmax.reduce(others_pu)), 0.0)
            curtailed_kw = float(np.maximum(response.rest - response.output, 0.0)[p].sum())
            cost_kw = min(multipliers[at] * min(gap_pu, room_pu), curtailed_kw)
            if at in old:
                # Noise and probes make a multiplier swing widely from one look to the next.
                cost_kw = old[at].cost_kw + tuning.SMOOTHING_PER_LAG * (cost_kw - old[at].cost_kw)
            found[at] = Bias(min(looks, 2 * tuning.BIAS_LOOKS), gap_pu, cost_kw)
    return found


def _gaps_pu(now: Cycle, at: int, above_pu: Floats, output: Floats) -> tuple[float, float]:
    """How far one voltage is above its nearest neighbours, and how much of that no flow can explain."""
    model, actuators = now.model, now.actuators
    if not np.fmax.reduce(above_pu) > tuning.BIAS_PU:
        return 0.0, 0.0
    others = np.flatnonzero(~np.isnan(above_pu))
    own, rows = model.matrix[model.row[at]], model.row[others]
    distance_pu = by_blocks(lambda block: np.abs(own - block).dot(actuators.rating), model.matrix)[rows]
    is_near = distance_pu <= tuning.NEAR_RATIO * distance_pu.min()
    apart = model.gain[at] * (own - model.matrix[rows[is_near]])
    # Our own side's production raises this voltage, and load on the other's side lowers that one.
    explained_pu = np.maximum(apart.dot(output), 0.0)
    explained_pu -= np.minimum(apart, 0.0).dot(tuning.LOAD_SHARE * actuators.rating * actuators.is_p)
    if now.control.learn:
        # Nothing may have shown yet what an inverter that cannot be moved does to its own voltage.
        is_fixed = (actuators.inverter == model.measurements.device[at]) & ~actuators.controllable
        explained_pu += float(np.sum(deviation(model) * np.abs(output) * is_fixed))
    gap_pu = float(above_pu[others[is_near]].min())
    return gap_pu, gap_pu - float(explained_pu.min())
