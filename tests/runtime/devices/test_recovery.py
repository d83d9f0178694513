"""What a passing fault leaves behind is mended without a restart."""

import asyncio
from contextlib import nullcontext

import pytest

from device_drivers.contract import InForce, Lease
from device_drivers.modbus.sunspec.device import SunSpecDevice
from edge_ctrl.runtime.dispatch.foreign_limits import SentLimits
from edge_ctrl.runtime.state.state_dir import StateDir
from simulators.plant.setup import GridEvent
from tests.campaign.memory_broker import URL, memory_broker
from tests.runtime.rig import FREE, all_free, settled, slow_bench, throughout, within, write_site
from tests.support.bench import in_band
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time, run_in_virtual_time


@pytest.mark.parametrize("factor", [0, 0.1, 10])
@in_virtual_time
async def test_a_rating_that_was_misread_on_connecting_is_read_again(tmp_path, factor):
    async with slow_bench(2, inverter_kinds="sma_native") as bench:
        bench.start_fault("pv02", "misread_rating", factor=factor)
        async with RunningService(write_site(bench, tmp_path)) as running:
            await asyncio.sleep(10)
            bench.end_fault("pv02")
            ratings = lambda: running.record.devices[1].description.ratings  # noqa: E731
            assert ratings().rated_kw != bench["pv02"].rated_kw
            assert await within(120, lambda: ratings().rated_kw == bench["pv02"].rated_kw)
            assert await within(3, lambda: not running.standing("not_controllable"))


@in_virtual_time
async def test_an_enable_that_was_dropped_unseen_is_written_again(tmp_path):
    async with slow_bench(1, inverter_kinds="sma") as bench:
        bench.start_fault("pv01", "ignored_writes")
        async with RunningService(write_site(bench, tmp_path)):
            await asyncio.sleep(20)
            bench.end_fault("pv01")
            assert await within(120, lambda: in_band(bench))


@pytest.mark.parametrize("kind", ["sunspec_1xx", "sunspec_7xx"])
@in_virtual_time
async def test_a_limit_set_between_two_moves_is_not_overwritten(tmp_path, kind):
    async with slow_bench(1, inverter_kinds=kind) as bench, RunningService(write_site(bench, tmp_path)):
        inverter = bench["pv01"]
        assert await within(20, lambda: inverter.in_force.p_limit_kw)
        bench.start_fault("pv01", "foreign_limit", limit_pct=7)
        theirs_kw = inverter.in_force.p_limit_kw
        assert await throughout(30, lambda: inverter.in_force.p_limit_kw == theirs_kw)


@in_virtual_time
async def test_a_dropped_release_is_sent_again_where_no_timer_ends_the_limit(tmp_path):
    async with slow_bench(2, revert_timer=False) as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            limited = await settled(bench)
            bench.start_fault(limited.name, "ignored_writes")
        assert running.service.pool.unreturned == [limited.name]
        bench.end_fault(limited.name)
        async with RunningService(running.site_path) as running:
            await asyncio.sleep(5)
            assert not running.standing("foreign_limit")
        assert limited.in_force == FREE


@in_virtual_time
async def test_a_dropped_release_does_not_leave_the_stored_fallback_for_good(tmp_path):
    async with slow_bench(2, inverter_kinds="sunspec_7xx") as bench:
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 40})
        async with RunningService(site):
            limited = await settled(bench)
            bench.start_fault(limited.name, "ignored_writes")
            bench.plant.apply(GridEvent(pv_scale=0.1))
            await asyncio.sleep(600)
            assert limited.in_force.p_limit_kw == pytest.approx(0.4 * limited.rated_kw, rel=0.03)
            bench.end_fault(limited.name)
            assert await within(120, lambda: limited.in_force.p_limit_kw is None)


@in_virtual_time
async def test_the_curve_is_on_after_a_stop_that_leaves_a_fixed_q(tmp_path):
    async with slow_bench(2) as bench:
        bench["pv01"].local_curve_on = True
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_q_pct": -50})
        async with RunningService(site):
            assert await within(20, lambda: not bench["pv01"].local_curve_on)
        assert bench["pv01"].local_curve_on
        assert bench["pv01"].in_force.q_kvar < 0


@pytest.mark.parametrize("restarts", [False, True])
def test_a_release_that_a_hung_dtu_missed_is_sent_again(tmp_path, restarts):
    async def run(broker):
        await broker.open()
        bench = slow_bench(1, inverter_kinds="ahoydtu", broker=URL, publish_period_s=1.0)
        async with bench, RunningService(site := write_site(bench, tmp_path)) as running:
            assert await within(30, lambda: bench["pv01"].in_force.p_limit_kw)
            await asyncio.sleep(5)
            bench.plant.apply(GridEvent(pv_scale=0.1))
            bench.start_fault("pv01", "hang")
            await asyncio.sleep(30)
            if restarts:
                await running.kill()
            bench.end_fault("pv01")
            async with RunningService(site) if restarts else nullcontext():
                assert await within(150, lambda: bench["pv01"].in_force == FREE)

    with memory_broker() as broker:
        run_in_virtual_time(run(broker))


