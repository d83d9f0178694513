"""Brings every estimate up to date with a step's readings."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.margin import Effort
from edge_ctrl.control.estimation.predictor import Prediction, initial_prediction, predict
from edge_ctrl.control.estimation.setpoint_response import SetpointResponse, follow, initial_response
from edge_ctrl.control.estimation.sliding_mean import SlidingMean
from edge_ctrl.control.setpoints.bumpless_transfer import Commands
from edge_ctrl.control.validation.bad_data import Readings


class Estimates(NamedTuple):
    response: SetpointResponse
    rest_change: Floats
    """Per actuator: how far its rest point has moved in this step. NaN in the first."""
    prediction: Prediction
    slowdown: float = 1.0
    """The controller takes the lag to be this many times the configured one."""


def initial_estimates(actuators: int, bounds: int, clock_s: float, window: SlidingMean | None) -> Estimates:
    response = initial_response(actuators, clock_s)
    return Estimates(response, response.change, initial_prediction(bounds, actuators, window))


def estimate(
    now: Cycle, old: Estimates, readings: Readings, commands: Commands, bound_at_s: Floats, effort: Effort
) -> Estimates:
    """`bound_at_s` is when each bound last held the actuators back, and `effort` what that took."""
    slowdown = now.ringing_slowdown * _slowness(now, readings, commands, bound_at_s, old.slowdown)
    response = follow(now, old.response, readings, commands, slowdown)
    prediction = predict(now, old.prediction, readings, response, slowdown, effort)
    return Estimates(response, response.rest - old.response.rest, prediction, slowdown)


def _slowness(now: Cycle, readings: Readings, commands: Commands, bound_at_s: Floats, before: float) -> float:
    """A setpoint shows only in a device's next report, so the loop waits for the slowest device in it.

    A device is in the loop while it answers and has a setpoint, or has lately been at a bound.
    """
    if (interval_s := now.snapshot.interval_s) is None:
        return 1.0
    is_recent = bound_at_s > now.clock_s - tuning.RELEASE_AFTER_LAGS * now.lag_s * before
    in_loop = np.logical_or.reduceat(now.bounds.by_measurement(is_recent), now.snapshot.measurements.first)
    inverters = now.actuators.inverters
    in_loop[inverters] |= now.actuators.either(~np.isnan(commands.setpoint)) & readings.good[inverters]
    return max(tuning.LAG_IN_INTERVALS * float(interval_s[in_loop].max(initial=0.0)) / now.lag_s, 1.0)
