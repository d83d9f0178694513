"""Taking control is journalled first, and other people's settings are respected."""

import asyncio
import json

import numpy as np
import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.dispatch.release import apply_fallback, release
from edge_ctrl.runtime.state.journal import read_claims
from edge_ctrl.runtime.state.state_dir import StateDir
from simulators.plant.setup import GridEvent
from tests.runtime.rig import LEASE_S, all_free, settled, slow_bench, throughout, within, write_site, writes
from tests.support.bench import in_band
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time

FAMILIES = pytest.mark.parametrize("kind", ["sunspec_1xx", "sunspec_7xx"])


def claims(folder):
    return {claim.name: claim for claim in read_claims(folder / "state" / "journal.json").values()}


def values_that_are_ours(folder, name):
    by_quantity = claims(folder)[name].originals.values()
    return {value for originals in by_quantity for each in originals.values() for value in each.ours}


def limit_pct(inverter):
    return round(100 * (inverter.in_force.p_limit_kw or 0) / inverter.rated_kw)


@in_virtual_time
async def test_the_journal_is_on_disk_before_the_first_write(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)):
        while not (written := [each.name for each in bench.inverters if each.counts.writes]):  # noqa: ASYNC110
            await asyncio.sleep(0.0005)
        assert set(written) <= set(claims(tmp_path))
    assert claims(tmp_path) == {}


@in_virtual_time
async def test_nothing_is_taken_while_the_journal_cannot_be_written(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)) as running:
        spare = tmp_path / "state" / "journal.spare"
        spare.unlink()
        spare.mkdir()
        await asyncio.sleep(30)
        assert writes(bench) == 0
        assert running.standing("journal")
        spare.rmdir()
        await settled(bench)
        assert not running.standing("journal")


@in_virtual_time
async def test_a_limit_is_renewed_while_the_journal_cannot_take_its_q(tmp_path):
    async with slow_bench(1, v_peak_pu=1.03) as bench:
        site, inverter = load_site(write_site(bench, tmp_path)), bench["pv01"]
        async with DevicePool(site, AlarmBoard()) as pool:
            await pool.wait_for_devices(10)
            pool.command(np.array([inverter.rated_kw / 2]), np.array([np.nan]))
            assert await within(5, lambda: inverter.in_force.p_limit_kw is not None)
            spare = tmp_path / "state" / "journal.spare"
            spare.unlink()
            spare.mkdir()
            for _ in range(2 * LEASE_S + 5):
                pool.command(np.array([inverter.rated_kw / 2]), np.array([-inverter.q_max_kvar / 2]))
                await asyncio.sleep(1)
                assert inverter.in_force[:2] == (pytest.approx(inverter.rated_kw / 2), None)
            snapshot = await pool.read()
            assert snapshot.p_limit_in_force_kw[0] == inverter.rated_kw / 2
            assert np.isnan(snapshot.q_in_force_kvar[0])


@in_virtual_time
async def test_a_fixed_fallback_that_cannot_be_journalled_is_not_reported_as_applied(tmp_path):
    async with slow_bench(1, v_peak_pu=1.03) as bench:
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 40})
        async with RunningService(site) as running:
            await asyncio.sleep(5)
            spare = tmp_path / "state" / "journal.spare"
            spare.unlink()
            spare.mkdir()
        assert running.service.pool.unreturned == ["pv01"]


@in_virtual_time
async def test_the_journal_needs_no_new_disk_space_once_started(tmp_path):
    def files():
        return sorted((path.stat().st_ino, path.stat().st_size) for path in tmp_path.glob("state/journal*"))

    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)):
        at_start = files()
        await settled(bench)
        assert claims(tmp_path)
        assert files() == at_start


@FAMILIES
@pytest.mark.parametrize("watchdog", [{}, {"fallback": "fixed", "fallback_p_pct": 95}])
@in_virtual_time
async def test_someone_elses_limit_is_never_loosened(tmp_path, kind, watchdog):
    async with slow_bench(inverter_kinds=kind) as bench:
        bench.start_fault("pv04", "foreign_limit", limit_pct=30)
        async with RunningService(write_site(bench, tmp_path, watchdog=watchdog)) as running:
            assert await throughout(200, lambda: limit_pct(bench["pv04"]) == 30)
            assert running.standing("foreign_limit") == {"pv04"}
        assert await throughout(2 * LEASE_S, lambda: limit_pct(bench["pv04"]) == 30)


