"""Keys of the site file, judged by the plant's true values."""

import asyncio
from dataclasses import replace

import pytest

from simulators.plant.setup import GridEvent, Meter
from simulators.plant.simulation import Plant
from tests.runtime.rig import throughout, within, write_site
from tests.support.bench import in_band, make_plant
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time
from tests.support.watched_service import bench_of


def feeder(**keys):
    return make_plant(4, response_time_constant_s=2.0, **keys)


def with_meters(plant, *meters):
    return Plant(replace(plant.setup, meters=meters))


@in_virtual_time
async def test_an_ignored_voltage_does_not_keep_the_site_from_its_fallback(tmp_path):
    keys = {
        "each_inverter": {"ignore_voltage": True},
        "watchdog": {"fallback": "fixed", "fallback_p_pct": 40},
    }
    async with (
        bench_of(feeder(meters=1)) as bench,
        RunningService(write_site(bench, tmp_path, **keys)) as running,
    ):
        await asyncio.sleep(100)
        assert in_band(bench)
        bench.start_fault("meter1", "disconnect")
        assert await within(30, lambda: running.standing("too_few_voltages"))
        await asyncio.sleep(10)
        assert await throughout(60, lambda: in_band(bench))
        bench.end_fault("meter1")
        assert await within(120, lambda: not running.alarms.standing and bench.plant.true.p_kw.sum() > 3000)


@pytest.mark.parametrize("key", ["rated_kw", "rated_kva"])
@in_virtual_time
async def test_an_inverter_derated_to_under_half_is_taken_back_after_a_gap(tmp_path, key):
    async with (
        bench_of(feeder()) as bench,
        RunningService(write_site(bench, tmp_path, by_name={"pv04": {key: 600}})) as running,
    ):
        assert bench["pv04"].rated_kw == 1500
        await asyncio.sleep(60)
        bench.start_fault("pv04", "disconnect")
        await asyncio.sleep(100)
        bench.end_fault("pv04")
        assert await within(120, lambda: bench.plant.true.p_kw[3] < 601 and in_band(bench))
        assert not running.standing("bad_reading")


@in_virtual_time
async def test_an_import_limit_that_is_out_of_reach_at_night_does_not_cost_the_band(tmp_path):
    plant = with_meters(feeder(), Meter("head", 2, branch=(1, 2), import_max_kw=300))
    async with bench_of(plant) as bench, RunningService(write_site(bench, tmp_path)) as running:
        await asyncio.sleep(60)
        plant.apply(GridEvent(pv_scale=0, source_v_pu=1.045))
        await asyncio.sleep(120)
        assert in_band(bench)
        assert plant.true.q_kvar.max() < 1
        assert running.standing("limit_broken")


@in_virtual_time
async def test_a_fixed_margin_is_kept_under_a_mean(tmp_path):
    control = {"margin_pu": 0.01, "average_s": 120}
    async with bench_of(feeder()) as bench, RunningService(write_site(bench, tmp_path, control=control)):
        await asyncio.sleep(400)
        assert bench.plant.true.v_pu.max() == pytest.approx(1.04, abs=0.001)
