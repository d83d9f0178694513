"""Voltages that are stuck, biased or out of the inverters' reach."""

from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.control.signals import Alarm, Doubt
from simulators.network.synthetic_feeders import unbalanced_feeder
from simulators.plant.setup import GridEvent, Meter
from tests.control.learning.test_identification import line, under_clouds
from tests.control.site_loop import SiteLoop, curtailed_kw
from tests.control.test_limits import street, with_load_steps

MODELS = pytest.mark.parametrize("scale", [1.0, None], ids=["given", "learned"])


def needed_kw(setup):
    return SiteLoop(setup).run(200, curtailed_kw)[-1]


def doubts(loop):
    return {(each.measurement.device, each.doubt) for each in loop.decision.suspects}


@MODELS
@pytest.mark.parametrize("stuck_pu", [1.0495, 1.06, 1.15, 0.93])
@pytest.mark.parametrize("after_s", [0, 100])
def test_a_stuck_voltage_is_named_and_left_out_until_it_moves(stuck_pu, after_s, scale):
    setup = line()
    loop = SiteLoop(setup, scale=scale)
    loop.run(after_s)
    loop.spoil = lambda values: values.put(2, stuck_pu)
    loop.run(240)
    assert doubts(loop) == {(loop.names[2], Doubt.STUCK)}
    # A site that learns is still probing, with a model that is only minutes old.
    assert loop.run(30, curtailed_kw).mean() < (1.5 if scale else 2) * needed_kw(setup)
    loop.spoil = None
    loop.run(20)
    assert not doubts(loop)


def test_a_voltage_that_varies_between_the_looks_is_not_stuck():
    loop = SiteLoop(under_clouds(line(v_peak_pu=1.05), 300))

    def differs_between_the_looks(values):
        is_between = loop.plant.time_s - loop.state.learned.looked_at_s < 2
        values.put(5, 1.0204 if is_between and loop.state.learned.looked_at_s else 1.02)

    loop.spoil = differs_between_the_looks
    assert not any(loop.run(300, lambda _: len(doubts(loop))))


def test_a_stuck_voltage_is_named_under_a_mean_too():
    loop = SiteLoop(line(), average_s=120)
    loop.spoil = lambda values: values.put(2, 1.052)
    loop.run(240)
    assert doubts(loop) == {(loop.names[2], Doubt.STUCK)}


def test_a_voltage_that_sticks_inside_the_band_is_named_too():
    loop = SiteLoop(under_clouds(line(v_peak_pu=1.05), 600))
    loop.spoil = lambda values: values.put(5, 1.02)
    loop.run(600)
    assert doubts(loop) == {(loop.names[5], Doubt.STUCK)}


@MODELS
def test_a_biased_voltage_is_named_with_its_cost_and_still_held(scale):
    setup = line(12)
    loop = SiteLoop(setup, scale=scale)
    loop.spoil = lambda values: values.put(10, values[10] + 0.03)
    loop.run(300)
    (suspect,) = loop.decision.suspects
    assert (suspect.measurement.device, suspect.doubt) == (loop.names[10], Doubt.BIASED)
    # A model that is still young does not know the nearest neighbours, so it compares with the highest.
    assert suspect.gap_pu == pytest.approx(0.03, abs=0.005 if scale else 0.01)
    extra_kw = curtailed_kw(loop.plant.true) - needed_kw(setup)
    assert 0.5 * extra_kw < suspect.cost_kw < 2 * extra_kw
    assert loop.plant.true.v_pu[10] < 1.0205
    loop.spoil = None
    loop.run(150)
    assert not doubts(loop)


@pytest.mark.parametrize("model", ["true", "wrong", "learned"])
def test_a_meter_that_the_fleet_cannot_move_is_given_up(model):
    plain = line()
    bus = plain.feeder.buses[0].number if model == "true" else plain.inverters[3].bus
    loop = SiteLoop(replace(plain, meters=(Meter("far", bus),)), scale=None if model == "learned" else 1.0)
    random = np.random.default_rng(1)
    loop.spoil = lambda values: values.put(-1, random.normal(1.06, 0.0005))
    loop.run(200)
    assert doubts(loop) == {("far", Doubt.IMMOVABLE)}
    assert loop.run(400, curtailed_kw).mean() < 1.5 * needed_kw(plain)


