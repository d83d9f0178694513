"""A percentage of a wrong or outdated rating must not carry a command past the site's caps."""

import asyncio

import pytest

from edge_ctrl.runtime.dispatch.release import apply_fallback, release
from simulators.plant.setup import GridEvent
from tests.runtime.rig import all_free, settled, slow_bench, throughout, within, write_site
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time

FIXED = {"fallback": "fixed", "fallback_p_pct": 40}


def caps_of(inverter):
    return {"q_max_kvar": 0.05 * inverter.rated_kw, "p_max_kw": 0.6 * inverter.rated_kw}


def is_within(inverter, caps):
    p_kw = inverter.p.value or 0
    is_free = p_kw >= 0.999 * inverter.rated_kw
    return abs(inverter.q.value or 0) <= 1.001 * caps["q_max_kvar"] and (
        is_free or p_kw <= 1.001 * caps["p_max_kw"]
    )


@pytest.mark.parametrize("starts_s", [0, 50])
@in_virtual_time
async def test_a_rating_that_reads_too_low_is_not_used(tmp_path, starts_s):
    async with slow_bench(inverter_kinds="sma_native") as bench:
        inverter, caps = bench["pv04"], caps_of(bench["pv04"])
        asyncio.get_running_loop().call_later(
            starts_s, lambda: bench.start_fault("pv04", "misread_rating", factor=0.1)
        )
        await asyncio.sleep(0.1)
        async with RunningService(write_site(bench, tmp_path, by_name={"pv04": caps})) as running:
            assert await throughout(100, lambda: is_within(inverter, caps))
            assert any("which is ignored" in event.text for event in running.events)
            bench.end_fault("pv04")
            assert await throughout(200, lambda: is_within(inverter, caps))
            assert inverter.q.value == pytest.approx(-caps["q_max_kvar"], rel=0.01)


@in_virtual_time
async def test_a_rating_that_was_misread_at_dawn_is_read_again_before_a_command(tmp_path):
    async with slow_bench(inverter_kinds="sma_native") as bench:
        inverter, caps = bench["pv04"], caps_of(bench["pv04"])
        bench.plant.apply(GridEvent(pv_scale=0.05))
        bench.start_fault("pv04", "misread_rating", factor=0.1)
        await asyncio.sleep(20)
        watchdog = {"fallback": "fixed", "fallback_q_pct": -100}
        async with RunningService(write_site(bench, tmp_path, by_name={"pv04": caps}, watchdog=watchdog)):
            await asyncio.sleep(5)
            bench.end_fault("pv04")
        assert inverter.q.value == pytest.approx(-caps["q_max_kvar"], rel=0.01)


@pytest.mark.parametrize("kind", ["sunspec_1xx", "sunspec_7xx"])
@in_virtual_time
async def test_a_maximum_that_is_raised_is_noticed_before_the_next_command(tmp_path, kind):
    async with slow_bench(1, inverter_kinds=kind, v_peak_pu=1.03) as bench:
        inverter = bench["pv01"]
        settings, cap_kw = inverter.firmware._bases._settings, 0.4 * inverter.rated_kw
        settings.put("WMax", 800 * inverter.rated_kw)
        async with RunningService(write_site(bench, tmp_path, by_name={"pv01": {"p_max_kw": cap_kw}})):
            await settled(bench)
            settings.put("WMax", 1000 * inverter.rated_kw)
            before = inverter.counts.writes
            assert await within(25, lambda: inverter.counts.writes > before)
            assert await throughout(40, lambda: inverter.p.value <= 1.001 * cap_kw)


@pytest.mark.parametrize("kind", ["sma", "sma_native", "sunspec_7xx"])
@in_virtual_time
async def test_an_inverter_whose_rating_is_doubted_is_still_released(tmp_path, kind):
    async with slow_bench(2, inverter_kinds=kind) as bench:
        async with RunningService(site := write_site(bench, tmp_path)) as running:
            inverter = await settled(bench)
            await running.kill()
        bench.start_fault(inverter.name, "misread_p", factor=10)
        assert await release(site) == []
        assert all_free(bench)


