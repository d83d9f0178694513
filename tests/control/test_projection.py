import numpy as np
import pytest

from edge_ctrl.control.projection import Projection, project


def random_problem(random):
    voltages, inputs = random.integers(1, 12), random.integers(1, 12)
    # Nearly parallel rows, as on a real feeder, are the hard case.
    matrix = 0.01 * (random.random(inputs) + random.choice([0.01, 1]) * random.random((voltages, inputs)))
    excess = np.concatenate([random.normal(0, 0.01, voltages), random.normal(-0.02, 0.01, voltages)])
    lower, upper = -random.random(inputs), random.random(inputs) * (random.random(inputs) < 0.5)
    mobility, wanted = 10 ** random.uniform(-1, 1, inputs), random.normal(0, 0.3, inputs)
    return Projection(matrix, mobility, wanted, lower, upper, excess, np.full(2 * voltages, 1e-6))


def cost(x, problem):
    shift = problem.matrix @ x
    beyond = np.maximum(problem.excess + np.concatenate([shift, -shift]), 0)
    return ((x - problem.wanted) ** 2 / problem.mobility).sum() + (beyond**2 / problem.softness).sum()


@pytest.mark.parametrize("seed", range(40))
def test_it_agrees_with_a_general_solver_from_any_warm_start(seed):
    minimize = pytest.importorskip("scipy.optimize").minimize
    random = np.random.default_rng(seed)
    problem = random_problem(random)
    price = random.choice([0, 0, 0, 1e3], len(problem.excess)) * (seed % 2)
    for _ in range(3):
        x, price, _ = project(problem, price)
        assert ((problem.lower <= x) & (x <= problem.upper)).all()
        assert (price >= 0).all()
    bounds = list(zip(problem.lower, problem.upper, strict=True))
    best = minimize(cost, np.zeros(len(x)), args=(problem,), bounds=bounds, tol=1e-12)
    assert cost(x, problem) <= best.fun * 1.001 + 1e-3


def test_hundreds_of_voltages_can_bind_at_once():
    count, random = 400, np.random.default_rng(0)
    matrix = 0.05 * np.eye(count) + 0.05 / count
    excess = np.concatenate([random.uniform(0.01, 0.03, count), np.full(count, -0.2)])
    ones = np.ones(count)
    problem = Projection(matrix, ones, 0 * ones, -ones, 0 * ones, excess, np.full(2 * count, 1e-6))
    price = np.zeros(2 * count)
    for _ in range(4):
        x, price, _ = project(problem, price)
    assert np.count_nonzero(price) > 250
    assert (excess[:count] + matrix @ x).max() < 1e-4
