"""Commands are leases, and lost readings end in the fallback."""

import asyncio

import pytest

from simulators.plant.setup import GridEvent
from tests.runtime.rig import (
    FREE,
    LEASE_S,
    all_free,
    settled,
    slow_bench,
    throughout,
    within,
    write_site,
    writes,
)
from tests.support.bench import in_band
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time

FIXED = {"fallback": "fixed", "fallback_p_pct": 40}


def is_fixed(inverter):
    return inverter.in_force.p_limit_kw == pytest.approx(0.4 * inverter.rated_kw, rel=0.03)


@in_virtual_time
async def test_a_running_service_never_lets_a_needed_lease_lapse(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)):
        curtailed = await settled(bench)
        assert await throughout(5 * LEASE_S, lambda: curtailed.p.lease_left_s > LEASE_S / 2)


@in_virtual_time
async def test_a_feeder_in_band_costs_one_read_a_cycle_and_no_write(tmp_path):
    async with slow_bench(v_peak_pu=1.03) as bench, RunningService(write_site(bench, tmp_path)):
        await asyncio.sleep(5.5)
        reads = bench["pv01"].counts.reads
        await asyncio.sleep(200)
        # Once a lease it is also asked whether someone else limits it.
        assert bench["pv01"].counts.reads - reads == 200 + 200 // LEASE_S
    assert writes(bench) == 0


@in_virtual_time
async def test_an_unchanged_setpoint_is_written_only_to_renew_it(tmp_path):
    async with slow_bench(v_peak_pu=1.03) as bench:
        site = write_site(bench, tmp_path, by_name={"pv01": {"p_max_kw": 100}})
        async with RunningService(site) as running:
            await asyncio.sleep(10 * LEASE_S)
            assert bench["pv01"].in_force.p_limit_kw == pytest.approx(100, abs=10)
            assert 28 <= running.record.devices[0].writes <= 31


@in_virtual_time
async def test_limits_are_lifted_when_they_are_no_longer_needed(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)):
        await settled(bench)
        bench.plant.apply(GridEvent(pv_scale=0.2))
        assert await within(600, lambda: all_free(bench))


@in_virtual_time
async def test_an_inverter_with_no_timer_is_commanded_only_when_allowed(tmp_path):
    async with slow_bench(revert_timer=False) as bench:
        site = write_site(bench, tmp_path, by_name={"pv04": {"allow_no_revert": None}})
        async with RunningService(site) as running:
            await asyncio.sleep(60)
            assert running.standing("not_controllable") == {"pv04"}
            assert bench["pv03"].counts.writes > 0
        assert bench["pv04"].counts.writes == 0


@in_virtual_time
async def test_a_shadow_inverter_on_an_active_site_gets_no_write(tmp_path):
    async with slow_bench(v_peak_pu=1.10) as bench:
        async with RunningService(
            write_site(bench, tmp_path, by_name={"pv03": {"mode": "shadow"}}, watchdog=FIXED)
        ):
            await settled(bench)
        assert bench["pv03"].counts.writes == 0


@in_virtual_time
async def test_a_lost_inverter_keeps_its_setpoint_for_a_lease_and_then_gets_the_fallback(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path, watchdog=FIXED)) as running:
        lost = await settled(bench)
        bench.start_fault(lost.name, "zero_readings")
        await asyncio.sleep(12)
        held = lost.in_force
        assert await throughout(LEASE_S - 15, lambda: lost.in_force == held)
        assert await within(20, lambda: is_fixed(lost))
        assert running.standing("bad_reading") == {lost.name}

        bench.end_fault(lost.name)
        assert await within(120, lambda: not is_fixed(lost))
        assert not running.standing("bad_reading")


@in_virtual_time
async def test_too_few_voltages_send_the_site_to_its_fallback_until_they_return(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)) as running:
        await settled(bench)
        for name in ("pv01", "pv02", "pv03"):
            bench.start_fault(name, "zero_readings")
        assert await within(30, lambda: all_free(bench))
        assert running.standing("too_few_voltages")

        for name in ("pv01", "pv02", "pv03"):
            bench.end_fault(name)
        await settled(bench)
        assert not running.standing("too_few_voltages")


@in_virtual_time
async def test_a_fixed_fallback_outlives_its_lease_only_where_the_inverter_stores_it(tmp_path):
    async with slow_bench(2, inverter_kinds=["sunspec_1xx", "sunspec_7xx"]) as bench:
        async with RunningService(write_site(bench, tmp_path, watchdog=FIXED)):
            await settled(bench)
        assert is_fixed(bench["pv01"])
        assert is_fixed(bench["pv02"])
        await asyncio.sleep(LEASE_S + 1)
        assert bench["pv01"].in_force == FREE
        assert is_fixed(bench["pv02"])


