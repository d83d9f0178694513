"""A new kind of limit is one more Constraint. None of these exists anywhere in the product."""

from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.actuators import per_actuator
from edge_ctrl.control.constraints import Bounds, Constraint
from edge_ctrl.control.controller import Controller
from edge_ctrl.control.measurements import Measurements, voltages_of
from edge_ctrl.control.model import Model
from edge_ctrl.control.signals import Alarm, Quality
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity
from simulators.plant.setup import GridEvent, Meter
from tests.control.desk import Desk
from tests.control.loop import Loop
from tests.control.optimisation.test_band import METHODS, TIMING, feeder

ALL_P, ALL_Q = per_actuator(np.ones(10), np.zeros(10)), per_actuator(np.zeros(10), np.ones(10))
DRAWN_Q = Measurement("head", Quantity.REACTIVE_POWER_KVAR, Phase.ALL)


@METHODS
@pytest.mark.parametrize("v_peak_pu", [1.03, 1.10])
def test_a_bound_on_the_sum_of_the_outputs_is_held_beside_the_band(v_peak_pu, method):
    loop = Loop(feeder(v_peak_pu=v_peak_pu), method=method, **TIMING)
    most_kw = 0.4 * loop.plant.true.p_kw.sum()
    loop.restart([Constraint(ALL_P, upper=most_kw, scale=10 * most_kw, margin=0.01 * most_kw)])
    loop.run(15)
    for _ in range(100):
        assert not loop.step().alarms
        assert 0.97 * most_kw < loop.plant.true.p_kw.sum() <= most_kw
        assert loop.plant.true.v_pu.max() <= 1.05
    loop.plant.apply(GridEvent(pv_scale=0.2))
    loop.run(130)
    assert loop.is_all_released


def loop_with_a_limit_on_drawn_q(priority, keys=None):
    """A meter shows the Q that the inverters draw, so its row is negative. A tenth of it is allowed."""
    setup = feeder(v_peak_pu=1.065, q_share=0.3)
    loop = Loop(replace(setup, meters=(Meter("head", setup.inverters[0].bus),)), keys=keys, **TIMING)
    usual = loop.state.learned.findings.model
    model = usual._replace(
        measurements=Measurements([*usual.measurements.rows, DRAWN_Q]),
        labels=(*usual.labels, DRAWN_Q),
        matrix=np.vstack([usual.matrix, -ALL_Q]),
        row=np.append(usual.row, len(usual.matrix)),
        gain=np.append(usual.gain, 1.0),
        is_confirmed=np.append(usual.is_confirmed, False),
    )
    most_kvar = 0.1 * loop.fleet.q_max_kvar.sum()
    loop.restart([Constraint(DRAWN_Q, upper=most_kvar, scale=10 * most_kvar, priority=priority)], model)
    loop.spoil = lambda read: replace(read, values=np.append(read.values[:-1], -read.q_kvar.sum()))
    v_pu = loop.run(150)[-30:]
    return loop, v_pu.max(), -loop.plant.true.q_kvar.sum() / most_kvar


def test_a_signed_row_shifts_the_work_from_q_to_p():
    loop, v_pu, drawn_share = loop_with_a_limit_on_drawn_q(priority=1)
    assert drawn_share == pytest.approx(1, abs=0.01)
    assert 1.046 < v_pu <= 1.05
    assert loop.curtailed_kw.sum() > 0
    assert not loop.decision.alarms


@pytest.mark.parametrize("priority", [1, -1])
def test_the_lower_priority_gives_way_with_an_alarm(priority):
    no_curtailment = {index: {"p_min_kw": 1e4} for index in range(10)}
    loop, v_pu, drawn_share = loop_with_a_limit_on_drawn_q(priority, no_curtailment)
    if priority > 0:
        assert drawn_share == pytest.approx(1, abs=0.01)
        assert v_pu > 1.052
        assert loop.decision.alarms == Alarm.BAND_YIELDS
    else:
        assert drawn_share > 1.2
        assert v_pu < 1.0505


def test_each_phase_has_its_own_row_and_a_roof_that_lowers_the_high_phase_is_spared():
    desk = Desk(2, keys={"q_max_kvar": 0})
    rows = [
        Measurement(name, Quantity.VOLTAGE_PU, at) for name in ("pv0", "pv1") for at in (Phase.A, Phase.B)
    ]
    # pv0 feeds phase A and pv1 phase B. Each lowers the other's phase.
    matrix = np.hstack([np.array([[10, -3], [-3, 6], [8, -4], [-3, 9]]) * 1e-4, np.zeros((4, 2))])
    model = Model(
        Measurements(rows), ("pv0", "pv1"), tuple(rows), matrix, np.arange(4), np.ones(4), np.zeros(4, bool)
    )
    desk.controller = Controller(desk.control, desk.watchdog, model)
    desk.state = desk.controller.initial_state()
    for _ in range(120):
        v_pu = [1.02, 0.99, 1.02, 0.99] + matrix @ per_actuator(desk.p_kw, desk.q_kvar)
        decision = desk.step(values=v_pu)
    assert 1.047 < v_pu.max() <= 1.05
    assert decision.p_limit_kw[0] < 60
    assert np.isnan(decision.p_limit_kw[1])
    assert desk.step(values=v_pu * [1, 2, 1, 1]).quality.tolist() == [Quality.IMPLAUSIBLE, Quality.GOOD]


def test_mistakes_in_putting_the_parts_together_are_refused():
    voltage = Measurement("pv0", Quantity.VOLTAGE_PU, Phase.A)
    for rows in ([DRAWN_Q], [voltage, voltage._replace(device="pv1"), voltage._replace(phase=Phase.B)]):
        with pytest.raises(ValueError, match="together, beginning with a voltage"):
            Measurements(rows)
    with pytest.raises(ValueError, match="not those of the model"):
        Desk().step(measurements=Measurements([voltage]))
    control = ControlConfig(objective="reference")
    with pytest.raises(ValueError, match="only the objective"):
        Controller(
            control, WatchdogConfig(), Desk(10).state.learned.findings.model, more=[Constraint(ALL_P, 0)]
        )


def test_a_large_model_is_not_copied_for_the_rows_that_are_derived_from_it():
    chance, names = np.random.default_rng(0), [f"pv{at}" for at in range(200)]
    measurements, ones = voltages_of(names), np.ones(200)
    matrix, weights, change = chance.random((200, 400)), chance.normal(size=400), chance.normal(size=400)
    model = Model(measurements, tuple(names), measurements.rows, matrix, np.arange(200), ones, ones > 0)
    constraints = [Constraint(weights, upper=1), *(Constraint(row, upper=1) for row in measurements.rows)]
    jacobian, whole = Bounds(constraints, measurements).linearise(model), np.vstack((weights, matrix))
    assert jacobian.matrix.top is matrix
    assert jacobian.effect(change) == pytest.approx(whole @ change)
    assert jacobian.rows_of(np.array([200, 0, 3])) == pytest.approx(whole[[200, 0, 3]])
    assert jacobian.pull(np.arange(201.0)) == pytest.approx(np.arange(201.0) @ whole)
    assert jacobian.may_lift.tolist() == [True] + [False] * 200