@FAMILIES
@in_virtual_time
async def test_a_limit_set_while_the_service_runs_is_respected_until_it_ends(tmp_path, kind):
    async with slow_bench(inverter_kinds=kind) as bench:
        bench.plant.apply(GridEvent(pv_scale=0.2))
        bench.plant.advance(0)
        async with RunningService(write_site(bench, tmp_path)) as running:
            await asyncio.sleep(30)
            bench.start_fault("pv04", "foreign_limit", limit_pct=90)
            bench.plant.apply(GridEvent(pv_scale=1.0))
            assert await throughout(200, lambda: limit_pct(bench["pv04"]) == 90)
            bench.end_fault("pv04")
            assert await within(200, lambda: 0 < limit_pct(bench["pv04"]) < 90)
            assert not running.standing("foreign_limit")


@FAMILIES
@in_virtual_time
async def test_a_limit_that_replaced_ours_is_not_released_on_stop(tmp_path, kind):
    async with slow_bench(inverter_kinds=kind) as bench:
        async with RunningService(write_site(bench, tmp_path)):
            taken = await settled(bench)
            bench.start_fault(taken.name, "foreign_limit", limit_pct=7)
        assert limit_pct(taken) == 7


@FAMILIES
@in_virtual_time
async def test_a_limit_set_after_a_crash_is_not_taken_for_the_journalled_one(tmp_path, kind):
    async with slow_bench(inverter_kinds=kind) as bench:
        site = write_site(bench, tmp_path)
        async with RunningService(site) as running:
            taken = await settled(bench)
            await running.kill()
        bench.start_fault(taken.name, "foreign_limit", limit_pct=7)
        async with RunningService(site):
            await asyncio.sleep(100)
        assert limit_pct(taken) == 7


@pytest.mark.parametrize("kind", ["sunspec_1xx", "sunspec_7xx", "sma_native", "solaredge"])
@in_virtual_time
async def test_a_revert_time_that_the_device_has_replaced_no_longer_counts_as_ours(tmp_path, kind):
    async with slow_bench(2, inverter_kinds=kind) as bench:
        async with RunningService(write_site(bench, tmp_path, watchdog={"revert_after_s": 300})) as running:
            taken = await settled(bench)
            assert 300 in values_that_are_ours(tmp_path, taken.name)
            write_site(bench, tmp_path)
            await running.reload()
            await asyncio.sleep(200)
            await running.kill()
        assert LEASE_S in values_that_are_ours(tmp_path, taken.name)
        assert 300 not in values_that_are_ours(tmp_path, taken.name)


@FAMILIES
@in_virtual_time
async def test_a_restart_after_a_crash_takes_over_without_a_jump(tmp_path, kind):
    async with slow_bench(inverter_kinds=kind) as bench:
        site = write_site(bench, tmp_path)
        async with RunningService(site) as running:
            await settled(bench)
            await running.kill()
        async with RunningService(site) as running:
            assert await throughout(2 * LEASE_S, lambda: bench.plant.true.v_pu.max() < 1.052)
            assert not running.standing("foreign_limit")
        assert all_free(bench)


@pytest.mark.parametrize("kind", ["sma", "sma_native"])
@in_virtual_time
async def test_a_start_does_not_take_a_falling_output_for_the_limit(tmp_path, kind):
    async with slow_bench(1, inverter_kinds=kind, v_peak_pu=1.03) as bench:
        inverter = bench["pv01"]
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 20})
        async with RunningService(site):
            await asyncio.sleep(10)
        async with RunningService(site):
            left_kw = inverter.p.value
            assert inverter.output_kw > 0.9 * inverter.rated_kw > 4 * left_kw
            assert await within(8, lambda: inverter.p.value != left_kw)
            assert inverter.p.value < 0.55 * inverter.rated_kw


@FAMILIES
@pytest.mark.parametrize("ending", ["stop", "fallback command", "next start"])
@in_virtual_time
async def test_a_local_curve_that_we_switched_off_comes_back(tmp_path, kind, ending):
    async with slow_bench(inverter_kinds=kind) as bench:
        bench["pv04"].local_curve_on = True
        site = write_site(bench, tmp_path)
        async with RunningService(site) as running:
            await settled(bench)
            assert not bench["pv04"].local_curve_on
            if ending != "stop":
                await running.kill()
        if ending == "fallback command":
            assert await apply_fallback(site) == []
        elif ending == "next start":
            bench.plant.apply(GridEvent(pv_scale=0.2))
            await asyncio.sleep(2 * LEASE_S)
            async with RunningService(site):
                assert await within(30, lambda: bench["pv04"].local_curve_on)
        assert [each.local_curve_on for each in bench.inverters] == [False, False, False, True]


