from dataclasses import replace

import numpy as np
import pytest

from simulators.network.feeder import Branch, Bus, Feeder, SwitchingError
from simulators.network.loads import Load, LoadModel
from simulators.network.powerflow import PowerFlowError
from simulators.network.synthetic_feeders import unbalanced_feeder
from simulators.plant.setup import GridEvent, Inverter, Meter, PlantSetup
from simulators.plant.simulation import Plant
from tests.plant.test_power_flow import SETUP

METERED = replace(
    SETUP, meters=(Meter("busbar", 12, branch=(7, 12)), Meter("street", 500, branch=(500, 0)), Meter("x", 30))
)
# A resistive cable of 0.16 ohm in each phase and in the neutral.
CABLE = Feeder((Bus(1, 0.4), Bus(2, 0.4)), (Branch(1, 2, 1.0, 0.0, rated_kva=100, r0_pu=4.0, x0_pu=0.0),), 1)


def test_one_roof_raises_its_own_phase_and_lowers_the_others():
    roof, meters = Inverter("roof", 2, 5, 2, phases="b"), (Meter("end", 2, branch=(1, 2)),)
    plant = Plant(PlantSetup(CABLE, (roof,), meters))
    source_v = 400 / np.sqrt(3)
    own_v = (source_v + np.sqrt(source_v**2 + 4 * 0.32 * 5000)) / 2
    current_a = 5000 / own_v
    other_v = abs(source_v * np.exp(2j * np.pi / 3) + 0.16 * current_a)
    expected_v = [[np.nan, own_v, np.nan], [other_v, own_v, other_v]]
    np.testing.assert_allclose(plant.true.phase_v_pu * source_v, expected_v, rtol=1e-7)
    np.testing.assert_allclose(plant.true.flow_kw, [[0, 5, 0]], atol=1e-6)
    np.testing.assert_allclose(plant.true.flow_a, [[0, current_a, 0]], atol=1e-5)
    plant.advance(1)
    assert plant.score.v_min_pu == pytest.approx(other_v / source_v)
    assert plant.score.loading_pct["line"].highest == pytest.approx(100 * current_a / (100e3 / 3 / source_v))


def test_both_solvers_agree_on_a_balanced_feeder():
    rated = tuple(
        replace(each, rated_kva=1000, is_transformer=each.tap != 1) for each in SETUP.feeder.branches
    )
    setup = replace(METERED, feeder=replace(SETUP.feeder, branches=rated))
    nothing = Load("none", 30, 0, 0, model=LoadModel())
    by_phase = replace(setup, feeder=replace(setup.feeder, loads=(nothing,)))
    assert setup.is_balanced
    assert not by_phase.is_balanced
    plants = Plant(setup), Plant(by_phase)
    for plant in plants:
        plant.q_set_kvar[:] = [-500, 10, -5]
        plant.advance(1)
    one, three = plants
    for ours, theirs in zip((*one.true, *one.linearise()), (*three.true, *three.linearise()), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-7)
    for kind in ("line", "transformer"):
        assert one.score.loading_pct[kind].highest == pytest.approx(three.score.loading_pct[kind].highest)


def test_a_flow_is_positive_towards_the_source_at_either_end_of_its_branch():
    meters = (Meter("near", 500, branch=(500, 0)), Meter("far", 0, branch=(500, 0)), Meter("none", 0))
    true = Plant(replace(SETUP, meters=meters)).true
    near_kw, far_kw, none_kw = true.flow_kw.sum(axis=1)
    assert far_kw == pytest.approx(60 + 15 - 25, abs=1e-4)
    assert true.flow_kvar[1].sum() == pytest.approx(-8, abs=1e-4)
    assert far_kw - near_kw == pytest.approx(3 * true.flow_a[1, 0] ** 2 * 0.3 * 0.16 / 1e3, abs=1e-4)
    assert np.isnan(none_kw)


def test_a_meter_must_stand_at_an_end_of_its_branch():
    with pytest.raises(SwitchingError, match="joins buses 500 and 0, and not bus 12"):
        Plant(replace(SETUP, meters=(Meter("lost", 12, branch=(500, 0)),)))


def test_the_linearisation_predicts_a_small_move():
    plant = Plant(unbalanced_feeder(9, seed=2))
    before, slopes = plant.true, plant.linearise()
    assert np.nanmin(slopes.phase_v_pu[..., :9]) < 0
    move = np.random.default_rng(0).uniform(-0.02, 0, 18)
    plant.p_limit_kw[:], plant.q_set_kvar[:] = before.p_kw + move[:9], move[9:]
    plant.advance(1)
    for name, slope in slopes._asdict().items():
        change = getattr(plant.true, name) - getattr(before, name)
        np.testing.assert_allclose(slope @ move, change, atol=0.01 * np.nanmax(abs(change)))


@pytest.mark.parametrize("count", [1, 20, 250])
def test_a_generated_street_overvolts_as_asked(count):
    setup = unbalanced_feeder(count, seed=count)
    true = Plant(setup).true
    assert true.v_pu.max() == pytest.approx(1.10, abs=1e-4)
    assert np.isfinite(true.phase_v_pu).sum(axis=1).tolist() == [len(each.phases) for each in setup.devices]
    surplus_kw = true.p_kw.sum() - sum(load.kw for load in setup.feeder.loads)
    assert 0.85 * surplus_kw < true.flow_kw.sum() < surplus_kw


def test_a_street_can_be_cut_off_and_can_collapse():
    setup = unbalanced_feeder(14, seed=1)
    assert setup == unbalanced_feeder(14, seed=1) != unbalanced_feeder(14, seed=2)
    plant = Plant(replace(setup, events=(GridEvent(1, open_branch=(3, 4)), GridEvent(2, load_scale=1000))))
    plant.advance(1)
    assert (plant.true.v_pu == 0).tolist() == [True] * 12 + [False] * 3
    with pytest.raises(PowerFlowError, match="at 2 s"):
        plant.advance(1)


def test_each_phase_has_its_own_noise_unless_the_feeder_is_balanced():
    for setup, differs in ((unbalanced_feeder(3), True), (METERED, False)):
        plant = Plant(replace(setup, voltage_noise_pu=0.01))
        noise_pu = (plant.measured.phase_v_pu - plant.true.phase_v_pu)[-1]
        assert noise_pu.all()
        assert (np.ptp(noise_pu) > 1e-9) == differs