def test_a_stuck_power_at_a_meter_with_a_limit_brings_the_fallback():
    loop = SiteLoop(street(1.03, export_max_kw=1.2))
    loop.run(10)
    stuck_kw = loop.plant.true.flow_kw.sum()
    loop.spoil = lambda values: values.put(-1, stuck_kw)
    loop.plant.apply(GridEvent(pv_scale=0.5))
    loop.run(120)
    assert Alarm.METER_LOST in loop.decision.alarms


@MODELS
def test_steps_of_load_and_of_the_tap_raise_no_doubt(scale):
    loop = SiteLoop(with_load_steps(street(1.09, seed=4), 1500, every_s=30), scale=scale)
    for source_v_pu in (1.0, 1.02, 1.035, 1.01, 1.03):
        loop.plant.apply(GridEvent(source_v_pu=source_v_pu))
        loop.run(300)
    assert not loop.suspects
    assert not loop.alarms


def test_a_voltage_that_keeps_up_with_the_others_counts_again_although_the_model_overrates_it():
    loop, noise = SiteLoop(line(v_peak_pu=1.04)), np.random.default_rng(0)
    loop.spoil = lambda values: values.put(2, noise.normal(1.07, 0.0002))
    loop.run(200)
    assert doubts(loop) == {(loop.names[2], Doubt.IMMOVABLE)}
    offset_pu = 1.07 - loop.plant.true.v_pu[2]
    loop.spoil = lambda values: values.put(2, values[2] + offset_pu)
    loop.model.gain[2] = 8.0
    loop.plant.apply(GridEvent(pv_scale=0.75))
    loop.run(12)
    assert (loop.names[2], Doubt.IMMOVABLE) not in doubts(loop)


@pytest.mark.parametrize("scale", [1.0, None], ids=["with wide radii", "learned"])
def test_an_immovable_voltage_on_a_street_is_given_up_however_uncertain_the_model(scale):
    plain = street(1.08)
    loop = SiteLoop(replace(plain, meters=(Meter("far", plain.inverters[3].bus),)), scale=scale)
    if scale:
        loop.given = replace(loop.given, uncertainty=0.7 * np.linalg.norm(loop.given.matrix, axis=0))
        loop.restart()
    random = np.random.default_rng(1)
    loop.spoil = lambda values: values.put(-1, random.normal(1.06, 0.0005))
    loop.run(200)
    assert doubts(loop) == {("far", Doubt.IMMOVABLE)}


@pytest.mark.parametrize(("seed", "roofs", "free_roof"), [(1012, 5, 3), (1128, 3, 1)])
def test_a_first_guess_is_no_evidence_against_a_voltage_on_another_phase(seed, roofs, free_roof):
    setup = unbalanced_feeder(roofs, seed=seed, v_peak_pu=(1.12, 1.14)[seed % 3])
    loop, is_commanded = (
        SiteLoop(replace(setup, voltage_noise_pu=0.0002), scale=None),
        np.arange(roofs) != free_roof,
    )
    loop.fleet = replace(loop.fleet, controls_p=is_commanded, controls_q=is_commanded)
    loop.run(40)
    assert not loop.suspects


def test_the_high_voltage_of_a_roof_that_is_not_commanded_is_no_bias():
    setup = replace(unbalanced_feeder(5, seed=1020, v_peak_pu=1.12), voltage_noise_pu=0.0002)
    loop, is_commanded = SiteLoop(setup, scale=None), np.arange(5) != 4
    loop.fleet = replace(loop.fleet, controls_p=is_commanded, controls_q=is_commanded)
    loop.run(200)
    assert not loop.suspects
