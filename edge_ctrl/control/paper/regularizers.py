"""Theorem 1: the regulariser that answers to an uncertainty radius.

The radii bound λ^½ Q^½ ΔH. `residual_norm` is ‖M u* + ε‖, the square root of the model's cost Φ at the
robust optimum u*. Where it is zero both regularisers are zero: the paper gives positive ones there,
which would move the optimum away from u*.
"""

import math

from edge_ctrl.control.paper._arrays import Array

__all__ = ["lasso_regularizer", "ridge_regularizer"]


def ridge_regularizer(radius: float, residual_norm: float, input_norm: float) -> float:
    """ρ = ϱ ‖M u* + ε‖ / ‖u*‖, for a bound ϱ on the Frobenius norm. No finite ρ gives u* = 0."""
    pull = radius * residual_norm
    if pull == 0.0:
        return 0.0
    return pull / input_norm if input_norm else math.inf


def lasso_regularizer(radii: Array, residual_norm: float) -> Array:
    """ρ = 2 ‖M u* + ε‖ ϱ, for a bound ϱ_j on the length of each column."""
    return 2.0 * residual_norm * radii
