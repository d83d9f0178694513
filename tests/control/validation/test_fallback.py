import numpy as np
import pytest

from edge_ctrl.control.fleet import Ability
from edge_ctrl.control.signals import Alarm, Reason
from simulators.network.synthetic_feeders import unbalanced_feeder
from tests.control.desk import USUAL, Desk, line_sensitivity, setpoints
from tests.control.site_loop import SiteLoop

NAN = np.nan
FIXED = {"fallback": "fixed", "fallback_p_pct": 20, "fallback_q_pct": -50}
FALLBACKS = pytest.mark.parametrize(("watchdog", "expected"), [({}, [NAN, NAN]), (FIXED, [20, -15])])


@FALLBACKS
@pytest.mark.parametrize("objective", ["band", "reference"])
def test_a_lost_inverter_holds_and_then_falls_back(objective, watchdog, expected):
    desk = Desk(objective=objective, watchdog={"revert_after_s": 20, **watchdog})
    before = setpoints(desk.run(3, 1.07)[-1])
    assert before[3] < 80
    lost = desk.run(21, [1.06, 1.06, 1.06, NAN], p_kw=50)
    for decision in lost[:20]:
        assert decision.reason[3] == Reason.HOLDING
        assert setpoints(decision)[3::4].tolist() == before[3::4].tolist()
    assert lost[20].reason[3] == Reason.LOST_FALLBACK
    assert setpoints(lost[20])[3::4] == pytest.approx(expected, nan_ok=True)
    assert lost[20].p_limit_kw[2] < before[2]
    assert Alarm.TOO_FEW_VOLTAGES not in lost[20].alarms


@FALLBACKS
def test_too_few_voltages_send_the_site_to_its_fallback_after_a_pause(watchdog, expected):
    desk = Desk(watchdog=watchdog)
    before = setpoints(desk.run(3, 1.07)[-1])
    blind = desk.run(6, [1.07, NAN, NAN, NAN], p_kw=50)
    for decision in blind[:5]:
        np.testing.assert_array_equal(setpoints(decision), before)
        assert not decision.alarms
    assert blind[5].alarms == Alarm.TOO_FEW_VOLTAGES
    assert (blind[5].reason == Reason.SITE_FALLBACK).all()
    assert setpoints(blind[5]) == pytest.approx(np.repeat(expected, 4), nan_ok=True)


def test_a_flickering_link_neither_starts_nor_ends_the_fallback():
    desk = Desk()
    assert not any(desk.step(NAN if step % 3 else 1.0).alarms for step in range(30))
    desk.run(10, NAN)
    assert all(desk.step(1.0 if step % 3 else NAN).alarms for step in range(30))


@pytest.mark.parametrize("objective", ["band", "reference"])
def test_the_site_resumes_from_a_fixed_fallback_without_a_jump(objective):
    desk = Desk(objective=objective, watchdog=FIXED)
    desk.step()
    desk.run(10, NAN)
    trace = np.array([np.nan_to_num(setpoints(decision)) for decision in desk.run(25)])
    assert trace[0].tolist() == [20] * 4 + [-15] * 4
    assert np.abs(np.diff(trace, axis=0)).max() < 13
    assert (trace[-1] > trace[0]).all()


def test_devices_get_time_to_answer_at_the_start():
    decisions = Desk(watchdog=FIXED).run(20, NAN, sampled_at_s=-np.inf)
    assert all(np.isnan(setpoints(decision)).all() and not decision.alarms for decision in decisions[:15])
    assert decisions[-1].alarms == Alarm.TOO_FEW_VOLTAGES


def test_night_raises_no_alarm_and_the_first_to_wake_is_steered():
    desk = Desk()
    assert not any(decision.alarms for decision in desk.run(100, NAN, p_kw=0))
    assert desk.step([NAN, NAN, NAN, 0.93], p_kw=[0, 0, 0, 2]).q_kvar[3] > 0


def test_meters_count_towards_the_good_voltages():
    desk = Desk(sensitivity=line_sensitivity(2, meters=3))
    assert desk.run(30, [1, 1, NAN, NAN, NAN])[-1].alarms == Alarm.TOO_FEW_VOLTAGES


def test_an_inverter_without_controls_is_never_given_a_setpoint():
    desk = Desk(abilities=[None, Ability(100, controls_p=False), Ability(100), USUAL], watchdog=FIXED)
    for decision in desk.run(5, 1.1) + desk.run(20, NAN, p_kw=50):
        assert np.isnan(setpoints(decision)).tolist() == [True, True, False, False, True, True, True, False]
        assert decision.reason[:2].tolist() == [Reason.NOT_CONTROLLED] * 2


def test_a_cap_is_held_inside_the_band():
    for decision in Desk(keys={"p_max_kw": 60}).run(3):
        assert decision.p_limit_kw.tolist() == [60] * 4
        assert (decision.reason == Reason.CAPPED).all()


def test_a_q_that_reads_tenfold_is_tried_again_after_doubling_breaks():
    desk, tried_at_s = Desk(watchdog={"revert_after_s": 20}, period_s=2), []
    while desk.now_s < 2400:
        was_free = desk.q_kvar[3] == 0
        decision = desk.step(1.07, q_kvar=desk.q_kvar * [1, 1, 1, 10])
        if was_free and desk.q_kvar[3]:
            tried_at_s.append(desk.now_s)
    assert np.diff(tried_at_s) == pytest.approx([324, 624, 1224], abs=10)
    assert decision.q_on_break.tolist() == [False, False, False, True]
    assert decision.reason[3] == Reason.OVERVOLTAGE
    assert decision.p_limit_kw[3] < 80


@pytest.mark.parametrize(("steps", "p_kw"), [(5, 50), (22, 9e3), (40, 50)])
def test_garbage_that_the_release_did_not_end_costs_no_break(steps, p_kw):
    desk = Desk(watchdog={"revert_after_s": 20})
    desk.run(3, 1.07)
    desk.run(steps, 1.07, p_kw=[50, 50, 50, p_kw], q_kvar=[0, 0, 0, 9e3])
    assert desk.step(1.07).q_kvar[3] < 0


@pytest.mark.parametrize(("read_from_step", "steered_from_step"), [(0, 0), (2, 2), (99, 4)])
def test_a_street_is_steered_once_every_roof_is_read_or_overdue(read_from_step, steered_from_step):
    loop = SiteLoop(unbalanced_feeder(6, seed=1, v_peak_pu=1.1))
    is_late = loop.controller.measurements.device == 0
    is_steered = []
    for step in range(6):
        loop.spoil = None if step >= read_from_step else lambda values: np.putmask(values, is_late, np.nan)
        loop.step()
        is_steered.append(not np.isnan(loop.in_force).all())
    assert is_steered.index(True) == steered_from_step
