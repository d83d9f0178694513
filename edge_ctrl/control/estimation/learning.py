"""Once a lag, looks at how the voltages have answered the outputs, and corrects the model's size.

A change of load does not pass for an error of the model, because the controller's answer comes after it.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, any_of, clamp
from edge_ctrl.control.constraints import Bounds, Jacobian
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.oscillation import Correlation, Damping, damp
from edge_ctrl.control.model import Model
from edge_ctrl.control.optimisation.objective import Situation


class Learned(NamedTuple):
    model: Model
    jacobian: Jacobian
    fit: Correlation
    damping: Damping
    looked_at_s: float
    v_pu: Floats
    """Per measurement, at the last look."""
    change: Floats
    """Per actuator: how far its output has moved since that look."""
    own_change: Floats
    """The part of that change which the controller caused."""


def nothing_learned(model: Model, bounds: Bounds) -> Learned:
    still, zeros = np.zeros(model.matrix.shape[1]), np.zeros(len(model.row))
    fit, jacobian = Correlation(zeros, zeros, zeros), bounds.linearise(model)
    return Learned(model, jacobian, fit, Damping(fit, zeros, zeros), 0.0, zeros + np.nan, still, still)


def learn(now: Cycle, old: Learned, given: Situation, bound_at_s: Floats) -> Learned:
    look_s = now.lag_s * given.estimates.slowdown
    change, own = old.change + given.estimates.response.change, old.own_change + _own_change(now, given)
    if not now.has_passed(look_s, old.looked_at_s):
        return old._replace(model=now.model, jacobian=now.jacobian, change=change, own_change=own)
    v_pu = now.model.measurements.voltages(given.readings.values)
    moves_pu = np.array((v_pu - old.v_pu, now.model.effect(change), now.model.effect(own)))
    move_pu, modelled_pu, own_pu = np.where(np.isnan(moves_pu[0]), 0.0, moves_pu)
    fit = old.fit.extended(move_pu, modelled_pu)
    model = _rescaled(now.model, fit)
    jacobian = now.jacobian if model is now.model else now.bounds.linearise(model)
    binds = now.bounds.by_measurement(bound_at_s > now.clock_s - tuning.BINDS_FOR_LOOKS * look_s)
    damping = damp(old.damping, move_pu, own_pu, model.gain, binds)
    return Learned(model, jacobian, fit, damping, now.clock_s, v_pu, 0.0 * change, 0.0 * change)


def _rescaled(model: Model, fit: Correlation) -> Model:
    """Each gain goes half way to its least-squares fit, and less far on the evidence of small moves."""
    is_telling = fit.is_close() & (fit.measured > tuning.TELLING_PU**2)
    if not any_of(is_telling):
        return model
    misfit = (fit.both - model.gain * fit.predicted) / (fit.predicted + (tuning.TELLING_PU / model.gain) ** 2)
    return model._replace(gain=clamp(model.gain + 0.5 * is_telling * misfit, *tuning.GAIN_RANGE))


def _own_change(now: Cycle, given: Situation) -> Floats:
    """The part of the outputs' last change that was the controller's doing, and not the sun's."""
    commands, response = given.commands, given.estimates.response
    # Soon after a limit is lifted, a rise may be a slow inverter's late answer.
    is_late = commands.needed_at_s > now.clock_s - tuning.LATE_ANSWER_LAGS * now.lag_s
    natural = response.change * (response.uncurtailed | np.isnan(commands.target))
    np.minimum(natural, 0.0, out=natural, where=is_late)
    if now.control.objective == "reference":
        # This objective moves a limit along with the available power that the inverter reports.
        p, sun_kw = now.actuators.p, given.estimates.rest_change[now.actuators.p]
        np.copyto(natural[p], sun_kw, where=~np.isnan(given.readings.p_available_kw + sun_kw))
    return response.change - natural
