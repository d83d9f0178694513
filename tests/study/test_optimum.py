from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from edge_ctrl.lab.study.optimum import Optimum
from simulators.network.synthetic_feeders import radial_feeder
from simulators.plant.setup import GridEvent, Meter
from tests.support.power_flow import voltages


def least_curtailment_kw(setup):
    """By a general nonlinear solver, on the tests' own power flow."""
    inverters = setup.inverters
    rated_kw = np.array([each.rated_kw for each in inverters])
    radius = np.array([each.rated_kva or 9 * each.rated_kw for each in inverters]) / rated_kw

    def room(shares):
        p, q = np.split(shares, 2)
        by_bus = voltages(setup.feeder, zip([i.bus for i in inverters], (p + 1j * q) * rated_kw, strict=True))
        v_pu = np.array([by_bus[each.bus] for each in (*inverters, *setup.meters)])
        return np.concatenate(
            [10 * (setup.v_max_pu - v_pu), 10 * (v_pu - setup.v_min_pu), radius**2 - p**2 - q**2]
        )

    result = minimize(
        lambda shares: (1 - shares[: len(inverters)]) @ rated_kw / rated_kw.sum(),
        np.zeros(2 * len(inverters)),
        bounds=[(0, 1)] * len(inverters)
        + [(-i.q_max_kvar / i.rated_kw, i.q_max_kvar / i.rated_kw) for i in inverters],
        constraints={"type": "ineq", "fun": room},
        method="SLSQP",
        options={"ftol": 1e-9, "eps": 1e-6},
    )
    assert result.success
    return result.fun * rated_kw.sum()


@pytest.mark.parametrize(("count", "level", "kva_share"), [(6, "mv", None), (6, "mv", 1.0), (8, "lv", 1.02)])
def test_agrees_with_a_nonlinear_solver(count, level, kva_share):
    setup = radial_feeder(count, level, seed=3, v_peak_pu=1.13)
    if kva_share:
        setup = replace(
            setup, inverters=tuple(replace(i, rated_kva=kva_share * i.rated_kw) for i in setup.inverters)
        )
    best = Optimum(setup).at(0)
    assert best.v_pu.max() == pytest.approx(1.05, abs=3e-5)
    assert best.v_pu.max() <= 1.05
    assert (best.p_available_kw - best.p_kw).sum() == pytest.approx(least_curtailment_kw(setup), rel=0.005)
    if kva_share:
        assert (np.hypot(best.p_kw, best.q_kvar) <= kva_share * best.p_available_kw * (1 + 1e-6)).all()


def test_it_does_no_more_than_the_band_needs():
    events = (GridEvent(1, pv_scale=0.6), GridEvent(2, pv_scale=0.3), GridEvent(3, pv_scale=0, load_scale=3))
    optimum = Optimum(replace(radial_feeder(6), events=events))
    bright, hazy, dull, night = map(optimum.at, range(4))
    assert (bright.p_kw < bright.p_available_kw).any()
    assert (hazy.p_kw == hazy.p_available_kw).all()
    assert hazy.q_kvar.sum() < 0
    assert hazy.v_pu.max() == pytest.approx(1.05, abs=3e-5)
    assert not dull.q_kvar.any()
    assert night.q_kvar.sum() > 0
    assert night.v_pu.min() == pytest.approx(0.95, abs=3e-5)


def test_it_holds_a_meters_voltage():
    setup = replace(radial_feeder(6), events=(GridEvent(pv_scale=0, load_scale=2.5),))
    setup = replace(setup, inverters=setup.inverters[:3], meters=(Meter("end", setup.inverters[-1].bus),))
    v_pu = Optimum(setup).at(0).v_pu
    assert v_pu[-1] == pytest.approx(0.95, abs=3e-5)
    assert v_pu[:-1].min() > 0.951


def test_an_unreachable_band_is_approached_as_closely_as_possible():
    setup = replace(radial_feeder(4), events=(GridEvent(source_v_pu=1.15),))
    best = Optimum(setup).at(0)
    assert best.p_kw == pytest.approx(0, abs=1e-6)
    assert best.q_kvar == pytest.approx([-each.q_max_kvar for each in setup.inverters])


def test_it_copes_with_more_sun_than_the_feeder_can_carry():
    setup = radial_feeder(4)
    huge = tuple(replace(each, rated_kw=100 * each.rated_kw) for each in setup.inverters)
    assert Optimum(replace(setup, inverters=huge)).at(0).v_pu.max() == pytest.approx(1.05, abs=1e-4)
