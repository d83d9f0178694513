"""Shadow running, restarts and reloads."""

from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.control.controller import Controller
from edge_ctrl.control.signals import Reason
from tests.control.desk import Desk, line_sensitivity, setpoints
from tests.control.loop import Loop
from tests.control.test_band import TIMING, assert_held_at_the_limit, feeder


def shadow_loop(**keys):
    loop = Loop(feeder(), **TIMING, **keys)
    loop.obeys[:] = False
    loop.applied = loop.obeys.copy()
    return loop


def withheld_kw(loop):
    return np.nansum(np.maximum(loop.plant.true.p_available_kw - loop.decision.p_limit_kw, 0))


@pytest.mark.parametrize("objective", ["band", "reference"])
def test_shadow_reports_about_what_would_have_been_commanded(objective):
    shadow, active = shadow_loop(objective=objective), Loop(feeder(), objective=objective, **TIMING)
    active.run(200)
    assert shadow.run(200).min() > 1.09
    assert withheld_kw(shadow) == pytest.approx(withheld_kw(active), rel=0.2)
    assert not shadow.decision.deaf.any()
    assert not shadow.decision.alarms


def test_going_active_starts_from_the_real_outputs():
    loop, fresh = shadow_loop(), Loop(feeder(), **TIMING)
    loop.run(100)
    loop.applied, loop.obeys[:] = None, True
    assert loop.run(30) == pytest.approx(fresh.run(30), abs=0.002)


def test_an_inverter_left_in_shadow_is_not_counted_on():
    loop = Loop(feeder(), **TIMING)
    far = int(loop.plant.true.v_pu.argmax())
    loop.applied = np.arange(10) != far
    assert loop.run(40)[10:].max() <= 1.05
    assert loop.decision.reason[far] == Reason.NOT_CONTROLLED
    assert not loop.decision.deaf.any()


@pytest.mark.parametrize("reports_available", [False, True])
def test_a_restart_over_limited_inverters_keeps_the_band(reports_available):
    loop = Loop(feeder(), reports_available=reports_available, **TIMING)
    loop.run(150)
    loop.restart()
    assert_held_at_the_limit(loop.run(60))


def test_a_known_limit_is_lifted_gradually():
    desk = Desk()
    desk.p_kw[0] = 30
    limits_kw = np.array(
        [each.p_limit_kw for each in desk.run(90, p_limit_in_force_kw=np.array([30, *[np.nan] * 3]))]
    )
    assert np.isnan(limits_kw[:, 1:]).all()
    assert 30 < limits_kw[0, 0] < 33
    assert np.nanmax(np.diff(limits_kw[:, 0])) < 3
    assert np.isnan(limits_kw[-1, 0])


def test_a_local_curve_is_left_alone_and_then_taken_over_where_it_stands():
    desk = Desk()
    assert np.isnan(desk.run(5, 1.04, q_kvar=-12)[-1].q_kvar).all()
    first = next(each for each in desk.run(9, 1.052, q_kvar=-12) if each.q_kvar[3] < 0)
    assert -18 < first.q_kvar[3] < -12


@pytest.mark.parametrize(
    "change",
    [{}, {"method": "lasso"}, {"v_max_pu": 1.06}, {"objective": "reference", "step_size": 1e-4}],
    ids=str,
)
def test_a_reload_moves_no_setpoint_far(change):
    loop = Loop(feeder(), **TIMING)
    loop.run(150)
    before = loop.decision
    controller = Controller(loop.control.model_copy(update=change), loop.watchdog, loop.sensitivity)
    loop.controller, loop.state = controller, controller.adopt(loop.controller, loop.state)
    after = loop.step()
    p_kw = [np.fmin(each.p_limit_kw, loop.fleet.rated_kw) for each in (before, after)]
    assert (np.abs(p_kw[1] - p_kw[0]) < 0.035 * loop.fleet.rated_kw).all()
    assert after.q_kvar == pytest.approx(before.q_kvar, rel=0.1)


def test_a_reload_matches_inverters_by_name():
    old = Desk()
    before = old.run(2, 1.09)[-1]
    names = ("pv3", "new", "pv1")
    new = Desk(sensitivity=replace(line_sensitivity(3), voltage_names=names, inverter_names=names))
    new.state, new.now_s = new.controller.adopt(old.controller, old.state), old.now_s
    after = new.step(np.nan)
    expected = [
        before.p_limit_kw[3],
        np.nan,
        before.p_limit_kw[1],
        before.q_kvar[3],
        np.nan,
        before.q_kvar[1],
    ]
    np.testing.assert_array_equal(setpoints(after), expected)
    assert not np.isnan(new.run(3, 1.09)[-1].q_kvar).any()


def test_a_reload_does_not_restart_a_hold():
    desk = Desk(watchdog={"revert_after_s": 20})
    desk.step(1.07)
    desk.run(15, [1, 1, 1, np.nan])
    desk.state = desk.controller.adopt(desk.controller, desk.state)
    assert desk.run(6, [1, 1, 1, np.nan])[-1].reason[3] == Reason.LOST_FALLBACK
