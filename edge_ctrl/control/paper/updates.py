"""The paper's objective, and its three updates.

Each update takes the input u and the gradient at the measured output, and returns the next input.
They run every cycle, so they check nothing; `Objective` checks its arguments once.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from edge_ctrl.control.paper import _arrays
from edge_ctrl.control.paper._arrays import Array

__all__ = ["Objective", "lasso_update", "ridge_update", "standard_update"]


class Objective:
    """Φ(u, y) = ‖u‖²_R + λ ‖y - r‖²_Q + limit_weight ‖y - clip(y, output_min, output_max)‖².

    `sensitivity` is the estimate Ĥ of dy/du, outputs by inputs. `input_cost` is R and `output_cost`
    is Q: each a number, a diagonal or a full positive semidefinite matrix. `output_weight` is λ.
    """

    def __init__(
        self,
        sensitivity: ArrayLike,
        *,
        input_cost: ArrayLike = 1.0,
        output_cost: ArrayLike = 1.0,
        output_weight: float = 1.0,
        output_min: ArrayLike = -math.inf,
        output_max: ArrayLike = math.inf,
        limit_weight: float = 0.0,
    ) -> None:
        self.sensitivity = _arrays.matrix("sensitivity", sensitivity)
        outputs, inputs = self.sensitivity.shape
        self.input_cost = _arrays.weight("input_cost", input_cost, inputs)
        self.output_cost = _arrays.weight("output_cost", output_cost, outputs)
        self.output_weight = _arrays.amount("output_weight", output_weight)
        self.limit_weight = _arrays.amount("limit_weight", limit_weight)
        self.output_min, self.output_max = _arrays.box(
            "output_min and output_max", output_min, output_max, outputs
        )
        if not self.limit_weight and np.isfinite([self.output_min, self.output_max]).any():
            raise ValueError("output_min and output_max have no effect without a positive limit_weight")

    def cost(self, u: Array, y: Array, reference: Array | float = 0.0) -> float:
        error, excess = y - reference, self._beyond_limits(y)
        return float(
            u @ _arrays.weigh(self.input_cost, u)
            + self.output_weight * (error @ _arrays.weigh(self.output_cost, error))
            + self.limit_weight * (excess @ excess)
        )

    def gradient(self, u: Array, y: Array, reference: Array | float = 0.0) -> Array:
        """dΦ/du, with the measured `y` in place of a prediction and Ĥ in place of dy/du."""
        pull = self.output_weight * _arrays.weigh(self.output_cost, y - reference)
        if self.limit_weight:
            pull = pull + self.limit_weight * self._beyond_limits(y)
        return 2.0 * (_arrays.weigh(self.input_cost, u) + pull @ self.sensitivity)

    def _curvature(self) -> tuple[Array, Array]:
        """Without the output limits: the gradient's slope in y, and its slope in u when y = Ĥ u + d."""
        outputs, inputs = self.sensitivity.shape
        feedback = 2 * self.output_weight * self.sensitivity.T @ _arrays.in_full(self.output_cost, outputs)
        return feedback, 2 * _arrays.in_full(self.input_cost, inputs) + feedback @ self.sensitivity

    def _beyond_limits(self, y: Array) -> Array:
        return y - _project(y, self.output_min, self.output_max)


def standard_update(
    u: Array,
    gradient: Array,
    step_size: Array | float,
    *,
    lower: Array | float = -math.inf,
    upper: Array | float = math.inf,
) -> Array:
    """project(u - η g). The step size η may differ from input to input."""
    return _project(u - step_size * gradient, lower, upper)


def ridge_update(
    u: Array,
    gradient: Array,
    step_size: Array | float,
    regularizer: Array | float,
    *,
    lower: Array | float = -math.inf,
    upper: Array | float = math.inf,
) -> Array:
    """project(u - η (g + 2 ρ u)), which descends Φ + ρ ‖u‖²."""
    return _project(u - step_size * (gradient + 2.0 * regularizer * u), lower, upper)


def lasso_update(
    u: Array,
    gradient: Array,
    step_size: Array | float,
    regularizer: Array | float,
    *,
    lower: Array | float = -math.inf,
    upper: Array | float = math.inf,
) -> Array:
    """project(shrink(u - η g, η ρ)), the exact proximal step for Φ + ρᵀ|u| on a box."""
    descended = u - step_size * gradient
    threshold = step_size * regularizer
    return _project(descended - _project(descended, -threshold, threshold), lower, upper)


def _project(values: Array, lower: Array | float, upper: Array | float) -> Array:
    # Several times quicker than np.clip on short vectors.
    return np.minimum(np.maximum(values, lower), upper)
