"""The service beside DTUs whose owners set limits too."""

import asyncio

import pytest

from edge_ctrl.runtime.dispatch.confirmation import LONGEST_SETTLING_S
from edge_ctrl.runtime.dispatch.release import apply_fallback, release, resume
from simulators.devices.inverter import Obeyed
from simulators.mqtt.dialect import Publication
from simulators.plant.setup import GridEvent
from tests.fleets.dtus import PERIOD_S, default_site, dtu_bench, with_memory_broker
from tests.runtime.rig import throughout, within
from tests.support.bench import in_band, is_unrestricted
from tests.support.service import RunningService


@pytest.mark.parametrize("limit_pct", [40, 90])
@pytest.mark.parametrize("is_heard", [True, False])
@with_memory_broker
async def test_an_owners_limit_on_ahoydtu_is_never_written_over(tmp_path, is_heard, limit_pct):
    async with dtu_bench("ahoydtu", 2) as bench:
        await asyncio.sleep(1)
        bench.start_fault("pv02", "foreign_limit", limit_pct=limit_pct)
        # The DTU publishes the limit once, with its next report.
        await asyncio.sleep(5 if is_heard else 60)
        async with RunningService(default_site(bench, tmp_path)) as running:
            await asyncio.sleep(600)
            alarms = running.standing("foreign_limit"), running.standing("unknown_limit")
            assert alarms == (({"pv02"}, set()) if is_heard else (set(), {"pv02"}))
            assert bench["pv01"].counts.writes
        assert bench["pv02"].counts.writes == 0
        assert bench["pv02"].in_force == Obeyed(pytest.approx(bench["pv02"].rated_kw * limit_pct / 100))


@with_memory_broker
async def test_an_owners_limit_that_ends_unreported_is_ruled_out_by_a_full_output(tmp_path):
    async with dtu_bench("ahoydtu", 1) as bench, RunningService(default_site(bench, tmp_path)) as running:
        bench.plant.apply(GridEvent(pv_scale=0.2))
        await asyncio.sleep(60)
        bench.start_fault("pv01", "foreign_limit", limit_pct=40)
        assert await within(120, lambda: running.standing("foreign_limit"))
        bench["pv01"].p.force(None)
        bench.plant.apply(GridEvent(pv_scale=1.0))
        # An inverter may take minutes to come down to a new limit, so its output proves nothing before then.
        assert await throughout(150, lambda: running.standing("foreign_limit"))
        assert await within(300, lambda: not running.standing("foreign_limit"))


@with_memory_broker
async def test_a_briefly_misread_output_does_not_rule_out_an_owners_limit(tmp_path):
    async with dtu_bench("ahoydtu", 2) as bench:
        await asyncio.sleep(1)
        bench.start_fault("pv02", "foreign_limit", limit_pct=10)
        await asyncio.sleep(5)
        async with RunningService(default_site(bench, tmp_path)) as running:
            await asyncio.sleep(400)
            bench.start_fault("pv02", "misread_p", factor=10)
            await asyncio.sleep(60)
            bench.end_fault("pv02", "misread_p")
            assert await throughout(300, lambda: running.standing("foreign_limit") == {"pv02"})
        assert bench["pv02"].counts.writes == 0


@pytest.mark.parametrize("way_out", ["morning", "full output", "key"])
@with_memory_broker
async def test_an_unheard_limit_stops_control_only_until_it_is_ruled_out(tmp_path, way_out):
    async with dtu_bench("ahoydtu", 1) as bench:
        bench.plant.apply(GridEvent(pv_scale=0.9))
        await asyncio.sleep(61)
        async with RunningService(default_site(bench, tmp_path)) as running:
            assert await throughout(120, lambda: not bench["pv01"].counts.writes and not in_band(bench))
            if way_out == "morning":
                bench.start_fault("pv01", "night")
                await asyncio.sleep(30)
                bench.end_fault("pv01")
            elif way_out == "full output":
                bench.plant.apply(GridEvent(pv_scale=1.0))
            else:
                default_site(bench, tmp_path, each_inverter={"wait_for_limit": False})
                await running.reload()
            assert await within(120, lambda: bench["pv01"].in_force.p_limit_kw)
            assert not running.standing("unknown_limit")
        await asyncio.sleep(1)
        assert is_unrestricted(bench["pv01"])


