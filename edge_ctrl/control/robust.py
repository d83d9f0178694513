"""Turns a bound on the sensitivity's error into a regulariser, by the paper's Theorem 1.

Inputs are in MW and Mvar. What is measured now stands in for the optimum that the theorem speaks of.
"""

import math

import numpy as np

from edge_ctrl.control.gains import KW_PER_MW, Gains
from edge_ctrl.control.limits import Limits
from edge_ctrl.control.paper.regularizers import lasso_regularizer, ridge_regularizer
from edge_ctrl.control.signals import Floats

_SMALLEST_INPUT_SHARE = 0.01
# However uncertain the model, the band keeps this share of its pull.
_LEAST_TRUST = 0.25


def reference_regularizer(
    method: str, gains: Gains, radii: Floats, limits: Limits, u: Floats, error_pu: Floats
) -> Floats:
    residual = math.sqrt(u.dot(gains.input_cost * u) + gains.voltage_weight * error_pu.dot(error_pu))
    return _by_theorem(method, gains, math.sqrt(gains.voltage_weight) * radii, limits, u, residual)


def band_regularizer(
    method: str, gains: Gains, radii: Floats, limits: Limits, u: Floats, price: Floats, pull: Floats
) -> Floats:
    """The band is a penalty λ‖e‖² with prices 2λe, so λ^½ times its residual is half their norm.

    `price` is in MW per p.u., and `pull` is what it makes each input worth.
    """
    regularizer = _by_theorem(method, gains, radii, limits, u, math.sqrt(price.dot(price)) / 2)
    most = (1 - _LEAST_TRUST) * np.abs(pull)
    return np.minimum(regularizer, most if method == "lasso" else most / np.maximum(2 * np.abs(u), 1e-12))


def _by_theorem(
    method: str, gains: Gains, radii: Floats, limits: Limits, u: Floats, residual: float
) -> Floats:
    if method == "lasso":
        return lasso_regularizer(radii, residual)
    floor = _SMALLEST_INPUT_SHARE * math.sqrt(limits.span.dot(limits.span)) / KW_PER_MW
    size = max(math.sqrt(u.dot(u)), floor)
    # Any more would throw u past zero in one step.
    return np.minimum(ridge_regularizer(math.sqrt(radii.dot(radii)), residual, size), 0.5 / gains.step_size)