@in_virtual_time
async def test_a_stop_looks_again_for_controls_that_an_inverter_has_lost(tmp_path):
    async with slow_bench(2, inverter_kinds="sma_native") as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            inverter = await settled(bench)
            bench.start_fault(inverter.name, "misread_rating", factor=0)
            assert await within(60, lambda: running.standing("not_controllable"))
            bench.end_fault(inverter.name)
        assert running.service.pool.unreturned == []
        assert all_free(bench)


@pytest.mark.parametrize("kind", ["kaco", "sma_native", "solaredge", "huawei"])
@in_virtual_time
async def test_a_misread_output_does_not_cost_the_fixed_fallback(tmp_path, kind):
    async with slow_bench(2, inverter_kinds=kind) as bench:
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 40})
        async with RunningService(site) as running:
            inverter = await settled(bench)
            await running.kill()
        bench.start_fault(inverter.name, "misread_p", factor=10)
        assert await apply_fallback(site) == []
        assert await within(10, lambda: inverter.p.value == pytest.approx(0.4 * inverter.rated_kw))


@in_virtual_time
async def test_a_stop_looks_again_for_the_rating_that_a_fixed_fallback_needs(tmp_path):
    async with slow_bench(2, inverter_kinds="sma_native") as bench:
        bench.start_fault("pv01", "misread_p", factor=10)
        site = write_site(bench, tmp_path, watchdog=FIXED | {"fallback_q_pct": -50})
        async with RunningService(site) as running:
            assert await within(5, lambda: running.standing("not_controllable"))
            bench.end_fault("pv01")
        assert bench["pv01"].p.value == pytest.approx(0.4 * bench["pv01"].rated_kw)


@pytest.mark.parametrize(("fault", "factor"), [("misread_p", 10), ("misread_rating", 0.1)])
@in_virtual_time
async def test_a_percentage_is_right_whichever_figure_is_misread(tmp_path, fault, factor):
    async with slow_bench(2, inverter_kinds="sma_native") as bench:
        inverter = bench["pv01"]
        bench.start_fault("pv01", fault, factor=factor)
        by_name = {"pv01": {"q_max_kvar": 0.05 * inverter.rated_kw}}
        async with RunningService(write_site(bench, tmp_path, by_name=by_name, watchdog=FIXED)) as running:
            assert await within(90, lambda: inverter.p.value == pytest.approx(0.4 * inverter.rated_kw))
            assert running.standing("not_controllable") == {"pv01"}
        assert running.service.pool.unreturned == []
        assert inverter.in_force[:2] == (pytest.approx(0.4 * inverter.rated_kw), None)


@pytest.mark.parametrize("cap_share", [0.05, 0.3])
@in_virtual_time
async def test_no_percentage_is_sent_that_could_pass_a_cap(tmp_path, cap_share):
    async with slow_bench(2, inverter_kinds="sma_native") as bench:
        inverter = bench["pv01"]
        bench.start_fault("pv01", "misread_rating", factor=0.1)
        by_name = {"pv01": caps_of(inverter) | {"p_max_kw": cap_share * inverter.rated_kw}}
        async with RunningService(write_site(bench, tmp_path, by_name=by_name, watchdog=FIXED)):
            await asyncio.sleep(90)
        assert inverter.counts.writes == 0


@in_virtual_time
async def test_the_journal_exposes_a_rating_that_reads_low_after_a_restart(tmp_path):
    async with slow_bench(2, inverter_kinds="sma_native") as bench:
        inverter, caps = bench["pv02"], caps_of(bench["pv02"])
        site = write_site(bench, tmp_path, by_name={"pv02": caps}, watchdog=FIXED | {"fallback_q_pct": -100})
        async with RunningService(site) as running:
            await settled(bench)
            await running.kill()
        bench.plant.apply(GridEvent(pv_scale=0.05))
        bench.start_fault("pv02", "misread_rating", factor=0.1)
        await asyncio.sleep(20)
        assert await apply_fallback(site) == []
        assert inverter.q.value == pytest.approx(-caps["q_max_kvar"], rel=0.01)
