import numpy as np
import pytest

from edge_ctrl.control.signals import Alarm, Quality
from tests.control.desk import Desk, setpoints

NAN, INF = np.nan, np.inf


def last_is(value, others):
    return [others] * 3 + [value]


@pytest.mark.parametrize(
    ("readings", "quality"),
    [
        ({}, Quality.GOOD),
        ({"p_kw": last_is(NAN, 80), "q_kvar": last_is(NAN, 0)}, Quality.GOOD),
        ({"p_available_kw": last_is(INF, 80)}, Quality.GOOD),
        ({"v_pu": last_is(NAN, 1)}, Quality.MISSING),
        ({"sampled_at_s": last_is(-INF, 1)}, Quality.MISSING),
        ({"sampled_at_s": last_is(-8.9, 1)}, Quality.GOOD),
        ({"sampled_at_s": last_is(-9.1, 1)}, Quality.STALE),
        ({"sampled_at_s": last_is(1e9, 1)}, Quality.STALE),
        ({"v_pu": last_is(1.73, 1)}, Quality.IMPLAUSIBLE),
        ({"v_low_pu": last_is(0.58, 1)}, Quality.IMPLAUSIBLE),
        ({"v_high_pu": last_is(INF, 1)}, Quality.IMPLAUSIBLE),
        ({"p_kw": last_is(8000, 80)}, Quality.IMPLAUSIBLE),
        ({"q_kvar": last_is(-INF, 0)}, Quality.IMPLAUSIBLE),
        ({"v_pu": last_is(NAN, 1), "p_kw": last_is(0, 80)}, Quality.ASLEEP),
        ({"v_pu": last_is(NAN, 1), "p_kw": last_is(NAN, 80)}, Quality.ASLEEP),
    ],
)
def test_quality(readings, quality):
    decision = Desk().step(**readings)
    assert decision.quality.tolist() == last_is(quality, Quality.GOOD)
    assert np.isnan(decision.p_available_kw[3]) == (quality != Quality.GOOD)


@pytest.mark.parametrize("objective", ["band", "reference"])
def test_a_stale_overvoltage_moves_nobody(objective):
    for decision in Desk(objective=objective).run(5, last_is(1.2, 1), sampled_at_s=last_is(-99, 1)):
        assert not (decision.p_limit_kw < 80).any()
        assert not np.nan_to_num(decision.q_kvar).any()


def test_a_spike_moves_nobody_even_when_its_sample_is_read_twice():
    desk = Desk()
    desk.run(3)
    spiked = desk.run(2, last_is(1.15, 1), sampled_at_s=4)
    assert [decision.quality[3] for decision in spiked] == [Quality.IMPLAUSIBLE] * 2
    after = desk.run(5)
    assert not any(decision.quality.any() for decision in after)
    assert all(np.isnan(setpoints(decision)).all() for decision in spiked + after)


@pytest.mark.parametrize(("v_pu", "samples"), [(last_is(1.1, 1), 2), (1.1, 1)])
def test_a_real_step_is_believed(v_pu, samples):
    desk = Desk()
    desk.run(3)
    assert not desk.run(samples, v_pu)[-1].quality.any()
    assert desk.step(v_pu).q_kvar[3] < 0


@pytest.mark.parametrize(("p_kw", "quality"), [(80, Quality.GOOD), (20, Quality.IMPLAUSIBLE)])
def test_a_jump_is_no_spike_if_the_inverters_own_power_explains_it(p_kw, quality):
    desk = Desk()
    desk.run(3, p_kw=20)
    assert desk.step(last_is(1.024, 1), p_kw=last_is(p_kw, 20)).quality[3] == quality


def test_voltages_that_jump_in_turn_do_not_send_a_small_site_to_its_fallback():
    desk = Desk(2, watchdog={"min_good_voltages_pct": 75})
    desk.run(3, 1.2)
    v_pu, decisions = np.array([1.2, 1.2]), []
    for step in range(10):
        v_pu[step % 2] -= 0.02
        decisions.append(desk.step(v_pu))
    assert all(np.count_nonzero(decision.quality) == 1 for decision in decisions)
    assert not any(Alarm.TOO_FEW_VOLTAGES in decision.alarms for decision in decisions)
    assert not np.isnan(decisions[-1].p_limit_kw).any()


def test_a_leap_of_power_that_no_voltage_shows_moves_nobody():
    desk = Desk()
    desk.run(20, 1.02, p_kw=last_is(-80, 80))
    assert all(np.isnan(setpoints(decision)).all() for decision in desk.run(10, 1.02))


def test_a_calm_site_is_not_frozen():
    assert not Desk(watchdog={"frozen_after_s": 10}).run(50)[-1].quality.any()


