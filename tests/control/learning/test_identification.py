"""Learning the model from nothing, while the band is held."""

from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.learning.belief import first_belief, updated
from edge_ctrl.control.measurements import Measurements, device_rows
from edge_ctrl.control.model import initial_model
from edge_ctrl.control.signals import Alarm, Reason
from simulators.network.series import Series
from simulators.network.synthetic_feeders import radial_feeder, unbalanced_feeder
from simulators.plant.setup import GridEvent
from tests.control.site_loop import SiteLoop, curtailed_kw
from tests.control.test_limits import street


def line(count=6, v_peak_pu=1.10, seed=2):
    return replace(radial_feeder(count, "mv", seed=seed, v_peak_pu=v_peak_pu), voltage_noise_pu=0.0003)


def under_clouds(setup, duration_s):
    times_s, random = np.arange(0, duration_s + 30, 30), np.random.default_rng(3)
    sun = {each.name: random.uniform(0.5, 1, len(times_s)) for each in setup.inverters}
    inverters = tuple(replace(each, pv=each.name) for each in setup.inverters)
    return replace(setup, inverters=inverters, pv=Series(times_s, sun))


def probes(loop, duration_s):
    return loop.run(duration_s, lambda _: Reason.PROBING in loop.decision.reason)


@pytest.mark.parametrize("learned_before_s", [0, 120])
def test_only_a_guess_made_under_misread_ratings_is_dropped_when_they_are_corrected(learned_before_s):
    loop = SiteLoop(line(), scale=None)
    true_fleet = loop.fleet
    loop.run(learned_before_s)
    loop.fleet = replace(
        true_fleet, rated_kw=1000 * true_fleet.rated_kw, q_max_kvar=1000 * true_fleet.q_max_kvar
    )
    loop.run(20)
    loop.fleet = true_fleet
    loop.run(2)
    assert (loop.controller.knowledge(loop.state) is not None) == bool(learned_before_s)
    loop.run(120)
    assert loop.run(120).max() < 1.051


@pytest.mark.parametrize("setup", [street(1.09), line()], ids=["street", "line"])
def test_the_band_is_held_from_the_first_minute_and_the_probes_die_away(setup):
    loop, informed = SiteLoop(setup, scale=None), SiteLoop(setup)
    loop.run(60)
    assert (loop.run(600) > 1.05).mean() < 0.01
    nearly_spent = loop.controller.knowledge(loop.state)._replace(probe_looks=5)
    loop.state = loop.controller.resume(loop.state, nearly_spent)
    assert probes(loop, 150).any()
    assert not probes(loop, 150).any()
    informed.run(100)
    assert loop.run(100, curtailed_kw).mean() < 1.25 * informed.run(100, curtailed_kw).mean()
    assert not loop.alarms
    assert not loop.suspects


def test_power_that_lowers_a_voltage_on_another_phase_is_learned_and_used():
    loop = SiteLoop(
        replace(unbalanced_feeder(5, seed=6, v_peak_pu=1.10), voltage_noise_pu=0.0005), scale=None
    )
    is_commanded = np.arange(5) != loop.plant.true.v_pu[:5].argmax()
    loop.fleet = replace(loop.fleet, controls_p=is_commanded, controls_q=is_commanded)
    loop.run(34)
    assert loop.run(120).mean() < 1.07
    assert loop.model.matrix[np.argmin(is_commanded), :5].min() < 0


def street_with_a_free_roof(seed, roofs, v_peak_pu):
    """One roof is not commanded, and some others give no Q."""
    setup = unbalanced_feeder(roofs, seed=seed, v_peak_pu=v_peak_pu)
    loop = SiteLoop(replace(setup, voltage_noise_pu=0.0002), scale=None)
    controls_p = np.arange(roofs) != np.random.default_rng(seed).integers(roofs)
    controls_q = controls_p & (np.random.default_rng(seed).random(roofs) < 0.6)
    loop.fleet = replace(loop.fleet, controls_p=controls_p, controls_q=controls_q)
    return loop


@pytest.mark.parametrize(("seed", "roofs", "v_peak_pu"), [(33, 3, 1.06), (341, 5, 1.1)])
def test_a_wrong_sign_does_not_keep_a_voltage_outside_in_steady_sun(seed, roofs, v_peak_pu):
    loop = street_with_a_free_roof(seed, roofs, v_peak_pu)
    assert loop.run(600)[-20:].mean() < 1.051


def test_a_row_whose_entries_cancel_is_not_taken_for_too_small():
    loop = street_with_a_free_roof(224, 3, 1.1)
    assert loop.run(60, lambda _: loop.model.gain.max()).max() < 3
    assert not loop.suspects


def test_a_rating_that_stays_a_thousand_times_too_high_does_not_keep_the_loop_ringing():
    loop = SiteLoop(line(), scale=None)
    is_misread = np.arange(len(loop.names)) == 0
    rated_kw = np.where(is_misread, 1000, 1) * loop.fleet.rated_kw
    loop.fleet = replace(loop.fleet, rated_kw=rated_kw, controls_p=~is_misread, controls_q=~is_misread)
    loop.run(600)
    assert loop.run(100, lambda true: curtailed_kw(true) / true.p_available_kw.sum()).mean() < 0.15


