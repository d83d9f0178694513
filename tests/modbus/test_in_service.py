"""Field behaviours that the driver and the service meet together, in virtual time."""

import asyncio
from dataclasses import replace

import pytest

from tests.runtime.rig import settled, slow_bench, throughout, within, write_site
from tests.support.bench import in_band
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time


def is_leased(inverter):
    return inverter.in_force.p_limit_kw is not None and inverter.p.lease_left_s is not None


@in_virtual_time
async def test_an_inverter_first_met_asleep_gets_its_true_ratings_on_waking(tmp_path):
    async with slow_bench(2, inverter_kinds="sma_native") as bench:
        bench.start_fault("pv01", "night")
        bench.start_fault("pv01", "misread_rating", factor=0)
        async with RunningService(write_site(bench, tmp_path)) as running:
            await asyncio.sleep(10)
            status = running.service.pool.statuses[0]
            assert status.description.ratings.rated_kw is None
            bench.end_fault("pv01")
            await asyncio.sleep(10)
            assert status.description.ratings.rated_kw == bench["pv01"].rated_kw


@in_virtual_time
async def test_a_module_that_was_off_for_a_while_is_found_and_armed_again(tmp_path):
    async with slow_bench(2) as bench, RunningService(write_site(bench, tmp_path)):
        inverter = bench["pv02"]
        assert await within(60, lambda: is_leased(inverter))
        bench.start_fault(inverter.name, "disconnect")
        assert await within(61, lambda: not is_leased(inverter))
        bench.end_fault(inverter.name)
        assert await within(60, lambda: is_leased(inverter))


@pytest.mark.parametrize(
    ("kind", "numbers"),
    [
        ("slow_start", {"delay_s": 5}),
        ("idle_close", {"delay_s": 0.5}),
        ("busy", {}),
        ("resets", {}),
        ("loss", {}),
    ],
)
@in_virtual_time
async def test_the_band_is_reached_over_an_awkward_link(tmp_path, kind, numbers):
    async with (
        slow_bench(faults=[{"kind": kind, **numbers}]) as bench,
        RunningService(write_site(bench, tmp_path)),
    ):
        assert not in_band(bench)
        assert await within(240, lambda: in_band(bench))


@in_virtual_time
async def test_a_dead_unit_costs_its_neighbours_few_polls(tmp_path):
    async with slow_bench(v_peak_pu=1.03, units_per_link=4, transport="rtu+tcp") as bench:
        site = write_site(bench, tmp_path, control={"period_s": 0.5})
        async with RunningService(site):
            await asyncio.sleep(5)
            bench.start_fault("pv02", "hang")
            reads = bench["pv03"].counts.reads
            await asyncio.sleep(60)
            assert bench["pv03"].counts.reads - reads >= 0.9 * 120
            bench.end_fault("pv02")
            await asyncio.sleep(20)
            reads = bench["pv02"].counts.reads
            assert await within(5, lambda: bench["pv02"].counts.reads >= reads + 9)


@in_virtual_time
async def test_a_limit_that_lapses_unseen_is_made_up_for(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)):
        inverter = bench["pv04"]
        bench.start_fault(inverter.name, "lapsing_limit", delay_s=0.01)
        await asyncio.sleep(150)
        assert inverter.counts.writes_by_point["704.WMaxLimPct"] > 0
        assert inverter.output_kw == pytest.approx(bench.plant.true.p_available_kw[3], rel=0.02)
        assert await throughout(20, lambda: in_band(bench))


@in_virtual_time
async def test_the_band_is_held_where_q_shrinks_with_p(tmp_path):
    async with slow_bench(2, inverter_kinds="fronius") as bench:
        for inverter in bench.inverters:
            inverter.stage = replace(inverter.stage, most_q_per_p=0.1)
        async with RunningService(write_site(bench, tmp_path)):
            inverter = await settled(bench)
            assert inverter.q.value < inverter.in_force.q_kvar - 1
            assert await throughout(20, lambda: in_band(bench))
