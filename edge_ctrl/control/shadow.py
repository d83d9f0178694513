"""Closes the loop through the model while nothing is written."""

import numpy as np

from edge_ctrl.control.limits import Limits
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Floats


def as_if_applied(readings: Readings, setpoint: Floats, limits: Limits, model: Floats) -> Readings:
    """The readings that `setpoint` would have led to. `model` is in p.u. per kW."""
    count = limits.inverters
    # An inverter that does not report its power is taken to be at full sun, with no Q.
    actual = np.where(np.isnan(readings.power), limits.span * limits.is_p, readings.power)
    obedient = np.where(np.isnan(setpoint), actual, setpoint)
    obedient[:count] = np.minimum(obedient[:count], actual[:count])
    effect = (obedient - actual) * np.tile(readings.good[:count], 2)
    return readings._replace(
        v_pu=readings.v_pu + model.dot(effect),
        power=readings.power + effect,
        p_available_kw=np.maximum(readings.power[:count], 0.0),
    )
