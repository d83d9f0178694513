"""Where the updates are heading: the model's optimum, and Theorem 1's robust optima.

These are solved offline, for the steady state y = Ĥ u + d with a known disturbance d.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from edge_ctrl.control.paper import _arrays, _quadratic
from edge_ctrl.control.paper._arrays import Array
from edge_ctrl.control.paper.regularizers import lasso_regularizer, ridge_regularizer
from edge_ctrl.control.paper.updates import Objective

__all__ = ["RobustOptimum", "optimum", "robust_lasso", "robust_ridge"]

Regularizer = TypeVar("Regularizer", float, Array)

# Theorem 1's equation is solved over this many decades either side of its natural scale.
_DECADES = 9.0
_BISECTIONS = 44


@dataclass(frozen=True, eq=False)
class RobustOptimum(Generic[Regularizer]):
    u: Array
    """The input that minimises `cost_bound`."""
    regularizer: Regularizer
    """With this regulariser, the update's own optimum is `u`."""
    cost_bound: float
    """The paper's worst case at `u`: (‖M u + ε‖ + radius ‖u‖)², or with radiiᵀ|u| for lasso."""
    worst_cost: float
    """The exact worst cost at `u`. It is below the bound when R ≠ 0, as no error in Ĥ touches R."""


def optimum(
    objective: Objective,
    disturbance: ArrayLike,
    reference: ArrayLike = 0.0,
    *,
    ridge: float = 0.0,
    lasso: ArrayLike = 0.0,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
) -> Array:
    """The input within `lower` and `upper` that minimises Φ + ridge ‖u‖² + lassoᵀ|u|."""
    problem = _Problem(objective, disturbance, reference, lower, upper)
    return problem.solve(_arrays.amount("ridge", ridge), _arrays.amounts("lasso", lasso, problem.inputs))


def robust_ridge(
    objective: Objective,
    disturbance: ArrayLike,
    reference: ArrayLike = 0.0,
    *,
    radius: float,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
) -> RobustOptimum[float]:
    """Theorem 1 for ‖λ^½ Q^½ ΔH‖_F ≤ radius. The regulariser is infinite if doing nothing is best."""
    problem = _robust_problem(objective, disturbance, reference, lower, upper)
    radius = _arrays.amount("radius", radius)

    def asked_for(ridge: float) -> float:
        u = problem.solve(ridge=ridge)
        return ridge_regularizer(radius, problem.residual_norm(u), _arrays.norm(u))

    scale = radius * (radius + math.sqrt(np.trace(problem.hessian)))
    ridge = _fixed_point(asked_for, scale)
    u = problem.least_input if math.isinf(ridge) else problem.solve(ridge=ridge)
    return RobustOptimum(u, ridge, *problem.worst_case(u, radius * _arrays.norm(u)))


def robust_lasso(
    objective: Objective,
    disturbance: ArrayLike,
    reference: ArrayLike = 0.0,
    *,
    radii: ArrayLike,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
) -> RobustOptimum[Array]:
    """Theorem 1 for a bound radii[j] on the length of column j of λ^½ Q^½ ΔH."""
    problem = _robust_problem(objective, disturbance, reference, lower, upper)
    column_radii = _arrays.amounts("radii", radii, problem.inputs)

    def solve(residual_norm: float) -> Array:
        return problem.solve(lasso=lasso_regularizer(column_radii, residual_norm))

    scale = problem.residual_norm(problem.least_input)
    residual_norm = _fixed_point(lambda guess: problem.residual_norm(solve(guess)), scale)
    u = solve(residual_norm)
    lasso = lasso_regularizer(column_radii, residual_norm)
    return RobustOptimum(u, lasso, *problem.worst_case(u, float(column_radii @ np.abs(u))))


class _Problem:
    """Φ at the model's steady state, as ½ uᵀ hessian u + linearᵀ u, and the penalty on the outputs."""

    def __init__(
        self,
        objective: Objective,
        disturbance: ArrayLike,
        reference: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
    ) -> None:
        self.objective = objective
        outputs, self.inputs = objective.sensitivity.shape
        self.disturbance = _arrays.vector("disturbance", disturbance, outputs)
        self.reference = _arrays.vector("reference", reference, outputs)
        self.lower, self.upper = _arrays.box("lower and upper", lower, upper, self.inputs)
        self.least_input = np.clip(np.zeros(self.inputs), self.lower, self.upper)
        feedback, self.hessian = objective._curvature()
        self.linear = feedback @ (self.disturbance - self.reference)

    def solve(self, ridge: float = 0.0, lasso: Array | float = 0.0) -> Array:
        hessian = self.hessian + 2 * ridge * np.eye(self.inputs)
        kinks = np.broadcast_to(lasso, self.inputs)
        objective = self.objective
        if not objective.limit_weight:
            return _quadratic.minimise(hessian, self.linear, kinks, self.lower, self.upper)
        # The penalty is the least ‖Ĥ u + d - s‖² for any s within the limits, so s joins the variables.
        outputs = len(self.disturbance)
        excess = np.hstack([objective.sensitivity, -np.eye(outputs)])
        return _quadratic.minimise(
            np.pad(hessian, (0, outputs)) + 2 * objective.limit_weight * excess.T @ excess,
            np.pad(self.linear, (0, outputs)) + 2 * objective.limit_weight * excess.T @ self.disturbance,
            np.pad(kinks, (0, outputs)),
            np.concatenate([self.lower, objective.output_min]),
            np.concatenate([self.upper, objective.output_max]),
        )[: self.inputs]

    def residual_norm(self, u: Array) -> float:
        """‖M u + ε‖"""
        y = self.objective.sensitivity @ u + self.disturbance
        return math.sqrt(max(self.objective.cost(u, y, self.reference), 0.0))

    def worst_case(self, u: Array, reach: float) -> tuple[float, float]:
        """The bound and the exact worst cost, when ‖λ^½ Q^½ ΔH u‖ can be as large as `reach`."""
        residual_norm = self.residual_norm(u)
        input_cost = float(u @ _arrays.weigh(self.objective.input_cost, u))
        output_norm = math.sqrt(max(residual_norm**2 - input_cost, 0.0))
        return (residual_norm + reach) ** 2, input_cost + (output_norm + reach) ** 2


def _robust_problem(
    objective: Objective, disturbance: ArrayLike, reference: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> _Problem:
    if objective.limit_weight:
        raise ValueError("Theorem 1 does not cover output limits: give an objective without limit_weight")
    return _Problem(objective, disturbance, reference, lower, upper)


def _fixed_point(function: Callable[[float], float], scale: float) -> float:
    """The x with function(x) = x, where function(x) / x never rises, as on a convex trade-off curve."""
    if scale == 0.0:
        return 0.0
    low, high = scale / 10**_DECADES, scale * 10**_DECADES
    if function(high) > high:
        return math.inf
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if function(middle) > middle else (low, middle)
    return high
