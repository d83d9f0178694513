"""Turns a bound on the model's error into a regulariser, by the paper's Theorem 1.

The input u is in MW and Mvar. What is measured now stands in for the optimum that the theorem speaks of.
"""

import math

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.model import KW_PER_MW
from edge_ctrl.control.optimisation.gains import Gains
from edge_ctrl.control.paper.regularizers import lasso_regularizer, ridge_regularizer


def reference_regularizer(gains: Gains, actuators: Actuators, u: Floats, errors_pu: Floats) -> Floats:
    residual = math.sqrt(u.dot(gains.input_cost * u) + gains.voltage_weight * errors_pu.dot(errors_pu))
    return gains.regularizer + _by_theorem(gains, actuators, u, math.sqrt(gains.voltage_weight) * residual)


def band_regularizer(
    gains: Gains, actuators: Actuators, u: Floats, multipliers: Floats, pull: Floats
) -> Floats:
    """The band is a penalty λ‖e‖² with multipliers 2λe, in MW per p.u., so λ‖e‖ is half their norm."""
    added = _by_theorem(gains, actuators, u, math.sqrt(multipliers.dot(multipliers)) / 2)
    slope = np.maximum(2 * np.abs(u), 1e-12) if gains.is_ridge else 1.0
    return gains.regularizer + np.minimum(added, (1 - tuning.LEAST_TRUST) * np.abs(pull) / slope)


def _by_theorem(gains: Gains, actuators: Actuators, u: Floats, residual: float) -> Floats:
    if gains.radii is None:
        return np.zeros_like(u)
    if not gains.is_ridge:
        return lasso_regularizer(gains.radii, residual)
    floor = tuning.SMALLEST_INPUT_SHARE * math.sqrt(actuators.rating.dot(actuators.rating)) / KW_PER_MW
    radius, size = math.sqrt(gains.radii.dot(gains.radii)), max(math.sqrt(u.dot(u)), floor)
    # A larger one would throw u past zero in one step.
    return np.minimum(ridge_regularizer(radius, residual, size), 0.5 / gains.step_size)
