import math

import numpy as np
import pytest

from edge_ctrl.control.optimisation.stability import stability, typical_gains, worst_stability
from tests.control.desk import Desk

PLAIN = {"objective": "reference", "method": "standard", "voltage_weight": 1, "p_cost": 0.01, "q_cost": 0.01}


def margin(desk, actual=None):
    return stability(desk.control, desk.sensitivity, desk.fleet, actual)


def test_an_instant_plant_has_the_gradient_method_s_bound():
    desk = Desk(step_size=0.1, response_time_s=0, **PLAIN)
    largest_step = 1 / (0.01 + np.linalg.norm(desk.sensitivity.matrix, 2) ** 2)
    assert margin(desk).gain_margin == pytest.approx(largest_step / 0.1, rel=1e-3)


@pytest.mark.parametrize("response_time_s", [0.7, 5, 13])
@pytest.mark.parametrize(("share", "grows"), [(0.95, False), (1.05, True)])
def test_the_margin_is_where_a_simulated_loop_starts_to_ring(response_time_s, share, grows):
    desk = Desk(step_size=1, response_time_s=response_time_s, **PLAIN)
    matrix, step_size = desk.sensitivity.matrix, share * margin(desk).gain_margin
    answered = 1 - 0.1 ** np.maximum(2 * np.arange(101) / response_time_s - 1, 0)
    history = np.zeros((100, 8))
    history[0] = 1
    for _ in range(800):
        v_pu = matrix @ (np.diff(answered) @ history)
        history = np.vstack([history[0] - 2 * step_size * (0.01 * history[0] + v_pu @ matrix), history[:-1]])
    assert (np.abs(history).max() > 1) == grows


def test_ridge_cures_a_model_that_points_the_wrong_way():
    plain = Desk(step_size=0.01, **PLAIN)
    actual = plain.sensitivity.matrix - 0.2 * np.hstack([np.eye(4)] * 2)
    assert margin(plain, actual).points_wrong_way
    assert margin(Desk(step_size=0.01, **PLAIN | {"method": "ridge", "regularizer": 0.1}), actual).is_stable


@pytest.mark.parametrize("objective", ["band", "reference"])
@pytest.mark.parametrize(("period_s", "response_time_s"), [(1, 0), (1, 5), (5, 20), (0.05, 30)])
def test_automatic_gains_leave_a_margin(objective, period_s, response_time_s):
    desk = Desk(objective=objective, period_s=period_s, response_time_s=response_time_s)
    nominal = margin(desk).gain_margin
    assert nominal > 2.5
    assert not margin(desk, 20 * desk.sensitivity.matrix).is_stable
    assert margin(desk, -desk.sensitivity.matrix).points_wrong_way
    radii = 0.9 * np.linalg.norm(desk.sensitivity.matrix, axis=0)
    assert worst_stability(desk.control, desk.sensitivity, desk.fleet, radii).gain_margin < nominal


def test_a_fleet_without_controls_cannot_ring():
    assert margin(Desk(abilities=[None] * 4)).gain_margin == math.inf


@pytest.mark.parametrize("objective", ["band", "reference"])
@pytest.mark.parametrize("method", ["ridge", "lasso"])
def test_typical_gains_show_the_regularizer_in_use(objective, method):
    def regularizer(**keys):
        desk = Desk(objective=objective, method=method, **keys)
        return typical_gains(desk.control, desk.sensitivity, desk.fleet).regularizer

    assert (regularizer() > 0).all()
    assert (regularizer(regularizer=3) == 3).all()
    assert (regularizer(uncertainty_radius=0.002) > regularizer(uncertainty_radius=0.001)).all()
