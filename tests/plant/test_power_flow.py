from dataclasses import replace

import numpy as np
import pytest

from simulators.network.feeder import Branch, Bus, Feeder, SwitchingError
from simulators.network.powerflow import PowerFlow, PowerFlowError
from simulators.network.synthetic_feeders import radial_feeder
from simulators.plant.setup import GridEvent, Inverter, Meter, PlantSetup
from simulators.plant.simulation import Plant
from tests.support.power_flow import voltages

# Three levels, taps on both sides, phase shifts, shunts, charging, a mesh and an open branch.
MIXED = Feeder(
    buses=(
        Bus(30, 11, 400, 120, shunt_kvar=300),
        Bus(7, 33),
        Bus(12, 11, 900, 300),
        Bus(500, 0.4, 60, 20, shunt_kw=5),
        Bus(31, 11, 250, -40),
        Bus(0, 0.4, 25, 8),
    ),
    branches=(
        Branch(7, 12, 0.0006, 0.008, b_pu=-0.01, g_pu=0.004, tap=0.975, shift_deg=30),
        Branch(12, 30, 0.012, 0.011, b_pu=0.02),
        Branch(30, 31, 0.009, 0.007, b_pu=0.01),
        Branch(12, 31, 0.03, 0.03, shift_deg=1.5),
        Branch(500, 31, 0.04, 0.15, tap=1.025, shift_deg=-150),
        Branch(500, 0, 0.3, 0.1),
        Branch(12, 30, 0.02, 0.02, closed=False),
    ),
    source_bus=7,
    source_v_pu=1.02,
)
SETUP = PlantSetup(
    MIXED,
    (Inverter("field", 31, 2000, 600), Inverter("roof", 0, 60, 20), Inverter("shed", 0, 15, 5)),
    meters=(Meter("busbar", 12), Meter("street", 500), Meter("capacitor", 30)),
)


def expected_pu(feeder, p_kw, q_kvar):
    buses = [each.bus for each in (*SETUP.inverters, *SETUP.meters)]
    by_bus = voltages(feeder, zip(buses, p_kw + 1j * q_kvar, strict=False))
    return np.array([by_bus[bus] for bus in buses])


def test_agrees_with_an_independent_power_flow():
    plant = Plant(SETUP)
    plant.q_set_kvar[:] = [-500, 10, -5]
    plant.advance(1)
    expected = expected_pu(MIXED, np.array([2000, 60, 15]), np.array([-500, 10, -5]))
    assert plant.true.v_pu == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("feeder", [MIXED, GridEvent(open_branch=(500, 0)).switched(MIXED)])
def test_the_shortcut_agrees_with_the_library_up_to_collapse(feeder):
    flow, lowest_pu = PowerFlow(feeder), 1.0
    loads = np.array([complex(bus.load_kw, bus.load_kvar) for bus in feeder.buses])
    for scale in np.arange(-5, 40, 0.25):
        try:
            expected = abs(flow.phasors_from_library(-scale * loads))
        except PowerFlowError:
            break
        assert abs(flow.phasors(-scale * loads)) == pytest.approx(expected, abs=1e-7)
        lowest_pu = expected[expected > 0].min()
    assert lowest_pu < 0.65
    with pytest.raises(PowerFlowError):
        flow.phasors(-scale * loads)


def test_sensitivity_is_per_mw_with_the_p_columns_first():
    powers = np.array([2000, 60, 15, 0, 0, 0], dtype=float)
    columns = [
        expected_pu(MIXED, *np.split(powers + nudge, 2)) - expected_pu(MIXED, *np.split(powers - nudge, 2))
        for nudge in 0.5 * np.eye(6)
    ]
    assert Plant(SETUP).sensitivity() == pytest.approx(1e3 * np.column_stack(columns), rel=1e-3, abs=1e-7)