@in_virtual_time
async def test_a_start_with_too_few_voltages_keeps_the_limits_of_the_run_before(tmp_path):
    async with slow_bench(3) as bench:
        async with RunningService(site := write_site(bench, tmp_path)) as running:
            limited = await settled(bench)
            await running.kill()
        for name in bench.devices:
            bench.start_fault(name, "zero_readings")
        async with RunningService(site):
            assert await throughout(4, lambda: limited.in_force.p_limit_kw)
            for name in bench.devices:
                bench.end_fault(name)
            assert await throughout(20, lambda: bench.plant.true.v_pu.max() < 1.052)


@in_virtual_time
async def test_a_start_right_after_a_stop_takes_over_the_limit_and_not_the_falling_output(tmp_path):
    async with slow_bench(1, v_peak_pu=1.03) as bench:
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 20})
        async with RunningService(site):
            await asyncio.sleep(5)
        async with RunningService(site):
            assert await throughout(
                0.5, lambda: bench["pv01"].in_force.p_limit_kw < bench["pv01"].rated_kw / 2
            )


@in_virtual_time
async def test_a_curve_and_a_q_release_that_were_dropped_are_sent_again(tmp_path):
    async with slow_bench(2, v_peak_pu=1.06, revert_timer=False) as bench:
        inverter = bench["pv02"]
        inverter.local_curve_on = True
        async with RunningService(write_site(bench, tmp_path)):
            assert await within(20, lambda: inverter.in_force.q_kvar)
            bench.start_fault("pv02", "ignored_writes")
            StateDir(tmp_path / "state").set_released(released=True)
            await asyncio.sleep(5)
            bench.end_fault("pv02")
            assert await within(30, lambda: inverter.in_force == (None, None, True))


@in_virtual_time
async def test_a_setpoint_is_not_sent_to_a_device_that_has_just_lost_its_rating(tmp_path):
    async with slow_bench(2, inverter_kinds="sma_native") as bench:
        site = write_site(bench, tmp_path, watchdog={"revert_after_s": 3}, by_name={"pv02": {"p_max_kw": 50}})
        async with RunningService(site) as running:
            await asyncio.sleep(5)
            for kind, numbers in (
                ("night", {}),
                ("misread_rating", {"factor": 0}),
                ("delay", {"delay_s": 0.4}),
            ):
                bench.start_fault("pv02", kind, **numbers)
            await asyncio.sleep(15)
            bench.end_fault("pv02", "night")
            assert await within(20, lambda: running.standing("not_controllable"))
            assert await throughout(10, lambda: not running.cycling.done())


def test_a_limit_with_no_timer_is_foreign_even_if_it_equals_an_earlier_one_of_ours():
    limits = SentLimits()
    limits.note_sent(40, Lease(60), now_s=0)
    limits.note_sent(50, Lease(60), now_s=1)
    assert not limits.is_foreign(InForce(40, p_limit_timer_s=60), 60, now_s=1.5)
    assert limits.is_foreign(InForce(40, p_limit_timer_s=0), 60, now_s=1.5)


@pytest.mark.parametrize("stops", [False, True])
@in_virtual_time
async def test_external_control_that_another_client_switched_off_is_set_up_again(tmp_path, stops):
    async with slow_bench(1, v_peak_pu=1.03, inverter_kinds="sma_native") as bench:
        keys = {"watchdog": {"fallback": "fixed", "fallback_p_pct": 5}, "each_inverter": {"p_max_kw": 100}}
        async with RunningService(write_site(bench, tmp_path, **keys)) as running:
            await asyncio.sleep(5)
            bench.start_fault("pv01", "foreign_limit")
            bench.end_fault("pv01")
            assert bench["pv01"].in_force.p_limit_kw is None
            if stops:
                await running.stop()
            assert await within(70, lambda: (bench["pv01"].in_force.p_limit_kw or 999) <= 100)


@in_virtual_time
async def test_neither_retries_nor_gaps_in_its_readings_hide_an_inverter_that_refuses_commands(tmp_path):
    async with slow_bench(inverter_kinds="sunspec_float") as bench:
        bench.start_fault("pv04", "ignored_writes")
        bench.start_fault("pv04", "zero_readings", probability=0.25)
        bench.start_fault("pv04", "delay", delay_s=0.2)
        async with RunningService(write_site(bench, tmp_path, watchdog={"revert_after_s": 20})) as running:
            assert await within(90, lambda: running.standing("deaf") == {"pv04"})
            bench.end_fault("pv04")
            assert await within(60, lambda: not running.standing("deaf") | running.standing("command_failed"))


@in_virtual_time
async def test_a_bug_in_a_read_without_a_task_ends_the_cycles_and_releases(tmp_path, monkeypatch):
    async with slow_bench(2, inverter_kinds="sunspec_1xx") as bench:
        running = await RunningService(write_site(bench, tmp_path)).__aenter__()
        await settled(bench)
        monkeypatch.setattr(SunSpecDevice, "take_reading", lambda _: 1 / 0)
        await asyncio.wait([running.cycling], timeout=3)
        with pytest.raises(ZeroDivisionError):
            await running.stop()
        assert all_free(bench)
