import numpy as np
import pytest

from edge_ctrl.control.fleet import Ability
from edge_ctrl.tables.sensitivity import Sensitivity
from tests.control.desk import Desk, setpoints

MATRIX = np.array([[0.1, 0.05, 0.2, -0.1], [0.05, 0.2, 0.1, 0.3]])
GAINS = {"step_size": 0.01, "voltage_weight": 100, "p_cost": 1, "q_cost": 2}


def paper_desk(uncertainty=None, **keys):
    sensitivity = Sensitivity(("a", "b"), ("a", "b"), MATRIX, uncertainty)
    abilities = [Ability(100, None, 30, 30)] * 2
    return Desk(sensitivity=sensitivity, abilities=abilities, objective="reference", **GAINS, **keys)


# By hand: with errors of (0.02, 0.04), the first step is -2 η λ Hᵀe = -(8, 18, 16, 20) kW. The second adds
# that again, after u has shrunk by 2 η (R + ρ) for ridge; lasso takes η ρ = 10 kW off each time.
@pytest.mark.parametrize(
    ("keys", "first", "second"),
    [
        ({"method": "standard"}, [72, 62, -16, -20], [64.16, 44.36, -30, -30]),
        ({"method": "ridge", "regularizer": 20}, [72, 62, -16, -20], [67.36, 51.56, -24.96, -30]),
        ({"method": "lasso", "regularizer": 1}, [80, 72, -6, -10], [80, 64.16, -11.76, -19.6]),
    ],
)
def test_explicit_gains_give_the_plain_updates(keys, first, second):
    decisions = paper_desk(**keys).run(2, [1.02, 1.04], p_available_kw=80)
    assert setpoints(decisions[0]) == pytest.approx(first)
    assert setpoints(decisions[1]) == pytest.approx(second)


def test_the_limit_follows_the_available_power_and_stops_at_zero():
    desk = paper_desk(method="standard")
    desk.step([1.02, 1.04], p_available_kw=80)
    assert desk.step([1.02, 1.04], p_kw=[72, 20], p_available_kw=[90, 20]).p_limit_kw == pytest.approx(
        [74.16, 0]
    )


def settled(desk, idle_pu):
    for _ in range(400):
        u = np.concatenate([desk.p_kw - 80, desk.q_kvar]) / 1e3
        desk.step(1 + idle_pu + MATRIX @ u, p_available_kw=80)
    return u


@pytest.mark.parametrize(
    ("keys", "penalty"),
    [
        ({"method": "ridge", "uncertainty_radius": 0.1}, lambda u: np.linalg.norm(u)),
        ({"method": "lasso", "uncertainty_radius": 0.05}, lambda u: 0.5 * np.abs(u).sum()),
        ({"method": "lasso", "uncertainty_from_sensitivity": True}, lambda u: np.abs(u) @ [0.1, 1, 0.3, 2]),
    ],
)
def test_a_radius_leads_to_the_least_worst_case(keys, penalty):
    minimize = pytest.importorskip("scipy.optimize").minimize
    idle_pu = np.array([0.004, 0.008])

    def worst_case(u):
        error = idle_pu + MATRIX @ u
        return np.sqrt(u @ ([1, 1, 2, 2] * u) + 100 * error @ error) + penalty(u)

    bounds = [(-0.08, 0)] * 2 + [(-0.03, 0)] * 2
    best = minimize(worst_case, np.full(4, -0.01), bounds=bounds, method="SLSQP", tol=1e-14).x
    assert settled(paper_desk(np.array([0.01, 0.1, 0.03, 0.2]), **keys), idle_pu) == pytest.approx(
        best, abs=2e-5
    )
