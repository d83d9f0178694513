"""The optima and Theorem 1, against scipy's SLSQP on the min-max problem's own terms."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize

from edge_ctrl.control.paper.optima import optimum, robust_lasso, robust_ridge
from edge_ctrl.control.paper.regularizers import lasso_regularizer, ridge_regularizer
from edge_ctrl.control.paper.updates import Objective, lasso_update, ridge_update

SEEDS = range(6)
BOXES = [{}, {"lower": -0.25, "upper": 0.1}, {"lower": 0.05, "upper": 2.0}]


@dataclass
class Case:
    """M and ε are built from square roots of R and Q, which the code under test never takes."""

    objective: Objective
    d: np.ndarray
    r: np.ndarray
    m: np.ndarray
    epsilon: np.ndarray
    output_root: np.ndarray

    def residual_norm(self, u):
        return np.linalg.norm(self.m @ u + self.epsilon)

    def true_cost(self, u, weighted_error):
        """The cost when λ^½ Q^½ ΔH is `weighted_error`."""
        h = self.objective.sensitivity + np.linalg.solve(self.output_root, weighted_error)
        return self.objective.cost(u, h @ u + self.d, self.r)


def random_case(seed, input_scale=0.4, **limits):
    random = np.random.default_rng(seed)
    outputs, inputs = [(3, 3), (5, 2), (3, 4)][seed % 3]
    h, (d, r) = random.normal(size=(outputs, inputs)), random.normal(size=(2, outputs))
    r_root = input_scale * random.normal(size=(inputs, inputs))
    q_root = np.eye(outputs) + 0.3 * random.normal(size=(outputs, outputs))
    weights = {"input_cost": r_root.T @ r_root, "output_cost": q_root.T @ q_root, "output_weight": 2.25}
    root = 1.5 * q_root
    epsilon = np.concatenate([np.zeros(inputs), root @ (d - r)])
    return Case(Objective(h, **weights, **limits), d, r, np.vstack([r_root, root @ h]), epsilon, root)


def solve(smooth, kinks, lower=-np.inf, upper=np.inf):
    """Minimise smooth(u) + kinksᵀ|u|, with a variable t ≥ |u| in place of the kink."""
    n = len(kinks)
    sides = np.block([[np.eye(n), np.eye(n)], [-np.eye(n), np.eye(n)]])
    found = minimize(
        lambda z: smooth(z[:n]) + kinks @ z[n:],
        np.full(2 * n, 0.07),
        method="SLSQP",
        jac="3-point",
        bounds=[(lower, upper)] * n + [(0, None)] * n,
        constraints={"type": "ineq", "fun": lambda z: sides @ z, "jac": lambda z: sides},
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    return found.x[:n]


def radii_for(case):
    return np.linspace(0.1, 1.2, case.m.shape[1])


def settle(case, update, regularizer, box):
    step_size = 0.4 / (np.linalg.norm(case.m, 2) ** 2 + np.max(regularizer))
    u = np.zeros(case.m.shape[1])
    for _ in range(50_000):
        gradient = case.objective.gradient(u, case.objective.sensitivity @ u + case.d, case.r)
        u, before = update(u, gradient, step_size, regularizer, **box), u
        if np.abs(u - before).max() < 1e-9:
            return u
    raise AssertionError("the update did not settle")


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("seed", SEEDS)
def test_optimum_with_both_regularizers_and_output_limits(seed, box):
    case = random_case(seed, output_min=-0.2, output_max=0.3, limit_weight=5.0)

    def smooth(u):
        y = case.objective.sensitivity @ u + case.d
        excess = np.maximum(y - 0.3, 0) + np.maximum(-0.2 - y, 0)
        return case.residual_norm(u) ** 2 + 5 * excess @ excess + 0.3 * u @ u

    lasso = 3 * radii_for(case)
    u = optimum(case.objective, case.d, case.r, ridge=0.3, lasso=lasso, **box)
    assert_allclose(u, solve(smooth, lasso, **box), atol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_optimum_is_stationary_on_singular_and_badly_scaled_problems(seed):
    random = np.random.default_rng(seed)
    h = random.normal(size=(8, 20)) * 10.0 ** random.uniform(-3, 1, 20)
    h[:, 1], h[:, 2] = h[:, 0], 0
    d, lasso = random.normal(size=8), random.choice([0, 1e-3, 0.1], 20)
    box = {"lower": random.choice([-np.inf, -1, 0], 20), "upper": random.choice([np.inf, 1, 0], 20)}
    objective = Objective(h, input_cost=0.0)
    u = optimum(objective, d, lasso=lasso, **box)
    assert_allclose(lasso_update(u, objective.gradient(u, h @ u + d), 1.0, lasso, **box), u, atol=1e-6)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("seed", SEEDS)
def test_ridge_settles_where_the_worst_case_is_least(seed, box):
    case = random_case(seed)
    no_kinks = np.zeros(case.m.shape[1])
    expected = solve(lambda u: case.residual_norm(u) + 0.4 * np.linalg.norm(u), no_kinks, **box)
    robust = robust_ridge(case.objective, case.d, case.r, radius=0.4, **box)
    assert_allclose(robust.u, expected, atol=1e-5)
    by_formula = ridge_regularizer(0.4, case.residual_norm(expected), np.linalg.norm(expected))
    assert robust.regularizer == pytest.approx(by_formula, rel=1e-4)
    assert_allclose(settle(case, ridge_update, robust.regularizer, box), expected, atol=1e-5)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("seed", SEEDS)
def test_lasso_settles_where_the_worst_case_is_least(seed, box):
    case = random_case(seed)
    radii = radii_for(case)
    expected = solve(case.residual_norm, radii, **box)
    robust = robust_lasso(case.objective, case.d, case.r, radii=radii, **box)
    assert_allclose(robust.u, expected, atol=1e-5)
    assert_allclose(robust.regularizer, lasso_regularizer(radii, case.residual_norm(expected)), rtol=1e-4)
    assert_allclose(settle(case, lasso_update, robust.regularizer, box), expected, atol=1e-5)


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_search_of_the_uncertainty_set_reaches_the_worst_cost_and_stays_below_the_bound(seed, by_column):
    case = random_case(seed)
    shape = case.objective.sensitivity.shape
    if by_column:
        radius, axis = radii_for(case) / 2, 0
        robust = robust_lasso(case.objective, case.d, case.r, radii=radius)
    else:
        radius, axis = 0.4, None
        robust = robust_ridge(case.objective, case.d, case.r, radius=radius)

    def onto_edge(direction):
        error = direction.reshape(shape)
        return (radius * error / np.linalg.norm(error, axis=axis)).ravel()

    def cost(error):
        return case.true_cost(robust.u, error.reshape(shape))

    error = max(map(onto_edge, np.random.default_rng(seed).normal(size=(50, *shape))), key=cost)
    for _ in range(40):
        error = onto_edge(error + 1e4 * approx_fprime(error, cost))
    worst = cost(error)
    assert worst == pytest.approx(robust.worst_cost, rel=1e-6)
    assert worst < robust.cost_bound


def test_the_bound_is_exact_without_an_input_cost():
    case = random_case(1, input_scale=0.0)
    robust = robust_ridge(case.objective, case.d, case.r, radius=0.4)
    assert robust.worst_cost == pytest.approx(robust.cost_bound)


def test_no_uncertainty_needs_no_regularizer():
    case = random_case(0)
    least_squares = np.linalg.lstsq(case.m, -case.epsilon)[0]
    for robust in (
        robust_ridge(case.objective, case.d, case.r, radius=0),
        robust_lasso(case.objective, case.d, case.r, radii=0),
    ):
        assert_allclose(robust.u, least_squares)
        assert not np.any(robust.regularizer)


def test_doing_nothing_is_best_when_the_sign_is_unknown():
    # The true gain lies anywhere in 1 ± 1.5.
    objective = Objective([[1.0]])
    ridge, lasso = robust_ridge(objective, 2.0, radius=1.5), robust_lasso(objective, 2.0, radii=1.5)
    assert (ridge.u, ridge.regularizer, ridge.worst_cost) == (0, np.inf, 4)
    assert (lasso.u, lasso.regularizer) == (0, pytest.approx(6))


def test_a_residual_of_zero_needs_no_regularizer():
    # |u + 2| + |u| / 2 is least at u = -2. The paper's ρ = ϱ / ‖u*‖ would settle at -1.6.
    objective = Objective([[1.0]], input_cost=0)
    for robust in robust_ridge(objective, 2.0, radius=0.5), robust_lasso(objective, 2.0, radii=0.5):
        assert_allclose(robust.u, -2)
        assert_allclose(robust.regularizer, 0, atol=1e-7)
    assert_allclose(optimum(objective, 2.0, ridge=0.5 / 2), -1.6)


def test_an_output_on_its_reference_needs_no_input():
    objective = Objective([[1.0, 2.0]])
    for robust in robust_ridge(objective, 1, 1, radius=0.5), robust_lasso(objective, 1, 1, radii=0.5):
        assert not robust.u.any()
        assert robust.cost_bound == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plain: optimum(plain, [1, 2, 3]), "disturbance must be a number or 2 numbers"),
        (lambda plain: optimum(plain, 0, lasso=[1, -1]), "lasso must not be negative"),
        (lambda plain: optimum(plain, 0, ridge=[1, 1]), "ridge must be one number"),
        (lambda plain: optimum(plain, 0, lower=1, upper=0), "lower and upper must leave room"),
        (lambda plain: robust_ridge(plain, 0, radius=np.nan), "radius must be finite"),
        (lambda _: robust_lasso(Objective([[1]], output_max=1, limit_weight=1), 0, radii=1), "output limits"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(Objective(np.eye(2)))