@pytest.mark.parametrize(
    ("event", "index", "change"),
    [
        (GridEvent(5, move_source_to_bus=31), 0, {"to_bus": 31}),
        (GridEvent(5, open_branch=(31, 12)), 3, {"closed": False}),
        (GridEvent(5, close_branch=(30, 12)), 6, {"closed": True}),
    ],
)
def test_switching_happens_at_its_time(event, index, change):
    plant = Plant(replace(SETUP, events=(event,)))
    before = plant.true.v_pu
    for _ in range(49):
        plant.advance(0.1)
    assert plant.true.v_pu == pytest.approx(before, abs=1e-9)
    plant.advance(0.1)
    branches = list(MIXED.branches)
    branches[index] = replace(branches[index], **change)
    expected = expected_pu(replace(MIXED, branches=tuple(branches)), plant.true.p_kw, plant.true.q_kvar)
    assert plant.true.v_pu == pytest.approx(expected, abs=1e-7)


def test_an_event_sets_the_source_the_load_and_the_sun():
    plant = Plant(SETUP)
    plant.apply(GridEvent(source_v_pu=0.99, load_scale=2, pv_scale=0.5))
    plant.advance(1)
    buses = tuple(replace(bus, load_kw=2 * bus.load_kw, load_kvar=2 * bus.load_kvar) for bus in MIXED.buses)
    expected = expected_pu(
        replace(MIXED, buses=buses, source_v_pu=0.99), np.array([1000, 30, 7.5]), np.zeros(3)
    )
    assert plant.true.v_pu == pytest.approx(expected, abs=1e-7)


def test_inverters_that_are_cut_off_are_dead_and_not_scored():
    plant = Plant(
        replace(SETUP, events=(GridEvent(0, open_branch=(500, 0)),), voltage_noise_pu=0.01, v_max_pu=1.2)
    )
    plant.q_set_kvar[:] = 5
    plant.advance(1)
    assert plant.measured.v_pu[1:3].tolist() == [0, 0]
    assert plant.true.p_kw.tolist() == [2000, 0, 0]
    assert plant.true.q_kvar.tolist() == [5, 0, 0]
    assert (plant.score.outside_pct, plant.score.curtailed_pct) == (0, 0)
    assert plant.score.v_min_pu > 1


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (GridEvent(move_source_to_bus=99), "no bus 99"),
        (GridEvent(move_source_to_bus=7), "the source itself"),
        (GridEvent(move_source_to_bus=500), "0.4 kV"),
        (GridEvent(open_branch=(7, 12), move_source_to_bus=30), "0 closed branches"),
        (GridEvent(open_branch=(7, 30)), "no branch joins buses 7 and 30"),
    ],
)
def test_impossible_switching_is_refused(event, cause):
    with pytest.raises(SwitchingError, match=cause):
        event.switched(MIXED)


def test_a_collapse_names_its_time_and_its_load():
    plant = Plant(replace(SETUP, events=(GridEvent(3, load_scale=100),)))
    with pytest.raises(PowerFlowError, match=r"at 4 s.* 163,500 kW of load"):
        plant.advance(4)


@pytest.mark.parametrize(("count", "level"), [(1, "mv"), (25, "mv"), (3, "lv"), (70, "lv"), (1000, "mv")])
def test_generated_feeders_overvolt_as_asked_and_need_curtailment(count, level):
    setup = radial_feeder(count, level, seed=count)
    assert len({each.name for each in setup.inverters}) == count
    assert len(setup.feeder.energised_buses()) == len(setup.feeder.buses) == len(setup.feeder.branches) + 1
    plant = Plant(setup)
    assert plant.true.v_pu.max() == pytest.approx(1.10, abs=1e-4)
    plant.q_set_kvar[:] = -np.inf
    plant.advance(1)
    assert 1.05 < plant.true.v_pu.max() < 1.095


def test_a_generated_feeder_follows_from_its_seed():
    assert radial_feeder(5, seed=1) == radial_feeder(5, seed=1) != radial_feeder(5, seed=2)
