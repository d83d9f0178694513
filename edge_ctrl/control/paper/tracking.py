"""Theorem 2: how closely the loop with a stable linear plant follows the moving optimum.

The constants are the paper's, mended as docs/paper.md lists. The Lyapunov equation takes Q̄ = I.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from edge_ctrl.control.paper import _arrays
from edge_ctrl.control.paper._arrays import Array, norm
from edge_ctrl.control.paper.optima import optimum
from edge_ctrl.control.paper.updates import Objective

__all__ = ["StepConstants", "Tracking", "TrackingTheorem"]


class LinearSystem(Protocol):
    """x ← A x + B u + d_x and y = C x + d_y."""

    @property
    def a(self) -> Array: ...
    @property
    def b(self) -> Array: ...
    @property
    def c(self) -> Array: ...


class LoopHistory(Protocol):
    """A closed loop's history, one row a step."""

    @property
    def u(self) -> Array: ...
    @property
    def x(self) -> Array: ...
    @property
    def d_x(self) -> Array: ...
    @property
    def d_y(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class StepConstants:
    """The constants that depend on the step size."""

    alpha: float
    c1: float
    coupling: Array
    """The 2 x 2 matrix M in w ← M w + q."""
    rate: float
    """c_M, the spectral radius of M."""
    overshoot: float
    """r, such that ‖Mᵏ‖ ≤ r c_Mᵏ."""


@dataclass(frozen=True, eq=False)
class Tracking:
    """The error w = (‖u - u*‖, ‖x - x_ss‖_P) of a run and its bounds, one row a step."""

    optima: Array
    error: Array
    stepwise_bound: Array
    """Bounds each part of w: the two lemmas, applied step by step."""
    bound: Array
    """Bounds ‖w‖: the theorem's r c_Mᵏ ‖w₀‖ + r ‖sup q‖ / (1 - c_M)."""


class TrackingTheorem:
    """Theorem 2 for one plant and one update: give `ridge`, `lasso`, or neither for the standard update.

    Like the paper's, it is for a fixed regulariser and for inputs without limits.
    """

    def __init__(
        self, objective: Objective, plant: LinearSystem, *, ridge: float = 0.0, lasso: ArrayLike = 0.0
    ) -> None:
        model = objective.sensitivity
        if (len(plant.c), plant.b.shape[1]) != model.shape:
            raise ValueError("the plant and the sensitivity must have the same outputs and inputs")
        self._objective, self._plant = objective, plant
        self._ridge = _arrays.amount("ridge", ridge)
        self._lasso = _arrays.amounts("lasso", lasso, model.shape[1])

        self.lyapunov = _lyapunov(plant.a)
        self._settle = np.linalg.inv(np.eye(len(plant.a)) - plant.a).astype(np.float64)
        self.model_error = norm(plant.c @ self._settle @ plant.b - model)

        feedback, hessian = objective._curvature()
        curvatures = np.linalg.eigvalsh(hessian) + 2 * self._ridge
        if curvatures[0] <= 1e-12 * curvatures[-1]:
            raise ValueError("Theorem 2 needs a strongly convex objective: raise input_cost or ridge")
        self.convexity = float(curvatures[0])
        self.smoothness = float(curvatures[-1]) + 2 * objective.limit_weight * norm(model) ** 2
        self.feedback_gain = norm(feedback) + 2 * objective.limit_weight * norm(model)

        least, most = map(float, np.linalg.eigvalsh(self.lyapunov)[[0, -1]])
        self.plant_decay = math.sqrt(max(1 - 1 / most, 0.0))
        self._input_to_state = math.sqrt(most) * norm(self._settle @ plant.b)
        self._state_to_gradient = self.feedback_gain * norm(plant.c) / math.sqrt(least)
        loop_gain = self._input_to_state * self._state_to_gradient
        if loop_gain == 0:
            raise ValueError("the loop is open: B, C or the objective's weight on the outputs is zero")

        self.c2 = self._input_to_state * self.smoothness
        self.c3 = self._input_to_state * self.feedback_gain
        self.c4 = math.sqrt(most) * norm(self._settle)
        self.c5 = 2 * self._input_to_state * norm(self._lasso)
        # Up to 2 / (μ + L), α is 1 - η μ, and det(I - M) > 0 is linear in η.
        slack = min(2.0, self.convexity * (1 - self.plant_decay) / loop_gain)
        self.step_size_limit = slack / (self.convexity + self.smoothness)

    def at(self, step_size: float) -> StepConstants:
        if not 0 < step_size < self.step_size_limit:
            raise ValueError(f"Theorem 2 holds for a step_size between 0 and {self.step_size_limit:.6g}")
        alpha = 1 - step_size * self.convexity
        c1 = self.plant_decay + step_size * self._input_to_state * self._state_to_gradient
        above, below = step_size * self._state_to_gradient, step_size * self.c2
        rate = (alpha + c1) / 2 + math.sqrt((alpha - c1) ** 2 / 4 + above * below)
        # Scaling one coordinate by this factor makes M symmetric, and then its norm is its spectral radius.
        overshoot = math.sqrt(max(above / below, below / above))
        return StepConstants(alpha, c1, np.array([[alpha, above], [below, c1]]), rate, overshoot)

    def track(self, run: LoopHistory, step_size: float, reference: ArrayLike = 0.0) -> Tracking:
        """Measure a run's tracking error, and bound it. `reference` is fixed, or has one row a step."""
        constants = self.at(step_size)
        optima = self._optima(run, reference)
        unsettled = run.x - (run.u @ self._plant.b.T + run.d_x) @ self._settle.T
        in_p_norm = unsettled @ np.linalg.cholesky(self.lyapunov)
        error = np.column_stack([_lengths(run.u - optima), _lengths(in_p_norm)])

        pushes = self._pushes(run, optima, step_size)
        stepwise = [error[0]]
        for push in pushes:
            stepwise.append(constants.coupling @ stepwise[-1] + push)
        largest_push = _lengths(np.maximum.accumulate(np.vstack([np.zeros(2), pushes])))
        fading = constants.rate ** np.arange(len(error)) * norm(error[0])
        bound = constants.overshoot * (fading + largest_push / (1 - constants.rate))
        return Tracking(optima, error, np.array(stepwise), bound)

    def _optima(self, run: LoopHistory, reference: ArrayLike) -> Array:
        disturbances = run.d_x @ (self._plant.c @ self._settle).T + run.d_y
        references = _arrays.finite("reference", reference)
        if references.shape not in ((), disturbances.shape[1:], disturbances.shape):
            raise ValueError(
                "reference must be a number, one for each output, or a row of those for each step"
            )
        steps = zip(disturbances, np.broadcast_to(references, disturbances.shape), strict=True)
        return np.array([optimum(self._objective, *at, ridge=self._ridge, lasso=self._lasso) for at in steps])

    def _pushes(self, run: LoopHistory, optima: Array, step_size: float) -> Array:
        """The paper's q: what model error and drift can add to w in each step."""
        misread = step_size * self.model_error * _lengths(run.u[:-1])
        on_input = self.feedback_gain * misread + _lengths(np.diff(optima, axis=0))
        on_state = self.c3 * misread + self.c4 * _lengths(np.diff(run.d_x, axis=0)) + step_size * self.c5
        return np.column_stack([on_input, on_state])


def _lengths(rows: Array) -> Array:
    lengths: Array = np.linalg.norm(rows, axis=1)
    return lengths


def _lyapunov(a: Array) -> Array:
    """The P with Aᵀ P A - P + I = 0, which is Σ (Aᵀ)ᵏ Aᵏ. Each round doubles the terms summed."""
    if np.abs(np.linalg.eigvals(a)).max() >= 1:
        raise ValueError("Theorem 2 needs a stable plant: the spectral radius of A must be below 1")
    total, power = np.eye(len(a)), a
    for _ in range(64):
        total = total + power.T @ total @ power
        power = power @ power
    return total