def test_a_noisy_device_that_stands_still_is_frozen_until_it_moves():
    desk, random = Desk(watchdog={"frozen_after_s": 10}), np.random.default_rng(0)
    for _ in range(40):
        desk.step(random.normal(1, 0.001, 4))
    assert not desk.run(11)[-1].quality.any()
    assert (desk.step().quality == Quality.FROZEN).all()
    assert desk.step(frequency_hz=last_is(50.01, 50)).quality.tolist() == last_is(
        Quality.GOOD, Quality.FROZEN
    )


def test_a_device_whose_frequency_stops_wandering_is_frozen():
    desk = Desk(watchdog={"frozen_after_s": 10})
    for step in range(20):
        desk.step(frequency_hz=50 + step % 2 / 100)
    assert (desk.run(13, frequency_hz=50)[-1].quality == Quality.FROZEN).all()


def test_a_device_that_stands_still_while_its_neighbour_moves_is_frozen():
    desk = Desk(watchdog={"frozen_after_s": 10})
    qualities = [desk.step(last_is(1, 1 + step / 2000)).quality.tolist() for step in range(30)]
    assert qualities[18] == [Quality.GOOD] * 4
    assert qualities[-1] == last_is(Quality.FROZEN, Quality.GOOD)


@pytest.mark.parametrize("lost", [{2: range(40)}, {1: range(3), 2: range(3)}], ids=["for_good", "at_first"])
def test_a_frozen_device_is_noticed_although_its_neighbours_have_gaps(lost):
    desk = Desk(watchdog={"frozen_after_s": 10})
    for step in range(30):
        v_pu = [NAN if step in lost.get(index, ()) else 1 + step / 2000 for index in range(3)]
        decision = desk.step([*v_pu, 1])
    assert decision.quality[3] == Quality.FROZEN


def test_readings_that_ignore_every_command_are_frozen():
    last = Desk(watchdog={"frozen_after_s": 30}).run(45, 1.08, p_kw=80, q_kvar=0)[-1]
    assert (last.quality == Quality.FROZEN).all()


@pytest.mark.parametrize("method", ["ridge", "lasso"])
@pytest.mark.parametrize(
    "readings",
    [{"q_kvar": 20}, {"q_kvar": 45}, {"q_kvar": -45}, {"p_kw": 104}, {"p_kw": -1}, {"p_available_kw": 0}],
)
def test_odd_powers_inside_the_band_touch_nobody(readings, method):
    assert all(np.isnan(setpoints(decision)).all() for decision in Desk(method=method).run(10, **readings))


@pytest.mark.parametrize(
    ("watchdog", "age_s", "quality"),
    [({}, 35, Quality.GOOD), ({}, 40, Quality.STALE), ({"stale_after_s": 10}, 11, Quality.STALE)],
)
def test_a_device_with_its_own_pace_may_miss_one_report(watchdog, age_s, quality):
    sampled_at_s, interval_s = np.array([1, 1, 1 - age_s, 1 - age_s]), np.array([0, 0, 0, 15.0])
    decision = Desk(watchdog=watchdog).step(sampled_at_s=sampled_at_s, interval_s=interval_s)
    assert decision.quality[2:].tolist() == [Quality.STALE, quality]


@pytest.mark.parametrize("gap_pu", [0, NAN])
@pytest.mark.parametrize("still_steps", [5, 13])
def test_a_frozen_device_is_not_trusted_again_after_a_gap_in_its_readings(still_steps, gap_pu):
    desk = Desk(watchdog={"frozen_after_s": 10})
    for step in range(20):
        desk.step(frequency_hz=50 + step % 2 / 100)
    desk.run(still_steps)
    desk.run(8, last_is(gap_pu, 1))
    assert desk.step().quality[3] == Quality.FROZEN
    assert desk.step(last_is(1.001, 1)).quality[3] == Quality.GOOD


@pytest.mark.parametrize(("resolution_pu", "quality"), [(0, Quality.FROZEN), (1 / 230, Quality.GOOD)])
def test_a_moving_power_vouches_only_for_a_coarse_voltage(resolution_pu, quality):
    desk, random = Desk(watchdog={"frozen_after_s": 10}), np.random.default_rng(0)
    resolution = np.full(8, resolution_pu)
    for _ in range(60):
        desk.step(1 + random.normal(0, 0.0005, 4), resolution=resolution)
    for step in range(15):
        v_pu = np.append(1 + random.normal(0, 0.0005, 3), 1.01)
        decision = desk.step(v_pu, p_kw=70 + step / 2, resolution=resolution)
    assert decision.quality.tolist() == last_is(quality, Quality.GOOD)


def test_steady_devices_that_last_moved_together_are_not_all_frozen_with_one():
    desk = Desk(6)
    for step in range(300):
        volts = np.full(6, 232.0 + 2 * (step >= 10))
        volts[5] += np.clip(step - 100, 0, 3)
        decision = desk.step(volts / 230, resolution=np.full(12, 1 / 230))
    assert np.count_nonzero(decision.quality == Quality.FROZEN) <= 1
    assert not decision.alarms
