"""Predicts how far each bound will be exceeded once the setpoints on their way have taken effect.

Measured changes of P and Q enter the estimate at once, through the model. Everything else, such as load
and noise, enters through a filter, whose speed is the gain of the control loop.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, any_of
from edge_ctrl.control.constraints import Jacobian
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.margin import Effort, Margin, initial_margin, learn_margin
from edge_ctrl.control.estimation.setpoint_response import SetpointResponse
from edge_ctrl.control.validation.bad_data import Readings

UNKNOWN_PU = -1e3
"""The outlook of a bound that has no estimate. It is so far inside that the bound cannot bind."""


class Prediction(NamedTuple):
    """Per bound."""

    outlook_pu: Floats
    """The excess beyond the margin that will remain if the targets stay as they are."""
    excess_pu: Floats
    """The estimate of the present excess. NaN is unknown."""
    smoothed_pu: Floats
    """The same from the readings alone, without the model."""
    margin: Margin


def initial_prediction(bounds: int, actuators: int) -> Prediction:
    unknown = np.full(bounds, np.nan)
    return Prediction(unknown, unknown, unknown, initial_margin(bounds, actuators))


def predict(
    now: Cycle,
    old: Prediction,
    readings: Readings,
    response: SetpointResponse,
    jacobian: Jacobian,
    slowdown: float,
    effort: Effort,
) -> Prediction:
    measured = now.bounds.excess_pu(readings.values, now.snapshot.resolution, response.output)
    modelled, share = old.excess_pu + jacobian.effect(response.change), now.correction
    excess = modelled + share / slowdown * (measured - modelled)
    smoothed = old.smoothed_pu + share * (measured - old.smoothed_pu)
    if any_of(np.isnan(smoothed)):
        # A bound is left out while it has no reading, and starts afresh from the next one.
        excess = np.where(np.isnan(excess), measured, excess)
        smoothed = np.where(np.isnan(smoothed), measured, smoothed)

    margin = learn_margin(now, old.margin, smoothed, response, jacobian, effort)
    noise_pu = tuning.NOISE_IN_MARGINS * margin.steady_pu
    # The filter may be slow to believe an excess, but it must not go on seeing room that has gone.
    excess = np.fmax(excess, np.minimum(measured - noise_pu, -margin.total_pu))
    # If a leap of power does not show in the reading, the power was misread or the model overrates it.
    excess = np.fmin(excess, measured + (noise_pu + tuning.MOST_BEYOND_READING_PU))
    outlook = np.fmax(excess + margin.total_pu + jacobian.effect(response.in_flight), UNKNOWN_PU)
    return Prediction(outlook, excess, smoothed, margin)
