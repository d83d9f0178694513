"""Shadow running, restarts and reloads."""

from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.control.signals import Reason
from tests.control.desk import Desk, line_sensitivity, setpoints
from tests.control.loop import Loop
from tests.control.optimisation.test_band import TIMING, assert_held_at_the_limit, feeder


def shadow_loop(**keys):
    loop = Loop(feeder(), **TIMING, **keys)
    loop.obeys[:] = False
    loop.in_shadow = True
    return loop


def withheld_kw(loop):
    return np.nansum(np.maximum(loop.plant.true.p_available_kw - loop.decision.p_limit_kw, 0))


@pytest.mark.parametrize("objective", ["band", "reference"])
def test_shadow_reports_about_what_would_have_been_commanded(objective):
    shadow, active = shadow_loop(objective=objective), Loop(feeder(), objective=objective, **TIMING)
    active.run(200)
    assert shadow.run(200).min() > 1.09
    assert withheld_kw(shadow) == pytest.approx(withheld_kw(active), rel=0.2)
    assert not shadow.decision.unresponsive.any()
    assert shadow.decision.alarms == active.decision.alarms
    assert objective == "reference" or not shadow.decision.alarms


def test_going_active_starts_from_the_real_outputs():
    loop, fresh = shadow_loop(), Loop(feeder(), **TIMING)
    loop.run(100)
    loop.in_shadow, loop.obeys[:] = False, True
    assert loop.run(30) == pytest.approx(fresh.run(30), abs=0.002)


def test_an_inverter_left_in_shadow_is_not_counted_on():
    loop = Loop(feeder(), **TIMING)
    far = int(loop.plant.true.v_pu.argmax())
    is_active = np.arange(10) != far
    loop.fleet = replace(loop.fleet, controls_p=is_active, controls_q=is_active)
    assert loop.run(40)[10:].max() <= 1.05
    assert loop.decision.reason[far] == Reason.NOT_CONTROLLED
    assert not loop.decision.unresponsive.any()


@pytest.mark.parametrize("reports_available", [False, True])
def test_a_restart_over_limited_inverters_keeps_the_band(reports_available):
    loop = Loop(feeder(), reports_available=reports_available, **TIMING)
    loop.run(150)
    loop.restart()
    assert_held_at_the_limit(loop.run(60))


def test_a_known_limit_is_lifted_gradually():
    desk = Desk()
    desk.p_kw[0] = 30
    desk.in_force["p_limit_in_force_kw"] = [30, *[np.nan] * 3]
    limits_kw = np.array([each.p_limit_kw for each in desk.run(90)])
    assert np.isnan(limits_kw[:, 1:]).all()
    assert 30 < limits_kw[0, 0] < 33
    assert np.nanmax(np.diff(limits_kw[:, 0])) < 3
    assert np.isnan(limits_kw[-1, 0])


def test_a_local_curve_is_left_alone_and_then_taken_over_where_it_stands():
    desk = Desk()
    assert np.isnan(desk.run(5, 1.04, q_kvar=-12)[-1].q_kvar).all()
    rising = (desk.step(v_pu, q_kvar=-12) for v_pu in np.linspace(1.04, 1.052, 25))
    first = next(each for each in rising if each.q_kvar[3] < 0)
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
    loop.control, state = loop.control.model_copy(update=change), loop.state
    loop.restart()
    loop.state = loop.controller.adopt(state)
    after = loop.step()
    p_kw = [np.fmin(each.p_limit_kw, loop.fleet.rated_kw) for each in (before, after)]
    assert (np.abs(p_kw[1] - p_kw[0]) < 0.035 * loop.fleet.rated_kw).all()
    assert after.q_kvar == pytest.approx(before.q_kvar, rel=0.1)


def test_a_reload_matches_inverters_by_name():
    old = Desk()
    before = old.run(2, 1.09)[-1]
    names = ("pv3", "new", "pv1")
    new = Desk(sensitivity=replace(line_sensitivity(3), voltage_names=names, inverter_names=names, rows=()))
    new.state, new.now_s = new.controller.adopt(old.state), old.now_s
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
    desk.state = desk.controller.adopt(desk.state)
    assert desk.run(6, [1, 1, 1, np.nan])[-1].reason[3] == Reason.LOST_FALLBACK


def test_nothing_is_taken_over_unless_it_is_said_to_be_in_force():
    for decision in Desk().run(5, 1.047, p_kw=30, q_kvar=-12, p_available_kw=80):
        assert np.isnan(setpoints(decision)).all()


def test_a_setpoint_that_the_runtime_replaced_is_carried_on_from():
    desk = Desk()
    assert desk.step(1.07).p_limit_kw[3] > 20
    desk.in_force["p_limit_in_force_kw"] = [*desk.in_force["p_limit_in_force_kw"][:3], 5]
    assert desk.step(1.0).p_limit_kw[3] < 10


def test_a_small_move_that_is_written_late_is_not_undone():
    prompt, late = Desk(), Desk()
    for desk in (prompt, late):
        desk.in_force["p_limit_in_force_kw"] = desk.p_kw[:] = 30
        desk.step()
    late.in_force["p_limit_in_force_kw"] = 30
    assert late.step().p_limit_kw.tolist() == prompt.step().p_limit_kw.tolist()


def test_others_take_over_when_the_runtime_keeps_dropping_a_setpoint():
    loop = Loop(feeder(v_peak_pu=1.07, q_share=0.3), **TIMING)
    is_far = np.arange(10) == loop.plant.true.v_pu.argmax()
    v_pu, loop.obeys[:] = [], False
    for _ in range(200):
        decision = loop.step()
        loop.in_force = decision.p_limit_kw, np.where(is_far, np.nan, decision.q_kvar)
        loop.plant.p_limit_kw[:], loop.plant.q_set_kvar[:] = loop.in_force
        v_pu.append(loop.plant.true.v_pu.max())
    assert_held_at_the_limit(np.array(v_pu[-100:]))
    assert decision.unresponsive.tolist() == is_far.tolist()
