import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import dlsim

from simulators.linear import LinearPlant, drift

A, B, C = [[0.5, 0.2], [-0.1, 0.3]], [[1.0], [0.5]], [[1.0, 0.0], [1.0, -1.0]]


def test_a_run_matches_scipy():
    plant = LinearPlant(
        A, B, C, d_x=drift([1, 0], swing=0.2, period_steps=7), d_y=drift(0, per_step=[0.1, 0])
    )
    run = plant.run(lambda k, u, y: u - 0.05 * y[0], 40, u=1.0, x=[3, -3])
    system = (A, np.hstack([B, np.eye(2), np.zeros((2, 2))]), C, np.hstack([np.zeros((2, 3)), np.eye(2)]), 1)
    _, y, x = dlsim(system, np.hstack([run.u, run.d_x, run.d_y]), x0=[3, -3])
    assert_allclose(run.x, x)
    assert_allclose(run.y, y)
    assert_allclose(run.u[1:, 0], run.u[:-1, 0] - 0.05 * y[:-1, 0])


def test_the_output_starts_at_rest_and_settles_at_the_steady_state():
    plant = LinearPlant(A, B, C, d_x=[1, -2], d_y=0.5)
    run = plant.run(lambda k, u, y: 2.0, 80)
    assert_allclose(run.y[:2], [plant.disturbance()] * 2)
    assert_allclose(run.y[-1], plant.sensitivity @ [2.0] + plant.disturbance())


def test_drift_adds_a_ramp_and_a_swing():
    disturbance = drift([1, 2], per_step=0.5, swing=[0, 3], period_steps=8)
    assert_allclose([disturbance(0), disturbance(2), disturbance(6)], [[1, 2], [2, 6], [4, 2]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LinearPlant([[1.0]], [[1]], [[1]]), "must be stable"),
        (lambda: LinearPlant(A, [[1.0]], C), "n x n, n x m and p x n"),
        (lambda: LinearPlant(A, [1.0, 0.5], C), "b must be a matrix"),
        (lambda: LinearPlant(A, B, C, d_y=[1, 2, 3]).disturbance(), "d_y must be a number or 2 numbers"),
        (lambda: LinearPlant(A, B, C).run(lambda k, u, y: u, 0), "steps must be 1 or more"),
        (lambda: LinearPlant(A, B, C).run(lambda k, u, y: np.nan, 2), "answer at step 0 must be finite"),
        (lambda: drift(0, period_steps=0), "period_steps must be positive"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