@in_virtual_time
async def test_a_rebooted_inverter_is_set_up_again(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)) as running:
        rebooted = await settled(bench)
        bench.start_fault(rebooted.name, "reboot")
        await asyncio.sleep(30)
        assert running.standing("unreachable") == {rebooted.name}
        bench.end_fault(rebooted.name)
        assert await within(120, lambda: rebooted.p.lease_left_s and in_band(bench))
        changes = [event.change for event in running.events if event.kind == "unreachable"]
        assert changes == ["raised", "cleared"]


@in_virtual_time
async def test_a_bug_in_the_cycle_releases_the_inverters(tmp_path):
    def break_at_cycle_100(record):
        assert record.cycle < 100

    async with slow_bench() as bench:
        running = await RunningService(write_site(bench, tmp_path), [break_at_cycle_100]).__aenter__()
        await asyncio.wait([running.cycling])
        assert not all_free(bench)
        with pytest.raises(AssertionError):
            await running.stop()
        assert all_free(bench)


@in_virtual_time
async def test_a_wrong_nominal_voltage_is_named_with_its_mend(tmp_path):
    async with slow_bench(v_peak_pu=1.03) as bench:
        async with RunningService(
            write_site(bench, tmp_path, by_name={"pv02": {"v_nominal_v": 400}})
        ) as running:
            await asyncio.sleep(30)
            (alarm,) = running.alarms.standing
        assert alarm.device == "pv02"
        assert "v_nominal_v is 400" in alarm.text
        assert "Did you mean 230?" in alarm.text


@pytest.mark.parametrize("v_max_pu", [1.0492, 1.0505, 1.0518])
@in_virtual_time
async def test_readings_in_whole_volts_do_not_hide_an_excess(tmp_path, v_max_pu):
    async with slow_bench() as bench:
        for inverter in bench.inverters:
            inverter.measure = lambda measure=inverter.measure: (m := measure())._replace(
                volts=round(m.volts)
            )
        async with RunningService(write_site(bench, tmp_path, control={"v_max_pu": v_max_pu})):
            await asyncio.sleep(120)
            assert await throughout(200, lambda: v_max_pu - 0.012 < bench.plant.true.v_pu.max() <= v_max_pu)


@in_virtual_time
async def test_a_stop_during_a_command_still_leaves_the_exact_fallback(tmp_path):
    async with slow_bench(v_peak_pu=1.03) as bench:
        inverter = bench["pv01"]
        near_the_fallback = {"pv01": {"p_max_kw": 0.42 * inverter.rated_kw}}
        async with RunningService(write_site(bench, tmp_path, by_name=near_the_fallback, watchdog=FIXED)):
            await asyncio.sleep(10)
            bench.start_fault("pv01", "delay", delay_s=0.15)
            before = inverter.counts.writes
            assert await within(LEASE_S, lambda: inverter.counts.writes > before)
        assert is_fixed(inverter)


@pytest.mark.parametrize("pause_s", [0, 15])
@in_virtual_time
async def test_a_fixed_fallback_never_lapses_after_a_start_with_too_few_voltages(tmp_path, pause_s):
    async with slow_bench(3) as bench:
        watchdog = {"fallback": "fixed", "fallback_p_pct": 40, "revert_after_s": 30}
        site = write_site(bench, tmp_path, watchdog=watchdog)
        async with RunningService(site):
            await asyncio.sleep(10)
        for name in ("pv01", "pv02"):
            bench.start_fault(name, "zero_readings")
        await asyncio.sleep(pause_s)

        def all_are_limited():
            return all((each.in_force.p_limit_kw or 1e9) < 0.41 * each.rated_kw for each in bench.inverters)

        async with RunningService(site):
            assert await throughout(60, all_are_limited)


@in_virtual_time
async def test_control_resumes_from_a_stored_fallback_that_followed_refused_commands(tmp_path, monkeypatch):
    async with slow_bench(1, inverter_kinds="sunspec_7xx") as bench:
        inverter, watchdog = bench["pv01"], {"fallback": "fixed", "fallback_p_pct": 5}
        session = type(bench.modbus.links["pv01"].new_session())
        serve = session._serve

        def refuse_writes(self, request):
            function = request.pdu[0]
            return (
                serve(self, request) if function == 3 else self._reply(request, bytes([function | 0x80, 4]))
            )

        async with RunningService(write_site(bench, tmp_path, watchdog=watchdog)):
            await settled(bench)
            monkeypatch.setattr(session, "_serve", refuse_writes)
            await asyncio.sleep(2 * LEASE_S)
            assert inverter.p.value == pytest.approx(0.05 * inverter.rated_kw, rel=0.03)
            monkeypatch.undo()
            assert await within(LEASE_S, lambda: inverter.p.lease_left_s)
            assert inverter.p.value < 0.25 * inverter.rated_kw
