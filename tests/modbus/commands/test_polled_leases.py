"""On a Fronius every request restarts the revert timer, so our own polls would keep a command alive."""

import asyncio

import pytest

from edge_ctrl.runtime.dispatch.release import release
from edge_ctrl.runtime.state.state_dir import StateDir
from tests.runtime.rig import LEASE_S, all_free, settled, slow_bench, throughout, within, write_site, writes
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time


@in_virtual_time
async def test_shadow_mode_after_a_crash_lets_the_lease_end_without_a_write(tmp_path):
    async with slow_bench(2, inverter_kinds="fronius") as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            await running.kill()
        before = writes(bench)
        async with RunningService(write_site(bench, tmp_path, mode="shadow")) as running:
            assert await within(5, lambda: "pv02" in running.standing("not_polled"))
            assert await within(LEASE_S + 5, lambda: all_free(bench))
            await asyncio.sleep(20)
            assert await throughout(2 * LEASE_S, lambda: not running.standing("not_polled"))
            assert not running.standing("bad_reading")
        assert writes(bench) == before


@in_virtual_time
async def test_a_release_that_is_dropped_is_left_to_the_timer_in_silence(tmp_path):
    async with slow_bench(2, inverter_kinds="fronius") as bench, RunningService(write_site(bench, tmp_path)):
        inverter = await settled(bench)
        bench.start_fault(inverter.name, "ignored_writes")
        StateDir(tmp_path / "state").set_released(released=True)
        assert await within(1.5 * LEASE_S, lambda: all_free(bench))


@pytest.mark.parametrize("kind", ["fronius", "sunspec_7xx"])
@in_virtual_time
async def test_a_dropped_release_is_reported_and_sent_again(tmp_path, kind):
    async with (
        slow_bench(2, inverter_kinds=kind) as bench,
        RunningService(site := write_site(bench, tmp_path)),
    ):
        inverter = await settled(bench)
        bench.start_fault(inverter.name, "ignored_writes")
        assert await release(site) == [inverter.name]
        bench.end_fault(inverter.name)
        assert await within(LEASE_S / 3, lambda: all_free(bench))


@in_virtual_time
async def test_a_hold_on_bad_readings_ends_although_polls_go_on(tmp_path):
    async with slow_bench(inverter_kinds="fronius") as bench, RunningService(write_site(bench, tmp_path)):
        inverter = await settled(bench)
        bench.start_fault(inverter.name, "misread_voltage")
        assert await within(LEASE_S + 15, lambda: inverter.p.value is None and inverter.q.value is None)


@in_virtual_time
async def test_a_reload_during_the_silence_begins_it_again(tmp_path):
    async with slow_bench(2, inverter_kinds="fronius") as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            await running.kill()
        async with RunningService(write_site(bench, tmp_path, mode="shadow")) as running:
            await asyncio.sleep(LEASE_S / 2)
            write_site(bench, tmp_path, mode="shadow", by_name={"pv01": {"weight": 2}})
            await running.reload()
            assert await within(LEASE_S + 10, lambda: all_free(bench))


@in_virtual_time
async def test_an_inverter_whose_lease_has_ended_is_read_from_the_start(tmp_path):
    async with slow_bench(2, inverter_kinds="fronius") as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            await running.kill()
        assert await within(LEASE_S + 5, lambda: all_free(bench))
        async with RunningService(write_site(bench, tmp_path, mode="shadow")) as running:
            assert await throughout(20, lambda: not running.standing("not_polled"))
            assert not running.standing("bad_reading")


@in_virtual_time
async def test_a_q_that_stands_without_a_limit_is_left_to_the_timer_too(tmp_path):
    async with slow_bench(1, inverter_kinds="fronius", v_peak_pu=1.055) as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            await asyncio.sleep(120)
            await running.kill()
        assert bench["pv01"].in_force.p_limit_kw is None
        assert bench["pv01"].in_force.q_kvar
        async with RunningService(write_site(bench, tmp_path, mode="shadow")):
            assert await within(LEASE_S + 5, lambda: all_free(bench))