def test_the_first_look_is_learned_from():
    loop = SiteLoop(street(1.09), scale=None)
    loop.run(8)
    assert loop.controller.knowledge(loop.state).updates == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_one_phase_inverter_is_known_to_move_its_own_voltage_most(seed):
    setup = unbalanced_feeder(5, seed=seed, v_peak_pu=1.10)
    inverters = tuple(replace(each, phases=each.phases[0]) for each in setup.inverters)
    loop = SiteLoop(under_clouds(replace(setup, inverters=inverters), 200), scale=None)
    for matrix in loop.run(200, lambda _: loop.model.matrix[:5])[2:]:
        assert np.array_equal(matrix[:, :5].diagonal(), np.abs(matrix[:, :5]).max(axis=1))
        assert matrix[:, 5:].diagonal().min() >= 0


def test_probes_before_the_band_binds_teach_the_phases_and_cost_little():
    loop = SiteLoop(street(1.035), scale=None)
    loop.run(6)
    guessed = loop.model_error()
    lost_kw = loop.run(1200, curtailed_kw)
    assert loop.model_error() < 0.5 * guessed
    assert (loop.model.matrix < 0).any()
    assert 0 < lost_kw.mean() < 0.004 * loop.plant.true.p_kw.sum()
    assert 0.2 < loop.decision.model_known.min() <= 1


@pytest.mark.parametrize("why", ["night", "flash", "far from the limit"])
def test_nothing_is_probed(why):
    loop = SiteLoop(line(v_peak_pu=1.04), scale=None, may_probe=why != "flash")
    if why == "far from the limit":
        loop = SiteLoop(line(v_peak_pu=1.04), scale=None, v_min_pu=0.9, v_max_pu=1.1)
    loop.plant.apply(GridEvent(pv_scale=0 if why == "night" else 1))
    loop.run(10)
    assert np.isnan(loop.run(100, lambda _: np.array(loop.in_force))).all()


def test_shadow_mode_learns_from_the_sun_alone():
    loop = SiteLoop(under_clouds(line(), 900), scale=None)
    loop.in_shadow = True
    assert not probes(loop, 900).any()
    true = loop.rows.values(loop.plant.linearise())[:, :6]
    assert np.linalg.norm(loop.model.matrix[:, :6] - true) < 0.15 * np.linalg.norm(true)


@pytest.mark.parametrize("learns_in_shadow", [True, False])
def test_the_learned_model_outlives_a_change_of_mode(learns_in_shadow):
    loop = SiteLoop(under_clouds(line(), 300), scale=None)
    loop.in_shadow = learns_in_shadow
    loop.run(300)
    learned = loop.model.matrix
    loop.in_shadow = not learns_in_shadow
    loop.step()
    assert loop.model.matrix == pytest.approx(learned)


def test_a_switch_is_noticed_and_learned():
    setup = under_clouds(line(), 2400)
    loop = SiteLoop(setup, scale=None)
    loop.run(1200)
    assert not loop.alarms
    loop.plant.apply(GridEvent(move_source_to_bus=setup.inverters[-1].bus))
    before = loop.model_error()
    loop.run(300)
    assert Alarm.MODEL_CHANGED in loop.decision.alarms
    loop.run(900)
    assert loop.model_error() < 0.3 * before
    assert not loop.decision.alarms


def test_a_new_controller_carries_on_from_the_knowledge():
    loop = SiteLoop(line(v_peak_pu=1.04), scale=None)
    loop.run(300)
    knowledge, model, known = loop.controller.knowledge(loop.state), loop.model, loop.decision.model_known
    loop.restart()
    loop.state = loop.controller.resume(loop.state, knowledge)
    loop.step()
    assert loop.model.matrix == pytest.approx(model.matrix)
    loop.run(6)
    assert loop.decision.model_known == pytest.approx(known, abs=0.05)


@pytest.mark.parametrize("scale", [0.001, 0.1, 10, 1000])
@pytest.mark.parametrize("learn", [False, True])
def test_a_model_of_the_wrong_size_neither_cuts_deep_nor_fails_in_silence(scale, learn):
    setup = line()
    informed, loop = SiteLoop(setup), SiteLoop(setup, scale=scale, learn=learn)
    needed_kw = informed.run(200, curtailed_kw)[-1]
    seen = loop.run(300, lambda true: (curtailed_kw(true), true.v_pu.max()))
    assert seen[:, 0].max() < 2.5 * needed_kw
    assert 1.044 < seen[-30:, 1].min() <= seen[-30:, 1].max() < 1.0505


@pytest.mark.parametrize(("others", "keeps_signs"), [("abc", False), ("a", True), ("", True)])
def test_negative_entries_go_only_in_a_fleet_that_is_known_to_be_on_three_phases(others, keeps_signs):
    measurements = Measurements([*device_rows("one", "abc"), *device_rows("other", others)])
    model = initial_model(ControlConfig(learn=True), measurements, ["one", "other"], None)
    model = model._replace(matrix=np.tile([0.004, -0.002, 0.003, -0.002], (len(model.row), 1)), is_blank=None)
    change, unbound = np.array([-1.0, 0, 0, 0]), np.zeros(len(model.row))
    arguments = first_belief(model), model, model.effect(change), change, unbound
    _, model = updated(*arguments, has_probed=True, in_place=False)
    assert (model.matrix[0].min() < 0) == keeps_signs
