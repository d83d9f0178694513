"""Limits at a meter, orders and sliding means, on an unbalanced street."""

from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.control.signals import Alarm, Reason
from simulators.network.series import Series
from simulators.network.synthetic_feeders import unbalanced_feeder
from simulators.plant.setup import GridEvent, Meter
from simulators.plant.simulation import Plant
from tests.control.site_loop import SiteLoop, curtailed_kw

FLOWS = {"export_max_kw": lambda true: true.flow_kw.sum(), "current_max_a": lambda true: true.flow_a.max()}


def street(v_peak_pu=1.08, seed=1, **shares):
    """Each limit is given as a share of the flow with no control."""
    setup = replace(unbalanced_feeder(9, seed=seed, v_peak_pu=v_peak_pu), voltage_noise_pu=0.0005)
    limits = {key: share * FLOWS[key](Plant(setup).true) for key, share in shares.items()}
    return replace(setup, meters=(replace(setup.meters[0], **limits),))


def with_load_steps(setup, duration_s, every_s=60):
    times_s = np.arange(0, duration_s + every_s, every_s)
    random = np.random.default_rng(5)
    edges_s = np.column_stack((times_s, times_s + every_s - 0.01)).ravel()
    loads = {
        str(bus.number): np.repeat(np.where(random.random(len(times_s)) < 0.05, 2.5, 1.0), 2)
        for bus in setup.feeder.buses
    }
    return replace(setup, load=Series(edges_s, loads))


@pytest.mark.parametrize("scale", [1.0, None], ids=["given", "learned"])
@pytest.mark.parametrize("key", FLOWS)
def test_a_limit_is_reached_within_15_s_and_little_is_wasted(key, scale):
    loop = SiteLoop(street(**{key: 0.5}), scale=scale)
    most = getattr(loop.plant.setup.meters[0], key)
    for _ in range(2):
        loop.run(14)
        flow = loop.run(120, FLOWS[key])
        assert flow.max() <= most * 1.005
        assert (flow > most).mean() < 0.1
        assert flow[-20:].mean() > 0.96 * most
        loop.plant.apply(GridEvent(load_scale=0))
    assert {Reason.EXPORT_LIMIT, Reason.CURRENT_LIMIT} & set(loop.decision.reason)
    assert not loop.alarms


@pytest.mark.parametrize("limits", [{"export_max_kw": 3.0, "import_max_kw": 5.0}, {"current_max_a": 30.0}])
def test_returning_sun_mends_a_limit_that_the_load_exceeds(limits):
    setup = street()
    loop = SiteLoop(replace(setup, meters=(replace(setup.meters[0], **limits),)))
    loop.run(60)
    loop.plant.apply(GridEvent(pv_scale=0.02))
    loop.run(12)
    loop.plant.apply(GridEvent(load_scale=4))
    loop.run(8)
    loop.plant.apply(GridEvent(pv_scale=1))
    loop.run(120)
    assert -loop.plant.true.flow_kw.sum() <= limits.get("import_max_kw", np.inf)
    assert loop.plant.true.flow_a.max() <= 1.005 * limits.get("current_max_a", np.inf)
    assert Alarm.LIMIT_BROKEN not in loop.decision.alarms


@pytest.mark.parametrize("share", [0.9, 0.5, 0.1, 0.03])
def test_an_order_is_met_within_15_s_and_4_percent(share):
    loop = SiteLoop(street(1.03), period_s=1.0, response_time_s=5.0)
    loop.run(10)
    most_kw = share * loop.plant.true.p_kw.sum()
    loop.orders = {"production_max_kw": most_kw}
    loop.run(14)
    produced_kw = loop.run(40, lambda true: true.p_kw.sum())
    assert 0.96 * most_kw <= produced_kw.min() <= produced_kw.max() <= most_kw


def test_the_tail_of_a_deep_cut_does_not_take_an_order_too_low():
    loop = SiteLoop(street(1.03), period_s=1.0, response_time_s=5.0)
    loop.plant.setup = replace(loop.plant.setup, response_time_constant_s=2.0)
    loop.run(10)
    most_kw = 0.1 * loop.plant.true.p_kw.sum()
    loop.orders = {"production_max_kw": most_kw}
    assert loop.run(40, lambda true: true.p_kw.sum()).min() >= 0.96 * most_kw


def test_a_limit_that_cannot_be_held_raises_an_alarm():
    setup = street()
    loop = SiteLoop(replace(setup, meters=(replace(setup.meters[0], import_max_kw=0.1),)))
    loop.plant.apply(GridEvent(pv_scale=0))
    loop.run(40)
    assert Alarm.LIMIT_BROKEN in loop.decision.alarms


def test_a_flow_that_is_over_its_limit_only_between_the_looks_raises_the_alarm():
    loop = SiteLoop(street(1.03, export_max_kw=1.1))
    total, most_kw = loop.controller.measurements.is_total, loop.plant.setup.meters[0].export_max_kw
    loop.run(60)

    def swing(values):
        has_just_looked = loop.state.learned.looked_at_s == loop.state.last.clock_s
        values[total] = most_kw * (1.3 if has_just_looked else 0.9 + 1e-4 * loop.plant.time_s)

    loop.spoil = swing
    loop.run(200)
    assert Alarm.LIMIT_BROKEN in loop.alarms


