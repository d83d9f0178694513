"""Slows the moves that may do harm while the inverters' phases are not known.

On a four-wire street, power on one phase moves the other two, and may move them either way. The one sure
effect of an inverter is that on its own voltage, so it may move at once as far as that voltage needs.
Any further move rests on the model, and goes only as fast as the model is sure.
"""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Range
from edge_ctrl.control.arrays import Floats, Mask, all_of, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.belief import deviation
from edge_ctrl.control.optimisation.objective import Situation, Solution


def careful_moves(now: Cycle, old: Solution, given: Situation) -> Range | None:
    """Per actuator: how far down and up this step may move it."""
    model, bounds, prediction = now.model, now.bounds, given.estimates.prediction
    spans = model.measurements.spans_all_phases[now.actuators.inverter]
    # A limit at a meter comes before the band, and cannot wait.
    if all_of(spans) or any_of((np.maximum(old.multipliers, prediction.outlook_pu) > 0) & bounds.is_limit):
        return None
    room_pu = max(-float(np.fmax.reduce(prediction.smoothed_pu[~bounds.is_limit], initial=-1.0)), 0.0)
    risk_pu = (tuning.MOVE_RISK_PU_PER_LAG + tuning.RISK_SHARE * room_pu) * now.lags
    pace = np.where(spans, np.inf, risk_pu / np.maximum(deviation(model), 1e-12))
    is_broken = (prediction.outlook_pu > 0) & ~bounds.is_limit
    down = _own_need(now, given, is_broken & bounds.is_upper)
    up = _own_need(now, given, is_broken & ~bounds.is_upper)
    return -(pace + down), pace + up


def _own_need(now: Cycle, given: Situation, is_broken: Mask) -> Floats:
    """Per actuator: the move that mends these bounds on its own voltage, if its P and Q each do half."""
    model, inverter = now.model, now.actuators.inverter
    if not any_of(is_broken):
        return np.zeros(len(inverter))
    excess_pu = np.zeros(len(model.row))
    outlook_pu = given.estimates.prediction.outlook_pu
    np.maximum.at(excess_pu, now.bounds.measurement[is_broken], outlook_pu[is_broken])
    # Going below a voltage that no inverter of its own can mend would not lower the worst, and may raise it.
    is_steered = np.isin(model.measurements.device, inverter[given.roles.steered & now.actuators.is_p])
    excess_pu = np.maximum(excess_pu - excess_pu[~is_steered].max(initial=0.0), 0.0)
    own = model.measurements.first[inverter]
    pu_per_kw = model.gain[own] * model.matrix[model.row[own], inverter]
    need: Floats = excess_pu[own] / np.maximum(2 * pu_per_kw, 1e-12)
    return need
