"""The band objective in a closed loop with an AC feeder."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from edge_ctrl.control.signals import Alarm, Reason
from simulators.network.series import Series
from simulators.network.synthetic_feeders import radial_feeder
from simulators.plant.setup import GridEvent, Meter
from tests.control.desk import Desk, setpoints
from tests.control.loop import Loop, with_phases_apart

METHODS = pytest.mark.parametrize("method", ["ridge", "lasso"])
TIMING = {"period_s": 0.1, "response_time_s": 0.4}


@cache
def feeder(count=10, level="mv", v_peak_pu=1.10, q_share=0.1, kva_share=None):
    setup = radial_feeder(count, level, seed=1, v_peak_pu=v_peak_pu)
    inverters = tuple(
        replace(each, q_max_kvar=q_share * each.rated_kw, rated_kva=kva_share and kva_share * each.rated_kw)
        for each in setup.inverters
    )
    return replace(setup, inverters=inverters, response_time_constant_s=0.17, voltage_noise_pu=0.0005)


def needed_kw(setup):
    pytest.importorskip("scipy")
    from edge_ctrl.lab.study.optimum import Optimum

    best = Optimum(setup).at(0)
    return (best.p_available_kw - best.p_kw).sum()


def assert_held_at_the_limit(v_pu):
    assert 1.046 < v_pu.min() <= v_pu.max() <= 1.05


@METHODS
@pytest.mark.parametrize(
    "setup", [(25, "mv"), (25, "lv"), (3, "mv"), (10, "mv", 1.1, 0), (10, "mv", 1.16, 0.44, 1)], ids=str
)
def test_it_reaches_the_band_cheaply_and_lets_go_when_the_load_rises(setup, method):
    loop = Loop(feeder(*setup), method=method, **TIMING)
    v_pu = loop.run(150)
    assert v_pu[20:].max() <= 1.05
    assert 0.99 < loop.curtailed_kw.sum() / needed_kw(feeder(*setup)) < 1.2
    assert Reason.OVERVOLTAGE in loop.decision.reason
    loop.plant.apply(GridEvent(load_scale=4.3))
    loop.run(100)
    assert np.isnan(loop.decision.p_limit_kw).all()
    loop.run(30)
    assert loop.is_all_released


@METHODS
def test_nobody_is_touched_while_the_band_holds(method):
    loop = Loop(feeder(v_peak_pu=1.044), method=method, **TIMING)
    for _ in range(100):
        assert not loop.step().reason.any()
        assert loop.is_all_released


@pytest.mark.parametrize("v_peak_pu", [1.055, 1.08])
def test_lasso_moves_fewer_inverters_than_ridge(v_peak_pu):
    def moved(method):
        loop = Loop(feeder(25, v_peak_pu=v_peak_pu), method=method, **TIMING)
        loop.run(150)
        # Noise decides the count of any one step.
        outputs = [(loop.step(), loop.curtailed_kw, np.abs(loop.plant.true.q_kvar))[1:] for _ in range(200)]
        return np.count_nonzero(np.array(outputs) > 0.1)

    assert moved("lasso") < moved("ridge")


def badly_learned(matrix):
    error = np.random.default_rng(0).normal(size=matrix.shape)
    return matrix + 2.5 * error * np.linalg.norm(matrix) / np.linalg.norm(error)


@METHODS
@pytest.mark.parametrize("model", [lambda matrix: 0.2 * matrix, lambda matrix: 5 * matrix, badly_learned])
def test_it_settles_with_a_wrong_model(model, method):
    loop = Loop(feeder(), model=model, method=method, **TIMING)
    v_pu = loop.run(200)
    assert v_pu[60:].max() <= 1.05
    assert_held_at_the_limit(v_pu[-50:])
    assert not loop.decision.alarms


@METHODS
@pytest.mark.parametrize("radius", [0.003, 10])
def test_an_uncertainty_radius_does_not_cost_the_band(radius, method):
    loop = Loop(feeder(), method=method, uncertainty_radius=radius, **TIMING)
    assert_held_at_the_limit(loop.run(200)[-50:])


def test_a_radius_spreads_ridge_more_evenly():
    def largest_share(**keys):
        loop = Loop(feeder(), **TIMING, **keys)
        loop.run(250)
        return (loop.curtailed_kw / loop.fleet.rated_kw).max()

    assert largest_share(uncertainty_radius=0.02) < 0.95 * largest_share()


@pytest.mark.parametrize(
    "keys", [{}, {"objective": "reference", "method": "standard", "gain": 3, "v_ref_pu": 1.03}]
)
def test_ringing_is_calmed_on_inverters_that_are_far_slower_than_configured(keys):
    slow = replace(feeder(), response_time_constant_s=0.3, measurement_delay_s=0.8)
    loop = Loop(slow, period_s=0.1, response_time_s=0.2, **keys)
    assert any(Alarm.OSCILLATION in loop.step().alarms for _ in range(500))
    assert np.ptp(loop.run(700)[-100:]) < 0.003
    # The reference objective does not aim for the band, and may settle outside it.
    assert loop.decision.alarms == (Alarm.BAND_BROKEN if loop.plant.true.v_pu.max() > 1.05 else Alarm(0))


@pytest.mark.parametrize("delay_lags", [4, 6, 8, 10])
def test_ringing_is_noticed_soon_when_the_answers_come_too_late_to_count_as_following(delay_lags):
    loop = Loop(replace(feeder(), measurement_delay_s=delay_lags), response_time_s=0)
    assert any(Alarm.OSCILLATION in loop.step().alarms for _ in range(100))


@pytest.mark.parametrize("high_pu", [1.1, 1.13, 1.2])
def test_no_more_than_half_the_band_is_corrected_before_the_feeder_answers(high_pu):
    desk = Desk(10)
    move = np.nan_to_num(setpoints(desk.step(np.linspace(1.02, high_pu, 10))) - np.repeat([80, 0], 10))
    assert desk.sensitivity.matrix[-1].dot(move) / 1e3 == pytest.approx(-0.05, abs=0.001)


@pytest.mark.parametrize(("p_kw", "q_kvar", "is_deaf"), [(20, -15, False), (80, -15, True), (20, 15, True)])
def test_a_q_that_a_power_factor_limits_raises_no_alarm(p_kw, q_kvar, is_deaf):
    desk = Desk(keys={"p_min_kw": 100})
    decision = [desk.step(1.06 + step % 3 / 1e4, p_kw=p_kw, q_kvar=q_kvar) for step in range(40)][-1]
    assert decision.q_kvar[-1] == -30
    assert decision.unresponsive[-1] == is_deaf


def test_the_gain_is_given_back_once_the_ringing_has_ended():
    loop = Loop(feeder(), response_time_s=0)
    loop.plant.setup = replace(loop.plant.setup, measurement_delay_s=5)
    assert any(Alarm.OSCILLATION in loop.step().alarms for _ in range(300))
    loop.plant.setup = feeder()
    loop.run(600)
    assert loop.state.estimates.slowdown == 1


@METHODS
def test_undervoltage_is_corrected_with_q(method):
    setup = replace(feeder(q_share=0.4), events=(GridEvent(pv_scale=0, load_scale=2.4),))
    loop = Loop(setup, method=method, **TIMING)
    assert loop.plant.true.v_pu.min() < 0.94
    loop.run(100)
    assert 0.95 <= loop.plant.true.v_pu.min() < 0.954
    assert np.isnan(loop.decision.p_limit_kw).all()
    assert Reason.UNDERVOLTAGE in loop.decision.reason


@METHODS
@pytest.mark.parametrize("source_v_pu", [1.12, 0.85])
def test_an_unreachable_band_raises_an_alarm_and_winds_nothing_up(source_v_pu, method):
    def recovery(stuck_steps):
        loop = Loop(replace(feeder(), voltage_noise_pu=0), method=method, **TIMING)
        loop.run(60)
        loop.plant.apply(GridEvent(source_v_pu=source_v_pu))
        loop.run(stuck_steps)
        assert loop.decision.alarms == Alarm.BAND_UNREACHABLE
        loop.plant.apply(GridEvent(source_v_pu=1.0))
        v_pu = loop.run(120)
        assert not loop.decision.alarms
        assert_held_at_the_limit(v_pu[-20:])
        return v_pu

    assert recovery(300) == pytest.approx(recovery(60), abs=0.003)


def test_that_alarm_waits_as_usual_when_shadow_mode_ends():
    loop = Loop(replace(feeder(), voltage_noise_pu=0), **TIMING)
    loop.in_shadow = True
    loop.run(60)
    loop.plant.apply(GridEvent(source_v_pu=1.12))
    loop.run(5)
    loop.in_shadow = False
    alarms = [loop.step().alarms & Alarm.BAND_UNREACHABLE for _ in range(60)]
    assert not any(alarms[:20])
    assert alarms[-1]


def test_a_reload_does_not_end_that_alarm():
    loop = Loop(replace(feeder(), voltage_noise_pu=0, events=(GridEvent(source_v_pu=1.12),)), **TIMING)
    loop.run(100)
    loop.state = loop.controller.adopt(loop.state)
    assert all(loop.step().alarms & Alarm.BAND_UNREACHABLE for _ in range(40))


def test_the_highest_and_the_lowest_phase_each_meet_their_limit():
    for source_v_pu, load_scale, pv_scale in ((1.0, 1, 1), (1.0, 2, 0)):
        event = GridEvent(source_v_pu=source_v_pu, load_scale=load_scale, pv_scale=pv_scale)
        loop = Loop(replace(feeder(q_share=0.4), events=(event,)), **TIMING)
        loop.spoil = lambda read: with_phases_apart(read, 0.01, -0.01)
        loop.run(100)
        assert np.abs(loop.plant.true.v_pu - 1).max() == pytest.approx(0.038, abs=0.002)


def test_a_meter_is_held_in_the_band():
    setup = feeder()
    far_bus = setup.inverters[int(Loop(setup).plant.true.v_pu.argmax())].bus
    loop = Loop(replace(setup, meters=(Meter("end", far_bus),)), **TIMING)
    loop.spoil = lambda read: with_phases_apart(read, 0.01 * (np.arange(11) == 10))
    loop.run(100)
    assert loop.plant.true.v_pu[10] == pytest.approx(1.039, abs=0.001)


def test_a_heavy_weight_spares_an_inverter():
    plain = Loop(feeder(), **TIMING)
    plain.run(150)
    most = int(plain.curtailed_kw.argmax())
    weighted = Loop(feeder(), keys={most: {"weight": 5}}, **TIMING)
    assert_held_at_the_limit(weighted.run(150)[-20:])
    assert weighted.curtailed_kw[most] < 0.05 * plain.curtailed_kw[most]


@METHODS
@pytest.mark.parametrize("voltage_noise_pu", [0, 0.0005])
def test_others_take_over_from_an_unresponsive_inverter(voltage_noise_pu, method):
    loop = Loop(replace(feeder(), voltage_noise_pu=voltage_noise_pu), method=method, **TIMING)
    far = int(loop.plant.true.v_pu.argmax())
    loop.obeys[far] = False
    assert_held_at_the_limit(loop.run(400)[120:])
    assert np.flatnonzero(loop.decision.unresponsive).tolist() == [far]
    loop.obeys[far] = True
    assert loop.run(60).max() <= 1.05
    assert not loop.decision.unresponsive.any()


def test_inverters_that_report_no_power_still_hold_the_band():
    loop = Loop(replace(feeder(v_peak_pu=1.14), events=(GridEvent(pv_scale=0.7),)), **TIMING)
    loop.spoil = lambda read: replace(read, p_kw=read.p_kw * np.nan, q_kvar=read.q_kvar * np.nan)
    assert_held_at_the_limit(loop.run(300)[-50:])
    loop.plant.apply(GridEvent(pv_scale=0.2))
    loop.run(150)
    assert loop.is_all_released


@pytest.mark.parametrize("count", [10, 25])
def test_ramps_are_kept_and_the_band_is_still_reached(count):
    keys = {index: {"p_ramp_kw_per_s": 50, "q_ramp_kvar_per_s": 10} for index in range(count)}
    loop = Loop(feeder(count), keys=keys, **TIMING)
    decisions = [loop.step() for _ in range(200)]
    assert np.nanmax(np.abs(np.diff([each.p_limit_kw for each in decisions], axis=0))) == pytest.approx(5)
    assert np.nanmax(np.abs(np.diff([each.q_kvar for each in decisions], axis=0))) == pytest.approx(1)
    assert_held_at_the_limit(loop.run(30))


def test_a_limit_follows_a_cloud_down():
    loop = Loop(feeder(), **TIMING)
    loop.run(100)
    loop.plant.apply(GridEvent(pv_scale=0.1))
    loop.run(45)
    assert not (loop.decision.p_limit_kw > loop.plant.true.p_kw + 0.2 * loop.fleet.rated_kw).any()
    assert loop.decision.p_available_kw == pytest.approx(0.1 * loop.fleet.rated_kw)


def test_hidden_available_power_follows_the_free_inverters():
    inverters = tuple(replace(each, pv="sun") for each in feeder().inverters)
    loop = Loop(replace(feeder(), inverters=inverters, pv=Series([0, 20], {"sun": [0.4, 1]})), **TIMING)
    loop.run(190)
    assert loop.curtailed_kw.max() > 0.3 * loop.fleet.rated_kw.min()
    assert loop.decision.p_available_kw == pytest.approx(loop.plant.true.p_available_kw, rel=0.05)


@METHODS
@pytest.mark.parametrize("v_peak_pu", [1.0495, 1.07])
def test_noise_does_not_make_it_chatter_between_released_and_controlled(v_peak_pu, method):
    loop = Loop(feeder(v_peak_pu=v_peak_pu), method=method, **TIMING)
    loop.run(100)
    decisions = [loop.step() for _ in range(400)]
    is_released = np.isnan([np.concatenate([each.p_limit_kw, each.q_kvar]) for each in decisions])
    assert np.diff(is_released, axis=0).sum(axis=0).max() <= 10


def test_a_fixed_margin_is_kept():
    assert Loop(feeder(), margin_pu=0.01, **TIMING).run(100)[-30:] == pytest.approx(1.04, abs=0.0006)


@pytest.mark.parametrize("method", ["standard", "ridge", "lasso"])
@pytest.mark.parametrize("level", ["mv", "lv"])
def test_the_reference_objective_sets_its_own_gains(level, method):
    loop = Loop(feeder(level=level), objective="reference", method=method, **TIMING)
    v_pu = loop.run(200)[-50:]
    assert v_pu.max() < 1.06
    assert np.ptp(v_pu) < 0.002


def test_the_band_comes_before_a_heavy_weight():
    keys = {index: {"weight": 100} if index > 6 else {"p_min_kw": 1e4} for index in range(10)}
    loop = Loop(feeder(), keys=keys, **TIMING)
    assert loop.run(300)[-150:].max() <= 1.05
    assert not loop.decision.alarms


def test_a_band_that_is_missed_by_a_little_raises_the_alarm_too():
    loop = Loop(feeder(v_peak_pu=1.051, q_share=0), keys={i: {"p_min_kw": 1e4} for i in range(10)}, **TIMING)
    loop.run(80)
    assert all(loop.step().alarms == Alarm.BAND_UNREACHABLE for _ in range(50))


def test_hidden_available_power_is_found_when_every_inverter_is_curtailed():
    inverters = tuple(replace(each, pv="sun") for each in feeder(3).inverters)
    setup = replace(feeder(3), inverters=inverters, pv=Series([0, 30], {"sun": [0.4, 1]}))
    loop = Loop(setup, objective="reference", **TIMING)
    loop.run(450)
    assert loop.plant.score.curtailed_pct < 45


def test_the_others_keep_helping_a_voltage_through_a_short_gap_in_its_readings():
    desk = Desk()
    before = desk.run(3, [1, 1, 1, 1.06])[-1]
    assert desk.run(6, [1, 1, 1, np.nan])[-1].q_kvar[2] < 0.9 * before.q_kvar[2] < 0


@pytest.mark.parametrize(("age_s", "is_helped"), [(11, True), (13, False)])
def test_a_voltage_that_goes_stale_is_bridged_for_two_lags_from_its_last_sample(age_s, is_helped):
    desk = Desk(period_s=1, response_time_s=5, watchdog={"stale_after_s": 10})
    desk.step([1, 1, 1, 1.1])
    last_s = desk.now_s
    for _ in range(age_s):
        desk.step([1, 1, 1, 1.1], sampled_at_s=[*[desk.now_s + 1] * 3, last_s])
    assert desk.state.solution.multipliers.any() == is_helped


def test_a_misread_power_does_not_curtail_for_a_voltage_that_is_only_bridged():
    desk = Desk(period_s=1, response_time_s=5)
    desk.run(5, 1.02, p_kw=9)
    decision = desk.step([1.02, 1.02, 1.02, np.nan], p_kw=[90, 90, 90, 9])
    assert np.isnan(decision.p_limit_kw).all()
    assert np.isnan(decision.q_kvar).all()