def branch_loop(seed, key):
    """A site that learns, with a limit on the second of its two streets, which has 4 of its 16 roofs."""
    setup = replace(unbalanced_feeder(16, seed=seed, v_peak_pu=1.03), voltage_noise_pu=0.0002)
    setup = replace(setup, meters=(meter := Meter("branch", 16, branch=(3, 16)),))
    limit = 0.4 * FLOWS[key](Plant(setup).true)
    return SiteLoop(replace(setup, meters=(replace(meter, **{key: limit}),)), scale=None)


@pytest.mark.parametrize("key", FLOWS)
@pytest.mark.parametrize("seed", [1, 3])
def test_a_site_learns_to_spare_the_roofs_that_are_not_behind_a_meter(seed, key):
    loop = branch_loop(seed, key)
    spared = loop.run(600, lambda true: true.p_kw[:12].sum() / true.p_available_kw[:12].sum())
    assert spared[-50:].mean() > 0.9
    assert max(peak.longest_over_s for peak in loop.plant.score.meters["branch"].values()) <= 15


def test_a_reversed_meter_on_a_branch_is_noticed():
    loop = branch_loop(1, "export_max_kw")
    loop.plant.apply(GridEvent(pv_scale=0.5))
    is_flow = ~(loop.controller.measurements.is_voltage | loop.controller.measurements.is_current)
    loop.spoil = lambda values: np.negative(values, out=values, where=is_flow)
    for pv_scale in (1, 0.3) * 3:
        loop.run(20)
        loop.plant.apply(GridEvent(pv_scale=pv_scale))
    assert Alarm.METER_REVERSED in loop.alarms


def test_a_noisy_meter_does_not_make_a_held_limit_seem_broken():
    loop, random = SiteLoop(street(1.03, export_max_kw=0.5)), np.random.default_rng(0)
    total, most_kw = loop.controller.measurements.is_total, loop.plant.setup.meters[0].export_max_kw
    loop.run(100)

    def add_noise(values):
        values[total] += random.normal(0, 0.02 * most_kw)

    loop.spoil, loop.alarms = add_noise, Alarm(0)
    loop.run(600)
    assert Alarm.LIMIT_BROKEN not in loop.alarms


def test_a_reload_does_not_reopen_the_model_for_a_bound_that_is_still_broken():
    loop = SiteLoop(street(1.03, export_max_kw=0.5), scale=None)
    loop.limit_share = 100
    loop.run(80)
    assert loop.state.learned.findings.identification.was_retried
    assert loop.controller.adopt(loop.state).learned.findings.identification.was_retried


def test_a_step_of_load_is_answered_within_a_lag_and_leaves_the_margin_narrow():
    loop = SiteLoop(street(1.09))
    loop.plant.apply(GridEvent(load_scale=3))
    loop.plant.advance(2)
    before_pu = loop.run(200)[-20:].mean()
    loop.plant.apply(GridEvent(load_scale=0.5))
    v_pu = loop.run(120)
    assert v_pu[0] > 1.055
    assert v_pu[4:].max() <= 1.05
    assert v_pu[-20:].mean() > before_pu - 0.001


def test_holding_the_mean_lets_peaks_pass_and_curtails_less():
    setup, lost_kw = with_load_steps(street(1.09), 900), {}
    for average_s in (0, 120):
        loop = SiteLoop(setup, average_s=average_s)
        seen = loop.run(900, lambda true: (curtailed_kw(true), *np.nan_to_num(true.phase_v_pu).ravel()))
        lost_kw[average_s], v_pu = seen[:, 0].mean(), seen[:, 1:]
    means_pu = np.lib.stride_tricks.sliding_window_view(v_pu[10:], 60, axis=0).mean(axis=2)
    assert 1.049 < means_pu.max() <= 1.05
    assert 1.05 < v_pu[10:].max() < 1.075
    assert lost_kw[120] < lost_kw[0]
    assert not loop.alarms


@pytest.mark.parametrize("seed", [8, 11, 12])
def test_a_reversed_meter_teaches_nothing_although_loads_switch(seed):
    loop = SiteLoop(street(1.03, seed, export_max_kw=0.5), scale=None, period_s=1.0, response_time_s=5.0)
    measurements, random = loop.controller.measurements, np.random.default_rng(seed)
    signs = np.where(measurements.is_voltage | measurements.is_current, 1, -1)
    loop.spoil = lambda values: np.multiply(values, signs, out=values)
    for step in range(600):
        if step % 13 == 0:
            loop.plant.apply(GridEvent(load_scale=random.uniform(0, 3)))
        loop.step()
        if Alarm.METER_REVERSED in loop.alarms:
            break
    (total,) = loop.model.matrix[loop.model.row[measurements.is_total & measurements.is_power]]
    assert Alarm.METER_REVERSED in loop.alarms
    assert total[:9].min() > 0.9


def test_the_others_make_room_for_a_fallback_that_raises_an_unseen_inverter():
    loop = SiteLoop(street(1.03, export_max_kw=0.5), period_s=1.0, response_time_s=5.0)
    weight = np.where(np.arange(len(loop.names)) < 3, 0.1, 1.0)
    loop.fleet = replace(loop.fleet, fallback_p_kw=0.45 * loop.fleet.rated_kw, weight=weight)
    loop.run(60)
    loop.spoil = lambda values: np.putmask(values, loop.controller.measurements.device < 3, np.nan)
    export_kw = loop.run(100, lambda true: true.flow_kw.sum())
    assert 0 < np.count_nonzero(export_kw > 1.005 * loop.plant.setup.meters[0].export_max_kw) <= 3
