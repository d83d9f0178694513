"""Limits at a meter, with the real service and the bench's own site file, over TCP."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.commission.check.site_warnings import warnings_about
from edge_ctrl.runtime.loaded_site import load_site_files
from simulators.plant.setup import GridEvent, Meter
from tests.runtime.rig import throughout, within
from tests.support.bench import make_bench, make_plant, street_plant
from tests.support.service import RunningService
from tests.support.virtual_time import over_real_sockets

EXPORT = {"export_max_kw": 15}
RESPONSE_S = 15


@asynccontextmanager
async def limited(folder, plant, faults=(), bench_keys=None, **site_keys):
    bench = make_bench(plant=plant, faults=faults, **bench_keys or {})
    bench.step_s = 0.5
    async with bench:
        control = {"period_s": 1.0, "response_time_s": 5.0, **site_keys.pop("control", {})}
        async with RunningService(bench.write_site(folder, control=control, **site_keys)) as running:
            yield bench, running


def load_share(plant):
    """The flow as a share of the meter's one limit."""
    (meter,), true = plant.setup.meters, plant.true
    return (
        true.flow_a.max() / meter.current_max_a
        if meter.current_max_a
        else true.flow_kw.sum() / meter.export_max_kw
    )


def is_in_fallback(bench, running):
    share = running.service.loaded.site.watchdog.fallback_p_pct / 100
    limits = [(each.in_force.p_limit_kw or np.inf) / each.rated_kw for each in bench.inverters]
    return limits == pytest.approx([share] * len(limits), abs=0.005)


def medium_voltage_plant(**limits):
    plant = make_plant(3, v_peak_pu=1.03, response_time_constant_s=2.0)
    return type(plant)(replace(plant.setup, meters=(Meter("head", 2, branch=(1, 2), **limits),)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: street_plant(limits=EXPORT),
        lambda: street_plant(limits={"current_max_a": 30}),
        lambda: medium_voltage_plant(current_max_a=65),
    ],
    ids=["export", "current", "current at 11 kV"],
)
@pytest.mark.parametrize("control", [{}, {"sensitivity": None}], ids=["given", "learning"])
@over_real_sockets
async def test_a_limit_is_held_from_the_start_and_after_the_load_has_gone(tmp_path, make, control):
    plant = make()
    assert load_share(plant) > 1.4
    async with limited(tmp_path, plant, control=control) as (_, running):
        assert not [each for each in warnings_about(load_site_files(running.site_path)) if "limit" in each]
        for _ in range(2):
            await asyncio.sleep(RESPONSE_S)
            # A site that is learning may touch its limit for a moment. How long is judged below.
            assert await throughout(60, lambda: load_share(plant) <= 1.01)
            assert load_share(plant) > 0.8
            plant.apply(GridEvent(load_scale=0))
        assert max(peak.longest_over_s for peak in plant.score.meters["head"].values()) <= RESPONSE_S
        assert running.alarms.standing == ()


@pytest.mark.parametrize("seed", [62, 91])
@over_real_sockets
async def test_an_excess_does_not_linger_while_most_roofs_share_an_unknown_phase(tmp_path, seed):
    plant = street_plant(seed=seed, limits={"current_max_a": 30})
    async with limited(tmp_path, plant, control={"sensitivity": None}):
        await asyncio.sleep(75)
        assert 0.8 < load_share(plant) <= 1.01
        assert max(peak.longest_over_s for peak in plant.score.meters["head"].values()) <= RESPONSE_S


@over_real_sockets
async def test_a_slack_limit_keeps_p_under_a_lease_so_that_a_dead_gateway_leaves_the_fallback(tmp_path):
    plant = street_plant(limits=EXPORT, events=(GridEvent(pv_scale=0.2),))
    async with limited(tmp_path, plant) as (bench, running):
        await asyncio.sleep(20)
        assert await throughout(120, lambda: all(each.p.lease_left_s for each in bench.inverters))
        assert plant.true.p_kw == pytest.approx(plant.true.p_available_kw)
        running.cycling.cancel()
        plant.apply(GridEvent(pv_scale=1, load_scale=0))
        await asyncio.sleep(RESPONSE_S)
        assert await throughout(60, lambda: is_in_fallback(bench, running) and load_share(plant) <= 1.02)


@pytest.mark.parametrize("fault", ["hang", "disconnect", "zero_readings"])
@over_real_sockets
async def test_a_lost_meter_sends_the_site_to_its_fallback_until_it_is_back(tmp_path, fault):
    plant = street_plant(limits=EXPORT)
    async with limited(tmp_path, plant) as (bench, running):
        await asyncio.sleep(40)
        bench.start_fault("head", fault)
        stale_s = running.service.loaded.site.timeouts.stale_after_s
        assert await within(stale_s + 2, lambda: is_in_fallback(bench, running))
        assert running.standing("meter_lost")
        bench.end_fault("head")
        assert await within(60, lambda: load_share(plant) > 0.85 and not running.alarms.standing)
        assert await throughout(30, lambda: load_share(plant) <= 1)


@pytest.mark.parametrize("stale_after_s", [5, 18])
@over_real_sockets
async def test_a_reload_does_not_bring_a_lost_meter_back(tmp_path, stale_after_s):
    async with limited(tmp_path, street_plant(limits=EXPORT), watchdog={"stale_after_s": 10}) as (
        bench,
        running,
    ):
        await asyncio.sleep(20)
        bench.start_fault("head", "zero_readings")
        assert await within(13, lambda: is_in_fallback(bench, running))
        text = running.site_path.read_text()
        running.site_path.write_text(text.replace("stale_after_s = 10", f"stale_after_s = {stale_after_s}"))
        await running.reload()
        assert running.service.loaded.site.timeouts.stale_after_s == stale_after_s
        assert await throughout(20, lambda: is_in_fallback(bench, running) and running.standing("meter_lost"))


@over_real_sockets
async def test_a_frozen_meter_is_lost_too(tmp_path):
    plant = street_plant(limits=EXPORT)
    async with limited(tmp_path, plant) as (bench, running):
        await asyncio.sleep(60)
        bench.start_fault("head", "frozen")
        plant.apply(GridEvent(load_scale=0))
        assert await within(300, lambda: running.standing("meter_lost") and is_in_fallback(bench, running))


@pytest.mark.parametrize("control", [{}, {"sensitivity": None}], ids=["given", "learning"])
@over_real_sockets
async def test_a_meter_that_is_wired_backwards_is_noticed_in_steady_sun(tmp_path, control):
    plant = street_plant(limits=EXPORT)
    async with limited(tmp_path, plant, [{"kind": "reversed_meter"}], control=control) as (bench, running):
        assert await within(300, lambda: running.standing("meter_reversed"))
        await asyncio.sleep(2)
        assert await throughout(60, lambda: is_in_fallback(bench, running))


@over_real_sockets
async def test_positive_puts_a_backwards_meter_right(tmp_path):
    plant, mended = street_plant(limits=EXPORT), {"head": {"positive": "export"}}
    async with limited(tmp_path, plant, [{"kind": "reversed_meter"}], by_name=mended) as (_, running):
        await asyncio.sleep(90)
        assert 0.85 < load_share(plant) <= 1
        assert running.alarms.standing == ()


@over_real_sockets
async def test_an_inverter_that_stores_no_fallback_is_named(tmp_path):
    kinds = {"inverter_kinds": ["sunspec_1xx", *["sunspec_7xx"] * 5]}
    async with limited(tmp_path, street_plant(limits=EXPORT), bench_keys=kinds) as (_, running):
        assert await within(5, lambda: running.standing("no_stored_fallback") == {"pv01"})
