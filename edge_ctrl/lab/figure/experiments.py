"""The experiments of the paper's Figure 1, and a case where only the robust updates settle.

The paper gives the shape of its experiments but not their numbers, so those below are our own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.control.paper.optima import optimum, robust_lasso, robust_ridge
from edge_ctrl.control.paper.updates import Objective, lasso_update, ridge_update, standard_update
from simulators.linear import LinearPlant

Array = NDArray[np.float64]

ERROR_SCALES = (0.0, 0.1, 0.25, 0.5, 1.0, 2.0)
DIMENSIONS = range(1, 8)
SWEEP_STEPS = 300
SWEEP_STEP_SIZE = 0.025
CASE_STEPS = 400
CASE_STEP_SIZE = 0.1


@dataclass(frozen=True)
class SweepPoint:
    """The standard update on many random plants, at one model error or one dimension."""

    setting: float
    median_gaps: Array
    """The median of Φ(u) - Φ(u*) at each step, both on the true plant."""
    final_quartiles: Array
    diverged_pct: float


@dataclass(frozen=True)
class CaseRun:
    regularizer: float | list[float]
    gaps: Array
    inputs: Array
    settled: bool


@dataclass(frozen=True)
class Figure1:
    trials: int
    seed: int
    by_model_error: list[SweepPoint]
    by_dimension: list[SweepPoint]
    wrong_sign: dict[str, CaseRun]

    def summary(self) -> dict[str, object]:
        return {
            "trials": self.trials,
            "seed": self.seed,
            "model_error": [{"sigma": point.setting, **_outcome(point)} for point in self.by_model_error],
            "dimension": [{"dimension": point.setting, **_outcome(point)} for point in self.by_dimension],
            "wrong_sign": {
                name: {"regularizer": run.regularizer, "gap": float(run.gaps[-1]), "settled": run.settled}
                for name, run in self.wrong_sign.items()
            },
        }


def _outcome(point: SweepPoint) -> dict[str, float]:
    keys = ("gap_lower_quartile", "gap_median", "gap_upper_quartile")
    return dict(zip(keys, point.final_quartiles.tolist(), strict=True), diverged_pct=point.diverged_pct)


def compute_figure(trials: int, seed: int) -> Figure1:
    return Figure1(
        trials,
        seed,
        [_sweep_point(scale, _scaled_errors(scale, trials, seed)) for scale in ERROR_SCALES],
        [_sweep_point(size, _unit_errors(size, trials, seed)) for size in DIMENSIONS],
        wrong_sign_case(),
    )


def _scaled_errors(scale: float, trials: int, seed: int) -> Iterator[tuple[Array, Array, Array]]:
    """H, ΔH and d for 3 x 3 plants. Every scale gets the same plants and the same directions."""
    random = np.random.default_rng([seed, 0])
    for _ in range(trials):
        yield random.uniform(-1, 1, (3, 3)), scale * random.uniform(-1, 1, (3, 3)), random.uniform(-1, 1, 3)


def _unit_errors(size: int, trials: int, seed: int) -> Iterator[tuple[Array, Array, Array]]:
    """H, ΔH and d for plants of one size. ΔH's squared entries are drawn to sum to 1, so ‖ΔH‖_F = 1."""
    random = np.random.default_rng([seed, size])
    for _ in range(trials):
        error = np.sqrt(random.dirichlet(np.ones(size**2))) * random.choice([-1.0, 1.0], size**2)
        yield random.uniform(-1, 1, (size, size)), error.reshape(size, size), random.uniform(-1, 1, size)


def _sweep_point(setting: float, plants: Iterator[tuple[Array, Array, Array]]) -> SweepPoint:
    gaps, unstable = zip(*(_standard_loop(*plant) for plant in plants), strict=True)
    quartiles = np.percentile(np.array(gaps)[:, -1], [25, 50, 75])
    return SweepPoint(setting, np.median(gaps, axis=0), quartiles, 100 * sum(unstable) / len(unstable))


def _standard_loop(true_h: Array, error: Array, disturbance: Array) -> tuple[Array, bool]:
    """The gap at each step on the steady-state map y = H u + d, and whether the loop is unstable."""
    believed = Objective(true_h + error)
    inputs = np.zeros((SWEEP_STEPS + 1, len(true_h)))
    for k, u in enumerate(inputs[:-1]):
        inputs[k + 1] = standard_update(u, believed.gradient(u, true_h @ u + disturbance), SWEEP_STEP_SIZE)
    # The loop is affine, so its eigenvalues tell a slow divergence from a slow approach.
    growth = 1 - 2 * SWEEP_STEP_SIZE * (1 + np.linalg.eigvals(believed.sensitivity.T @ true_h))
    return _gaps(inputs, true_h, disturbance, input_cost=1.0), bool(np.abs(growth).max() > 1)


def _gaps(inputs: Array, true_h: Array, disturbance: Array, input_cost: float) -> Array:
    """Φ(u) - Φ(u*) for each row, as a quadratic form in u - u*, which rounding cannot make negative."""
    offsets = inputs - optimum(Objective(true_h, input_cost=input_cost), disturbance)
    gaps: Array = input_cost * (offsets**2).sum(axis=1) + ((offsets @ true_h.T) ** 2).sum(axis=1)
    return gaps


def wrong_sign_case(step_size: float = CASE_STEP_SIZE) -> dict[str, CaseRun]:
    """A plant with a lag, whose model has the sign of one entry wrong.

    The regularisers are not tuned: they are Theorem 1's, for the size of the actual error.
    """
    true_h, model = np.array([[1.0, 0.2], [0.2, -0.3]]), np.array([[1.0, 0.2], [0.2, 0.3]])
    input_cost = 0.02
    plant = LinearPlant(np.eye(2) / 2, true_h / 2, np.eye(2), d_y=[1.0, 1.0])
    believed, disturbance = Objective(model, input_cost=input_cost), plant.disturbance()
    radii = np.linalg.norm(true_h - model, axis=0)
    ridge = robust_ridge(believed, disturbance, radius=float(np.linalg.norm(radii))).regularizer
    lasso = robust_lasso(believed, disturbance, radii=radii).regularizer

    def run(update: Callable[[Array, Array, float], Array], regularizer: float | list[float]) -> CaseRun:
        inputs = plant.run(lambda k, u, y: update(u, believed.gradient(u, y), step_size), CASE_STEPS + 1).u
        settled = bool(np.ptp(inputs[-CASE_STEPS // 10 :], axis=0).max() < 1e-6)
        return CaseRun(regularizer, _gaps(inputs, true_h, disturbance, input_cost), inputs, settled)

    return {
        "standard": run(standard_update, 0.0),
        "ridge": run(partial(ridge_update, regularizer=ridge), ridge),
        "lasso": run(partial(lasso_update, regularizer=lasso), lasso.tolist()),
    }
