"""Closes the loop through the model while nothing is written."""

import numpy as np

from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.model import Model
from edge_ctrl.control.validation.bad_data import Readings


def as_if_applied(readings: Readings, setpoint: Floats, actuators: Actuators, model: Model) -> Readings:
    """The readings that these setpoints would have led to."""
    # An inverter that does not report its output is taken to be in full sun, with no Q.
    actual = np.where(np.isnan(readings.output), actuators.rating * actuators.is_p, readings.output)
    obedient = np.where(actuators.is_p | np.isnan(setpoint), np.fmin(setpoint, actual), setpoint)
    change = (obedient - actual) * readings.good[actuators.inverter]
    return readings._replace(
        values=readings.values + model.effect(change),
        output=readings.output + change,
        p_available_kw=np.maximum(readings.output[actuators.p], 0.0),
    )
