"""Brings every estimate up to date with a step's readings."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.constraints import Bounds, Jacobian
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.learning import Correlation, rescaled
from edge_ctrl.control.estimation.margin import Effort
from edge_ctrl.control.estimation.oscillation import Damping, damp
from edge_ctrl.control.estimation.predictor import Prediction, initial_prediction, predict
from edge_ctrl.control.estimation.setpoint_response import SetpointResponse, follow, initial_response
from edge_ctrl.control.model import Model
from edge_ctrl.control.setpoints.bumpless_transfer import Commands
from edge_ctrl.control.validation.bad_data import Readings


class Look(NamedTuple):
    """Once a lag, the controller looks at how the voltages have answered the outputs."""

    at_s: float
    v_pu: Floats
    change: Floats
    """Per actuator: how far its output has moved since the last look."""
    own_change: Floats
    """The part of that change which the controller caused."""


class Estimates(NamedTuple):
    model: Model
    jacobian: Jacobian
    response: SetpointResponse
    rest_change: Floats
    """Per actuator: how far its rest point has moved in this step. NaN in the first."""
    look: Look
    fit: Correlation
    damping: Damping
    prediction: Prediction
    slowdown: float = 1.0
    """The controller takes the lag to be this many times the configured one."""


def initial_estimates(model: Model, bounds: Bounds, clock_s: float) -> Estimates:
    still, zeros = np.zeros(model.matrix.shape[1]), np.zeros(len(model.row))
    response, fit = initial_response(len(still), clock_s), Correlation(zeros, zeros, zeros)
    look, damping = Look(0.0, zeros + np.nan, still, still), Damping(fit, zeros, zeros)
    prediction = initial_prediction(len(bounds.subject), len(still))
    return Estimates(model, bounds.linearise(model), response, still, look, fit, damping, prediction)


def estimate(
    now: Cycle, old: Estimates, readings: Readings, commands: Commands, bound_at_s: Floats, effort: Effort
) -> Estimates:
    """`bound_at_s` is when each bound last held the actuators back, and `effort` what that took."""
    model, jacobian, look, fit, damping = old.model, old.jacobian, old.look, old.fit, old.damping
    slowdown = damping.slowdown * _slowness(now, readings, commands, bound_at_s, old.slowdown)
    response = follow(now, old.response, readings, commands, slowdown)
    rest_change = response.rest - old.response.rest
    own_change = _own_change(now, readings, commands, response, rest_change)
    look = Look(look.at_s, look.v_pu, look.change + response.change, look.own_change + own_change)
    if now.has_passed(now.lag_s * slowdown, look.at_s):
        v_pu = model.measurements.voltages(readings.values)
        moves_pu = np.array((v_pu - look.v_pu, model.effect(look.change), model.effect(look.own_change)))
        move_pu, modelled_pu, own_pu = np.where(np.isnan(moves_pu[0]), 0.0, moves_pu)
        fit = fit.extended(move_pu, modelled_pu)
        if (model := rescaled(model, fit)) is not old.model:
            jacobian = now.bounds.linearise(model)
        damping = damp(damping, move_pu, own_pu, model.gain)
        look = Look(now.clock_s, v_pu, 0.0 * look.change, 0.0 * look.change)
    prediction = predict(now, old.prediction, readings, response, jacobian, slowdown, effort)
    return Estimates(model, jacobian, response, rest_change, look, fit, damping, prediction, slowdown)


def _slowness(now: Cycle, readings: Readings, commands: Commands, bound_at_s: Floats, before: float) -> float:
    """A setpoint shows only in a device's next report, so the loop waits for the slowest device in it.

    A device is in the loop while it answers and has a setpoint, or has lately been at a bound.
    """
    if (interval_s := now.snapshot.interval_s) is None:
        return 1.0
    device, inverter = now.snapshot.measurements.device, now.actuators.inverter
    subjects = now.bounds.subject[bound_at_s > now.clock_s - tuning.RELEASE_AFTER_LAGS * now.lag_s * before]
    is_commanded = ~np.isnan(commands.setpoint) & readings.good[inverter]
    devices = np.concatenate((device[subjects[subjects < len(device)]], inverter[is_commanded]))
    return max(tuning.LAG_IN_INTERVALS * float(interval_s[devices].max(initial=0.0)) / now.lag_s, 1.0)


def _own_change(
    now: Cycle, readings: Readings, commands: Commands, response: SetpointResponse, rest_change: Floats
) -> Floats:
    """The part of the outputs' last change that was the controller's doing, and not the sun's."""
    # Soon after a limit is lifted, a rise may be a slow inverter's late answer.
    is_late = commands.needed_at_s > now.clock_s - tuning.LATE_ANSWER_LAGS * now.lag_s
    natural = response.change * (response.uncurtailed | np.isnan(commands.target))
    np.minimum(natural, 0.0, out=natural, where=is_late)
    if now.control.objective == "reference":
        # This objective moves a limit along with the available power that the inverter reports.
        p = now.actuators.p
        np.copyto(natural[p], rest_change[p], where=~np.isnan(readings.p_available_kw + rest_change[p]))
    return response.change - natural