@pytest.mark.parametrize("kind", PERIOD_S)
@with_memory_broker
async def test_a_limit_that_the_owner_sets_soon_after_our_release_stays(tmp_path, kind):
    async with dtu_bench(kind, 1) as bench, RunningService(default_site(bench, tmp_path)):
        assert await within(120, lambda: bench["pv01"].in_force.p_limit_kw)
        await asyncio.sleep(60)
        bench.plant.apply(GridEvent(pv_scale=0.1))
        assert await within(600, lambda: is_unrestricted(bench["pv01"]))
        await asyncio.sleep(60)
        bench.start_fault("pv01", "foreign_limit", limit_pct=90)
        await asyncio.sleep(20)
        writes = bench["pv01"].counts.writes
        bench.plant.apply(GridEvent(pv_scale=1.0))
        assert await throughout(300, lambda: bench["pv01"].counts.writes == writes)


@pytest.mark.parametrize("is_ours", [True, False])
@with_memory_broker
async def test_a_limit_that_is_reported_after_the_release_is_ours_only_if_we_sent_it(tmp_path, is_ours):
    async with dtu_bench("ahoydtu", 1) as bench, RunningService(site := default_site(bench, tmp_path)) as run:
        inverter, station = bench["pv01"], bench.mqtt.stations["pv01"]
        assert await within(120, lambda: inverter.in_force.p_limit_kw)
        await asyncio.sleep(120)
        limit_pct = 100 * inverter.in_force.p_limit_kw / inverter.rated_kw if is_ours else 3
        assert await release(site) == []
        topic = f"{station.dialect.topic}/ch0/active_PowerLimit"
        station.outbox.put_nowait(Publication(topic, f"{limit_pct:.1f}"))
        await asyncio.sleep(5)
        resume(site)
        assert await within(60, lambda: not is_unrestricted(inverter)) == is_ours
        assert run.standing("foreign_limit") == (set() if is_ours else {"pv01"})


@with_memory_broker
async def test_a_three_phase_hmt_behind_ahoydtu_is_limited_too(tmp_path):
    async with (
        dtu_bench("ahoydtu", 1, phases=3) as bench,
        RunningService(default_site(bench, tmp_path)) as running,
    ):
        assert await within(120, lambda: in_band(bench))
        assert len(running.record.devices[0].reading.phase_voltages_v) == 3


@pytest.mark.parametrize("kind", PERIOD_S)
@pytest.mark.parametrize("ending", ["stop", "release", "kill, release", "kill, fallback"])
@with_memory_broker
async def test_handing_back_waits_for_the_report_that_confirms_it(tmp_path, kind, ending):
    loop = asyncio.get_running_loop()
    async with dtu_bench(kind, 1) as bench:
        site = default_site(bench, tmp_path)
        async with RunningService(site) as running:
            assert await within(120, lambda: bench["pv01"].in_force.p_limit_kw)
            # Just after a report, so that the next one is almost a whole period away.
            await asyncio.sleep(60.5 - loop.time() % PERIOD_S[kind])
            began_s = loop.time()
            if "kill" in ending:
                await running.kill()
            if ending == "stop":
                await running.stop()
                unreturned = running.service.pool.unreturned
            else:
                unreturned = await (release if "release" in ending else apply_fallback)(site)
            assert unreturned == []
            assert loop.time() - began_s < PERIOD_S[kind] + 2
        assert is_unrestricted(bench["pv01"])


@pytest.mark.parametrize("kind", PERIOD_S)
@with_memory_broker
async def test_a_release_that_no_report_confirms_is_named_and_holds_up_no_reading(tmp_path, kind):
    loop = asyncio.get_running_loop()
    async with dtu_bench(kind, 1) as bench, RunningService(site := default_site(bench, tmp_path)) as running:
        assert await within(120, lambda: bench["pv01"].in_force.p_limit_kw)
        await asyncio.sleep(60)
        bench.start_fault("pv01", "ignored_writes")
        (status,) = running.service.pool.statuses
        began_s, reads = loop.time(), status.reads
        assert await release(site) == ["pv01"]
        assert status.reads - reads >= int(loop.time() - began_s) - 1
        began_s = loop.time()
        await running.stop()
        assert running.service.pool.unreturned == ["pv01"]
        assert loop.time() - began_s < LONGEST_SETTLING_S + 1