@in_virtual_time
async def test_passing_clouds_do_not_cycle_the_curve_switch(tmp_path):
    async with slow_bench(2, inverter_kinds="sunspec_1xx") as bench:
        bench["pv02"].local_curve_on = True
        async with RunningService(write_site(bench, tmp_path)):
            for _ in range(3):
                bench.plant.apply(GridEvent(pv_scale=1.0))
                await asyncio.sleep(60)
                bench.plant.apply(GridEvent(pv_scale=0.2))
                assert await within(600, lambda: bench["pv02"].in_force.q_kvar is None)
                await asyncio.sleep(10)
            assert bench["pv02"].counts.writes_by_point["126.ModEna"] == 1


@in_virtual_time
async def test_shadow_mode_writes_nothing_even_to_undo_a_crash(tmp_path):
    async with slow_bench() as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            await running.kill()
        before = writes(bench)
        async with RunningService(write_site(bench, tmp_path, mode="shadow")) as running:
            await asyncio.sleep(30)
            assert running.standing("orphans")
        assert writes(bench) == before
        assert claims(tmp_path)


@in_virtual_time
async def test_a_damaged_journal_is_kept_and_control_goes_on(tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "journal.json").write_bytes(b'{"version": 1, "cla\0\0')
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)) as running:
        await settled(bench)
        assert running.standing("journal_damaged")
    assert (tmp_path / "state" / "journal.json.damaged-1").read_bytes() == b'{"version": 1, "cla\0\0'


def test_format_1_of_the_journal_opens(tmp_path):
    claim = {"name": "pv01", "lease_s": 60.0, "p": True, "q": False, "curve_off": True}
    path = tmp_path / "journal.json"
    path.write_text(json.dumps({"version": 1, "claims": {"tcp://192.0.2.10:502 unit 1": claim}}) + "   \n")
    assert read_claims(path)["tcp://192.0.2.10:502 unit 1"].model_dump() == claim


@pytest.mark.parametrize("service", ["alive", "dead"])
@in_virtual_time
async def test_release_hands_back_at_once_and_holds_until_resume(tmp_path, service):
    async with slow_bench() as bench:
        for inverter in bench.inverters:
            bench.start_fault(inverter.name, "one_connection")
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 40})
        async with RunningService(site) as running:
            await settled(bench)
            if service == "dead":
                await running.kill()
            async with asyncio.timeout(3):
                assert await release(site) == []
            assert all_free(bench)
        async with RunningService(site) as running:
            assert await throughout(100, lambda: all_free(bench))
            assert running.record.released
            StateDir(tmp_path / "state").set_released(released=False)
            assert await within(100, lambda: in_band(bench))


@in_virtual_time
async def test_release_names_an_inverter_that_it_cannot_reach(tmp_path):
    async with slow_bench() as bench, RunningService(site := write_site(bench, tmp_path)):
        away = await settled(bench)
        bench.start_fault(away.name, "disconnect")
        assert await release(site) == [away.name]


@in_virtual_time
async def test_the_journal_alarm_stands_while_inverters_that_it_names_are_commanded(tmp_path):
    async with slow_bench() as bench:
        site = write_site(bench, tmp_path)
        async with RunningService(site) as running:
            await settled(bench)
            await running.kill()
        (tmp_path / "state" / "journal.spare").unlink()
        (tmp_path / "state" / "journal.spare").mkdir()
        async with RunningService(site) as running:
            await settled(bench)
            assert [event.change for event in running.events if event.kind == "journal"] == ["raised"]


@in_virtual_time
async def test_one_unreadable_file_does_not_keep_the_others_from_their_fallback(tmp_path):
    async with slow_bench() as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            await running.kill()
        site = write_site(
            bench, tmp_path, by_name={"pv01": {"driver": "registers", "register_map": "gone.toml"}}
        )
        assert await apply_fallback(site) == ["pv01"]
        assert [each.in_force.q_kvar is None for each in bench.inverters] == [False, True, True, True]


@in_virtual_time
async def test_a_shadow_site_names_what_an_earlier_run_left_and_writes_nothing(tmp_path):
    async with slow_bench(2) as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            await running.kill()
        before = writes(bench)
        assert "pv02" in await apply_fallback(write_site(bench, tmp_path, mode="shadow"))
        assert writes(bench) == before
