import math
from dataclasses import replace

import numpy as np
import pytest

from simulators.network.feeder import Branch, Bus, Feeder
from simulators.network.series import Series
from simulators.plant.ieee1547 import Curves
from simulators.plant.setup import GridEvent, Inverter, PlantSetup
from simulators.plant.simulation import Plant

ROOF = Inverter("roof", 2, rated_kw=100, q_max_kvar=44)
RAMP = Series([0, 10], {"sun": [0.2, 0.7]})


def plant_at(v_pu=1.0, inverter=ROOF, r_pu=1e-6, **settings):
    """By default on a grid so stiff that the voltage is the source's."""
    feeder = Feeder((Bus(1, 0.4), Bus(2, 0.4, load_kw=10)), (Branch(1, 2, r_pu, r_pu),), 1, v_pu)
    return Plant(PlantSetup(feeder, (inverter,), **settings))


def output(plant):
    return plant.true.p_kw[0], plant.true.q_kvar[0]


@pytest.mark.parametrize("steps", [[3.0], [1.0] * 3, [0.01, 0, 2.49, 0.5]])
def test_the_lag_does_not_depend_on_the_steps(steps):
    plant = plant_at(response_time_constant_s=2)
    plant.p_limit_kw[0], plant.q_set_kvar[0] = 40, -20
    for dt_s in steps:
        plant.advance(dt_s)
    left = math.exp(-1.5)
    assert output(plant) == pytest.approx((40 + 60 * left, -20 * (1 - left)))


def test_a_free_inverter_follows_the_sun_and_a_new_limit_bites_at_once():
    plant = plant_at(inverter=replace(ROOF, pv="sun"), pv=RAMP, response_time_constant_s=2)
    plant.advance(4)
    assert output(plant) == pytest.approx((40, 0))
    plant.p_limit_kw[0] = 30
    plant.advance(2)
    assert plant.true.p_kw[0] == pytest.approx(30 + 10 / math.e)
    plant.p_limit_kw[0] = np.nan
    plant.advance(100)
    assert output(plant) == pytest.approx((70, 0))


@pytest.mark.parametrize(
    ("rated_kva", "p_limit_kw", "q_kvar", "expected"),
    [
        (None, 1e9, 1e9, (100, 44)),
        (None, -5, -math.inf, (0, -44)),
        (100, math.nan, -28, (96, -28)),
        (100, 50, -28, (50, -28)),
        (40, math.nan, 44, (0, 40)),
    ],
)
def test_saturation_puts_reactive_power_first(rated_kva, p_limit_kw, q_kvar, expected):
    plant = plant_at(inverter=replace(ROOF, rated_kva=rated_kva))
    plant.p_limit_kw[0], plant.q_set_kvar[0] = p_limit_kw, q_kvar
    plant.advance(1)
    assert output(plant) == pytest.approx(expected)


def test_a_tripped_inverter_gives_nothing_until_it_returns():
    plant = plant_at()
    plant.q_set_kvar[0], plant.tripped[0] = 10, True
    plant.advance(1)
    assert output(plant) == (0, 0)
    plant.tripped[0] = False
    plant.advance(1)
    assert output(plant) == (100, 10)


@pytest.mark.parametrize(
    ("v_pu", "expected"),
    [
        (0.9, (100, 44)),
        (0.95, (100, 22)),
        (1.0, (100, 0)),
        (1.05, (100, -22)),
        (1.08, (60, -44)),
        (1.2, (20, -44)),
    ],
)
def test_category_b_curves(v_pu, expected):
    plant = plant_at(v_pu)
    plant.local_curve_on[0] = plant.volt_watt_on[0] = True
    plant.advance(60)
    assert output(plant) == pytest.approx(expected, abs=0.01)


def test_the_curves_make_90_pct_in_5_and_10_seconds():
    plant = plant_at(1.2, response_time_constant_s=3)
    plant.local_curve_on[0] = plant.volt_watt_on[0] = True
    plant.advance(5)
    assert plant.true.q_kvar[0] == pytest.approx(-0.9 * 44)
    plant.advance(5)
    assert plant.true.p_kw[0] == pytest.approx(100 - 0.9 * 80)


def test_a_setpoint_displaces_the_curve_and_a_release_brings_it_back():
    plant = plant_at(1.2, curves=Curves(volt_watt=()))
    plant.local_curve_on[0] = plant.volt_watt_on[0] = True
    plant.q_set_kvar[0] = 5
    plant.advance(60)
    assert output(plant) == (100, 5)
    plant.q_set_kvar[0] = np.nan
    plant.advance(60)
    assert output(plant) == pytest.approx((100, -44))


def test_long_steps_do_not_set_the_curves_ringing():
    plant = plant_at(r_pu=1.5)
    plant.local_curve_on[0] = plant.volt_watt_on[0] = True
    plant.advance(100)
    settled = plant.true.v_pu[0]
    plant.advance(100)
    assert plant.true.v_pu[0] == pytest.approx(settled, abs=1e-6)


def test_measurements_are_late():
    plant = plant_at(inverter=replace(ROOF, pv="sun"), pv=RAMP, measurement_delay_s=0.3)
    seen_kw = []
    for _ in range(6):
        plant.advance(0.1)
        seen_kw.append(plant.measured.p_kw[0])
    assert seen_kw == pytest.approx([20, 20, 20, 20.5, 21, 21.5])


def test_noise_is_seeded_and_spares_the_truth():
    def readings(seed):
        plant = plant_at(voltage_noise_pu=0.1, seed=seed)
        seen_pu = [plant.advance(1) or plant.measured.v_pu[0] for _ in range(300)]
        assert plant.score.outside_pct == 0
        return seen_pu

    first = readings(1)
    assert first == readings(1) != readings(2)
    assert np.std(first) == pytest.approx(0.1, rel=0.15)


def test_a_load_series_multiplies_its_own_bus():
    following = plant_at(r_pu=0.5, load=Series([0, 10], {"2": [1, 5]}))
    scaled = plant_at(r_pu=0.5, events=(GridEvent(load_scale=3),))
    following.advance(5)
    assert following.true.v_pu == pytest.approx(scaled.true.v_pu, abs=1e-8)


def test_the_score_weighs_each_step_by_its_length():
    plant = plant_at(events=(GridEvent(3000, source_v_pu=1.06),))
    plant.advance(2700)
    plant.p_limit_kw[0], plant.q_set_kvar[0] = 60, -40
    plant.advance(900)
    score = plant.score
    assert (score.outside_pct, score.curtailed_pct, score.reactive_mvarh) == pytest.approx((25, 10, 0.01))
    assert (score.v_min_pu, score.v_max_pu) == pytest.approx((1.0, 1.06))
    assert (score.available_kwh[0], score.curtailed_kwh[0]) == pytest.approx((100, 10))


@pytest.mark.parametrize("dt_s", [-1, math.nan, math.inf])
def test_time_only_goes_forward(dt_s):
    with pytest.raises(ValueError, match="cannot advance"):
        plant_at().advance(dt_s)
