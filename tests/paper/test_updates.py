import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize_scalar

from edge_ctrl.control.paper.updates import Objective, lasso_update, ridge_update, standard_update

H = [[1.0, 2.0], [0.0, -1.0]]
U = np.array([-1.0, 0.5])
Y = np.array([1.5, 0.75])


@pytest.mark.parametrize(
    ("weights", "gradient", "cost"),
    [
        # y - r = (0.5, -0.25), and Hᵀ(y - r) = (0.5, 1.25).
        ({}, [-1.0, 3.5], 1.5625),
        # Ru = (-2, 1), Q(y - r) = (1.5, -0.75), Hᵀ of that = (1.5, 3.75).
        ({"input_cost": 2, "output_cost": 3, "output_weight": 2}, [2.0, 17.0], 4.375),
        # Ru = (-2, 2), Q(y - r) = (0.5, -2), Hᵀ of that = (0.5, 3).
        ({"input_cost": [2, 4], "output_cost": [1, 8]}, [-3.0, 10.0], 3.75),
        # Ru = (-1.5, 0.5), Q(y - r) = (1.25, -1), Hᵀ of that = (1.25, 3.5).
        ({"input_cost": [[2, 1], [1, 3]], "output_cost": [[2, -1], [-1, 2]]}, [-0.5, 8.0], 2.625),
        # y lies (0.25, -0.25) beyond its limits, and Hᵀ of that = (0.25, 0.75).
        ({"output_weight": 0, "output_min": 1, "output_max": 1.25, "limit_weight": 4}, [0.0, 7.0], 1.75),
        # Limits that hold add nothing.
        ({"output_max": [2, np.inf], "limit_weight": 4}, [-1.0, 3.5], 1.5625),
    ],
)
def test_gradient_and_cost_match_worked_values(weights, gradient, cost):
    objective = Objective(H, **weights)
    assert_allclose(objective.gradient(U, Y, 1.0), gradient)
    assert objective.cost(U, Y, 1.0) == pytest.approx(cost)


@pytest.mark.parametrize("seed", range(5))
def test_gradient_is_the_slope_of_the_cost(seed):
    random = np.random.default_rng(seed)
    h, r_root, q_root = random.normal(size=(4, 3)), random.normal(size=(2, 3)), random.normal(size=(4, 4))
    d, reference, u = random.normal(size=4), random.normal(size=4), random.normal(size=3)
    objective = Objective(
        h,
        input_cost=r_root.T @ r_root,
        output_cost=q_root.T @ q_root,
        output_weight=0.7,
        output_min=-0.3,
        output_max=0.4,
        limit_weight=3.0,
    )
    slope = approx_fprime(u, lambda at: objective.cost(at, h @ at + d, reference))
    assert_allclose(objective.gradient(u, h @ u + d, reference), slope, atol=1e-4)


def test_updates_match_worked_values():
    u, gradient = np.array([-1.0, 0.5, 0.1, 2.0]), np.array([2.0, -1.0, 0.5, -10.0])
    box = {"lower": np.array([-1.1, -1, -1, -1]), "upper": 2.5}
    assert_allclose(standard_update(u, gradient, 0.1), [-1.2, 0.6, 0.05, 3.0])
    assert_allclose(standard_update(u, gradient, 0.1, **box), [-1.1, 0.6, 0.05, 2.5])
    assert_allclose(ridge_update(u, gradient, 0.1, 1.0), [-1.0, 0.5, 0.03, 2.6])
    assert_allclose(ridge_update(u, gradient, 0.1, 1.0, **box), [-1.0, 0.5, 0.03, 2.5])
    assert_allclose(lasso_update(u, gradient, 0.1, 1.0), [-1.1, 0.5, 0.0, 2.9])
    assert_allclose(lasso_update(u, gradient, 0.1, np.array([0, 7, 0.2, 1]), **box), [-1.1, 0.0, 0.03, 2.5])


@pytest.mark.parametrize("seed", range(10))
def test_lasso_update_is_the_proximal_point_even_when_the_box_excludes_zero(seed):
    random = np.random.default_rng(seed)
    u, gradient = random.normal(size=(2, 1))
    lower, upper = np.sort(random.normal(size=2))
    step_size, regularizer = 0.4, random.uniform(0, 3)
    descended = (u - step_size * gradient).item()
    nearest = minimize_scalar(
        lambda new: step_size * regularizer * abs(new) + (new - descended) ** 2 / 2,
        bounds=(lower, upper),
        options={"xatol": 1e-9},
    )
    new = lasso_update(u, gradient, step_size, regularizer, lower=lower, upper=upper)
    assert_allclose(new, nearest.x, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sensitivity": [1, 2]}, "sensitivity must be a matrix"),
        ({"sensitivity": [[np.nan]]}, "sensitivity must be finite"),
        ({"input_cost": [1, 2, 3]}, "input_cost must be a number, 2 numbers or a 2 x 2 matrix"),
        ({"input_cost": [1, -1]}, "input_cost must not be negative"),
        ({"output_cost": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"output_cost": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"output_weight": -1}, "output_weight must not be negative"),
        ({"output_min": 2, "output_max": 1, "limit_weight": 1}, "leave room"),
        ({"output_min": np.nan, "limit_weight": 1}, "leave room"),
        ({"output_max": [1, 2, 3], "limit_weight": 1}, "a number or 2 numbers"),
        ({"output_max": 1}, "no effect without a positive limit_weight"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Objective(**{"sensitivity": H, **arguments})
