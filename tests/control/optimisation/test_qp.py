"""The project's QP solver, with DAQP as its oracle."""

import daqp
import numpy as np
import pytest

from edge_ctrl.control.constraints import Jacobian
from edge_ctrl.control.optimisation.qp import Projection, project


def two_sided(matrix):
    """An upper bound on each row, and then a lower one."""
    count = len(matrix)
    signs = np.repeat([1.0, -1.0], count)
    return Jacobian(matrix, np.tile(np.arange(count), 2), signs, np.full(2 * count, 1e-6), signs < 0)


def random_problem(random, is_signed):
    voltages, inputs = random.integers(1, 12), random.integers(1, 12)
    # Nearly parallel rows, as on a real feeder, are the hard case.
    matrix = 0.01 * (random.random(inputs) + random.choice([0.01, 1]) * random.random((voltages, inputs)))
    excess = np.concatenate([random.normal(0, 0.01, voltages), random.normal(-0.02, 0.01, voltages)])
    lower, upper = -random.random(inputs), random.random(inputs) * (random.random(inputs) < 0.5)
    mobility, wanted = 10 ** random.uniform(-1, 1, inputs), random.normal(0, 0.3, inputs)
    jacobian = two_sided(matrix)
    if is_signed:
        jacobian = jacobian._replace(
            matrix=matrix * random.choice([1, 1, -0.5], matrix.shape),
            factor=jacobian.factor * random.uniform(0.5, 2, 2 * voltages),
            softness=random.choice([1e-6, 1e-9], 2 * voltages),
        )
    return Projection(jacobian, excess, mobility, wanted, lower, upper)


def dense(jacobian):
    return jacobian.factor[:, None] * jacobian.matrix[jacobian.row]


def cost(x, problem):
    beyond = np.maximum(problem.excess + dense(problem.jacobian) @ x, 0)
    return ((x - problem.wanted) ** 2 / problem.mobility).sum() + (
        beyond**2 / problem.jacobian.softness
    ).sum()


def solved(problem, multipliers, steps):
    for _ in range(steps):
        x, multipliers, _ = project(problem, multipliers)
        assert ((problem.lower <= x) & (x <= problem.upper)).all()
        assert (multipliers >= 0).all()
    return x, multipliers


def solved_by_daqp(problem):
    """Each row gets a slack variable, scaled so that its cost is its square."""
    rows, root = len(problem.excess), np.sqrt(problem.jacobian.softness)
    hessian = np.diag(np.concatenate([1 / problem.mobility, np.ones(rows)]))
    linear = np.concatenate([-problem.wanted / problem.mobility, np.zeros(rows)])
    matrix = np.hstack([dense(problem.jacobian) / root[:, None], -np.eye(rows)])
    upper = np.concatenate([problem.upper, -problem.excess / root])
    lower = np.concatenate([problem.lower, np.full(rows, -1e30)])
    x, _, status, _ = daqp.solve(hessian, linear, matrix, upper, lower, np.zeros(len(upper), dtype=np.intc))
    assert status == 1
    return x[: len(problem.wanted)]


@pytest.mark.parametrize("is_signed", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_it_agrees_with_daqp_from_any_warm_start(seed, is_signed):
    random = np.random.default_rng(seed)
    problem = random_problem(random, is_signed)
    x, _ = solved(problem, random.choice([0, 0, 0, 1e3], len(problem.excess)) * (seed % 2), steps=3)
    best = solved_by_daqp(problem)
    assert cost(x, problem) == pytest.approx(cost(best, problem), rel=1e-3, abs=1e-3)
    assert x == pytest.approx(best, abs=0.01)


def test_hundreds_of_voltages_can_bind_at_once():
    count, random = 400, np.random.default_rng(0)
    matrix = 0.05 * np.eye(count) + 0.05 / count
    excess = np.concatenate([random.uniform(0.01, 0.03, count), np.full(count, -0.2)])
    ones = np.ones(count)
    problem = Projection(two_sided(matrix), excess, ones, 0 * ones, -ones, 0 * ones)
    x, multipliers = solved(problem, np.zeros(2 * count), steps=4)
    assert np.count_nonzero(multipliers) > 250
    assert (excess[:count] + matrix @ x).max() < 1e-4
