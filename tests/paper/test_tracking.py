"""Theorem 2: the constants, and the measured error of closed loops against the bound."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

from edge_ctrl.control.paper.tracking import TrackingTheorem
from edge_ctrl.control.paper.updates import Objective, lasso_update, ridge_update
from simulators.linear import LinearPlant, drift

STEPS = 200
REGULARIZERS = [{}, {"ridge": 0.8}, {"lasso": np.array([0.1, 0.6])}]


def random_loop(seed):
    random = np.random.default_rng(seed)
    a = random.normal(size=(4, 4))
    a *= random.uniform(0.1, 0.8) / np.abs(np.linalg.eigvals(a)).max()
    plant = LinearPlant(
        a,
        0.4 * random.normal(size=(4, 2)),
        0.4 * random.normal(size=(3, 4)),
        d_x=drift(random.normal(size=4), swing=random.normal(size=4) / 10, period_steps=90),
        d_y=drift(random.normal(size=3), per_step=random.normal(size=3) / 500),
    )
    model = plant.sensitivity + 0.1 * random.normal(size=(3, 2))
    limits = {"output_max": 0.2, "limit_weight": 1.0} if seed % 2 else {}
    return plant, Objective(model, input_cost=[[1, 0.3], [0.3, 2]], output_cost=[1, 2, 0.5], **limits)


def exact_steady_loop():
    plant = LinearPlant([[0.3, 0.1], [0, 0.2]], np.eye(2) / 2, np.eye(2), d_y=[1, -1])
    return plant, Objective(plant.sensitivity)


def close_loop(plant, objective, step_size, regularizer, references, **start):
    update = lasso_update if "lasso" in regularizer else ridge_update
    rho = next(iter(regularizer.values()), 0.0)

    def controller(k, u, y):
        return update(u, objective.gradient(u, y, references[k]), step_size, rho)

    return plant.run(controller, len(references), **start)


@pytest.mark.parametrize("regularizer", REGULARIZERS, ids=["standard", "ridge", "lasso"])
@pytest.mark.parametrize("seed", range(6))
def test_measured_error_obeys_the_bound(seed, regularizer):
    plant, objective = random_loop(seed)
    theorem = TrackingTheorem(objective, plant, **regularizer)
    step_size = theorem.step_size_limit * [0.2, 0.5, 0.95][seed % 3]
    references = np.outer(np.arange(STEPS) >= STEPS // 2, [0.3, -0.2, 0.1])
    run = close_loop(plant, objective, step_size, regularizer, references, u=[2, -1], x=1.0)
    tracking = theorem.track(run, step_size, references)
    assert (tracking.error <= tracking.stepwise_bound).all()
    assert (np.linalg.norm(tracking.stepwise_bound, axis=1) <= tracking.bound).all()


@pytest.mark.parametrize("regularizer", REGULARIZERS, ids=["standard", "ridge", "lasso"])
def test_the_bound_is_close_enough_to_catch_a_loop_that_does_not_learn(regularizer):
    plant, objective = exact_steady_loop()
    theorem = TrackingTheorem(objective, plant, **regularizer)
    step_size = theorem.step_size_limit / 2
    tracking = theorem.track(plant.run(lambda k, u, y: u, STEPS, u=[20, -10]), step_size)
    assert np.linalg.norm(tracking.error[-1]) > tracking.bound[-1]


def test_error_and_bound_vanish_without_drift_or_model_error():
    plant, objective = exact_steady_loop()
    theorem = TrackingTheorem(objective, plant, ridge=0.8)
    step_size = theorem.step_size_limit / 2
    run = close_loop(plant, objective, step_size, {"ridge": 0.8}, np.zeros((STEPS, 2)), u=[2, -1])
    tracking = theorem.track(run, step_size)
    assert tracking.bound[-1] < 1e-6
    assert tracking.error[-1].max() < 1e-6


def test_constants_match_worked_values():
    # P = 1 / (1 - 0.6²) = 1.25², (I - A)⁻¹ = 2.5 and H = 2.
    plant = LinearPlant([[0.6]], [[0.4]], [[2.0]])
    theorem = TrackingTheorem(Objective([[1.5]], input_cost=0.25), plant, ridge=0.5, lasso=0.2)
    expected = {
        "model_error": 0.5,
        "convexity": 6,
        "smoothness": 6,
        "feedback_gain": 3,
        "plant_decay": 0.6,
        "c2": 7.5,
        "c3": 3.75,
        "c4": 3.125,
        "c5": 0.5,
        "step_size_limit": 1 / 30,
    }
    assert {name: getattr(theorem, name) for name in expected} == pytest.approx(expected)
    assert_allclose(theorem.at(0.01).coupling, [[0.94, 0.048], [0.075, 0.66]])


def test_the_state_bound_is_attained_when_only_d_x_moves():
    # d_y cancels d_x in d, so a bound on the change in d, as the paper has it, would be zero.
    plant = LinearPlant([[0.6]], [[0.4]], [[2.0]], d_x=drift(0, per_step=1), d_y=drift(0, per_step=-5))
    objective = Objective(plant.sensitivity)
    tracking = TrackingTheorem(objective, plant).track(close_loop(plant, objective, 0.01, {}, [0, 0]), 0.01)
    assert_allclose([plant.disturbance(0), plant.disturbance(1)], 0, atol=1e-12)
    assert_allclose(tracking.error[1], [0, 3.125], atol=1e-12)
    assert_allclose(tracking.stepwise_bound[1], [0, 3.125], atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_the_step_size_limit_is_where_the_coupling_stops_contracting(seed):
    plant, objective = random_loop(seed)
    theorem = TrackingTheorem(objective, plant, ridge=0.8)
    assert_allclose(theorem.lyapunov, solve_discrete_lyapunov(plant.a.T, np.eye(4)), atol=1e-9)
    assert theorem.at(theorem.step_size_limit * (1 - 1e-9)).rate == pytest.approx(1, abs=1e-8)
    constants = theorem.at(theorem.step_size_limit / 2)
    assert constants.rate == pytest.approx(np.abs(np.linalg.eigvals(constants.coupling)).max())
    assert constants.rate < 1
    for k in (1, 5, 50):
        power = np.linalg.matrix_power(constants.coupling, k)
        assert np.linalg.norm(power, 2) <= constants.overshoot * constants.rate**k


def test_ridge_does_not_cure_too_long_a_step():
    objective = Objective([[1.0]])
    finals = []
    for regularizer in (0.0, 1.0):
        u = np.ones(1)
        for _ in range(100):
            u = ridge_update(u, objective.gradient(u, u), 0.4, regularizer)
        finals.append(abs(u.item()))
    assert finals[0] < 1e-9
    assert finals[1] > 1e9


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (Objective([[1.0, 1.0]], input_cost=0), "strongly convex"),
        (Objective([[1.0, 1.0]], output_weight=0), "the loop is open"),
        (Objective([[1.0]]), "same outputs and inputs"),
    ],
)
def test_loops_outside_the_theorem_are_refused(objective, message):
    with pytest.raises(ValueError, match=message):
        TrackingTheorem(objective, LinearPlant([[0.5]], [[1.0, 1.0]], [[1.0]]))


def test_a_step_beyond_the_limit_and_a_misshapen_reference_are_refused():
    plant, objective = random_loop(0)
    theorem = TrackingTheorem(objective, plant)
    with pytest.raises(ValueError, match="holds for a step_size between"):
        theorem.at(theorem.step_size_limit)
    with pytest.raises(ValueError, match="reference must be"):
        theorem.track(plant.run(lambda k, u, y: u, 5), theorem.step_size_limit / 2, np.zeros((4, 3)))
