"""Writes are few, and settings in flash are left alone."""

import asyncio
import math

import pytest

from device_drivers.modbus.commands import writer
from simulators.plant.setup import GridEvent
from tests.runtime.rig import LEASE_S, settled, slow_bench, throughout, within, write_site
from tests.support.bench import in_band, make_bench, make_plant
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time

CURVE_SWITCH = 40266


@in_virtual_time
async def test_noise_costs_few_commands_beyond_the_renewals(tmp_path):
    bench = make_bench(
        plant=make_plant(3, v_peak_pu=1.12, response_time_constant_s=2.0, voltage_noise_pu=0.001)
    )
    bench.step_s = 1.0
    async with bench, RunningService(write_site(bench, tmp_path)) as running:
        await settled(bench)
        before = [status.writes for status in running.record.devices]
        await asyncio.sleep(2 * LEASE_S)
        renewals = 6
        for status, earlier in zip(running.record.devices, before, strict=True):
            assert status.writes - earlier <= 3 * renewals


@in_virtual_time
async def test_a_limit_at_the_rating_is_a_release(tmp_path):
    async with slow_bench(2, v_peak_pu=1.03) as bench:
        bench.start_fault("pv01", "export_limit", limit_pct=60)
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 100})
        async with RunningService(site):
            await asyncio.sleep(5)
        assert bench["pv01"].in_force.p_limit_kw == pytest.approx(0.6 * bench["pv01"].rated_kw)


@pytest.mark.parametrize("upset", ["clouds", "short outages", "long outages"])
@in_virtual_time
async def test_switches_in_flash_are_written_once_and_reset_on_stop(tmp_path, upset):
    async with slow_bench(2, inverter_kinds="sma") as bench:
        bench.step_s, inverter = 1.0, bench["pv02"]
        inverter.local_curve_on = True
        async with RunningService(write_site(bench, tmp_path, watchdog={"revert_after_s": 15})):
            for _ in range(2):
                await asyncio.sleep(25)
                if upset == "clouds":
                    bench.plant.apply(GridEvent(pv_scale=0.3))
                    assert await within(200, lambda: not inverter.in_force.q_kvar)
                    await asyncio.sleep(45)
                    bench.plant.apply(GridEvent(pv_scale=1.0))
                else:
                    for name in bench.devices:
                        bench.start_fault(name, "disconnect")
                    await asyncio.sleep(3 if upset == "short outages" else 30)
                    for name in bench.devices:
                        bench.end_fault(name)
            assert await within(100, lambda: in_band(bench))
            assert set(inverter.counts.flash_writes_by_point.values()) == {1}
        assert inverter.in_force == (None, None, True)


@in_virtual_time
async def test_a_stored_fallback_is_not_rewritten_for_each_cloud(tmp_path):
    async with slow_bench(1, inverter_kinds="sma_native") as bench:
        bench.step_s = 1.0
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 40})
        async with RunningService(site):
            for pv_scale in (1.0, 0.2, 1.0):
                bench.plant.apply(GridEvent(pv_scale=pv_scale))
                await asyncio.sleep(80)
            assert bench["pv01"].counts.flash_writes_by_point["sma.41197"] == 1


@in_virtual_time
async def test_a_site_fallback_gives_the_curve_back_at_once(tmp_path):
    async with slow_bench(3) as bench:
        bench["pv03"].local_curve_on = True
        async with RunningService(write_site(bench, tmp_path)):
            await settled(bench)
            for name in ("pv01", "pv02"):
                bench.start_fault(name, "zero_readings")
            assert await within(20, lambda: bench["pv03"].local_curve_on)
            assert await throughout(20, lambda: bench["pv03"].local_curve_on)


@in_virtual_time
async def test_a_q_that_is_misread_does_not_cycle_the_curve(tmp_path):
    async with slow_bench(3) as bench:
        bench.step_s, inverter = 1.0, bench["pv01"]
        inverter.local_curve_on = True
        bench.start_fault("pv01", "misread_q", factor=10)
        async with RunningService(write_site(bench, tmp_path, watchdog={"revert_after_s": 15})) as running:
            assert await within(100, lambda: ("misread_q", "pv01") in _standing(running))
            assert await throughout(200, lambda: inverter.local_curve_on)
            bench.end_fault("pv01")
            assert await within(300, lambda: not inverter.local_curve_on)
            assert await within(5, lambda: not _standing(running))


@in_virtual_time
async def test_a_curve_whose_writes_are_spent_does_not_cost_the_limit(tmp_path, monkeypatch):
    write_setting, usual = writer.RegisterWriter.write_setting, writer.SETTING_WRITES_PER_DAY

    async def with_a_small_ration_for_the_curve(self, register, raw):
        # Taking control writes the limit's revert time too, so that keeps its usual ration.
        ration = 2 if register.address == CURVE_SWITCH else usual
        monkeypatch.setattr(writer, "SETTING_WRITES_PER_DAY", ration)
        await write_setting(self, register, raw)

    monkeypatch.setattr(writer.RegisterWriter, "write_setting", with_a_small_ration_for_the_curve)
    async with slow_bench(3, v_peak_pu=1.14) as bench:
        bench.step_s, inverter = 1.0, bench["pv03"]
        inverter.local_curve_on = True
        async with RunningService(write_site(bench, tmp_path)) as running:
            for _ in range(2):
                assert await within(100, lambda: not inverter.local_curve_on)
                for name in ("pv01", "pv02"):
                    bench.start_fault(name, "zero_readings")
                assert await within(60, lambda: inverter.local_curve_on)
                for name in ("pv01", "pv02"):
                    bench.end_fault(name)
            assert await within(100, lambda: running.standing("curve_stuck") and in_band(bench))
            assert await throughout(2 * LEASE_S, lambda: inverter.in_force.p_limit_kw is not None)
            assert inverter.local_curve_on
            assert ("curve_stuck", "pv03") in _standing(running)


@pytest.mark.parametrize("shows_after_s", [1.5, None], ids=["late", "never"])
@in_virtual_time
async def test_a_switch_that_does_not_show_is_repeated_rarely_and_named_only_meanwhile(
    tmp_path, monkeypatch, shows_after_s
):
    write, switchings = writer.RegisterWriter.write, []

    async def without_the_switch(self, register, raw):
        if (register.address, raw) != (CURVE_SWITCH, 0):
            await write(self, register, raw)
            return
        switchings.append(raw)
        if shows_after_s:
            asyncio.get_running_loop().call_later(shows_after_s, setattr, inverter, "local_curve_on", False)

    monkeypatch.setattr(writer.RegisterWriter, "write", without_the_switch)
    async with slow_bench(3) as bench:
        bench.step_s, inverter = 1.0, bench["pv03"]
        inverter.local_curve_on = True
        async with RunningService(write_site(bench, tmp_path)) as running:
            await asyncio.sleep(400)
            assert len(switchings) == (1 if shows_after_s else 6)
            assert (inverter.in_force.q_kvar is None) == (shows_after_s is None)
            assert bool(running.standing("curve_stuck")) == (shows_after_s is None)


@in_virtual_time
async def test_a_flapping_fallback_switches_the_curve_ever_more_rarely(tmp_path):
    async with slow_bench(2) as bench:
        bench.step_s, inverter = 1.0, bench["pv02"]
        inverter.local_curve_on = True
        async with RunningService(write_site(bench, tmp_path, watchdog={"min_good_voltages_pct": 75})):
            for _ in range(10):
                await asyncio.sleep(80)
                assert inverter.in_force.p_limit_kw is not None
                bench.start_fault("pv01", "zero_readings")
                assert await within(20, lambda: inverter.in_force == (None, None, True))
                bench.end_fault("pv01")
        assert max(inverter.counts.flash_writes_by_point.values()) <= 2 * 6


@pytest.mark.parametrize(
    ("kind", "has_curve"),
    [("sunspec_1xx", True), ("sma", True), ("sma", False), ("sma_native", True), ("solaredge", True)],
)
@in_virtual_time
async def test_a_fallback_that_keeps_returning_costs_one_release_and_one_takeover(tmp_path, kind, has_curve):
    async with slow_bench(2, inverter_kinds=kind) as bench:
        bench.step_s, inverter = 1.0, bench["pv02"]
        inverter.local_curve_on, has_q = has_curve, kind != "solaredge"
        async with RunningService(write_site(bench, tmp_path, watchdog={"min_good_voltages_pct": 75})):
            await asyncio.sleep(LEASE_S + 10)
            for _ in range(3):
                bench.start_fault("pv01", "misread_voltage")
                assert await within(20, lambda: (inverter.p.value or math.inf) >= inverter.rated_kw)
                assert await within(1, lambda: inverter.local_curve_on == has_curve)
                bench.end_fault("pv01")
                await asyncio.sleep(40)
                assert in_band(bench)
            assert await within(90, lambda: bool(inverter.in_force.q_kvar) == has_q)
            assert max(inverter.counts.flash_writes_by_point.values()) == 3
        assert inverter.in_force == (None, None, has_curve)


@in_virtual_time
async def test_a_fixed_q_from_a_reload_does_not_wait_for_the_fallback_to_end(tmp_path):
    async with slow_bench(2) as bench:
        bench.step_s, inverter, watchdog = 1.0, bench["pv02"], {"min_good_voltages_pct": 75}
        inverter.local_curve_on = True
        async with RunningService(write_site(bench, tmp_path, watchdog=watchdog)) as running:
            await asyncio.sleep(LEASE_S + 10)
            bench.start_fault("pv01", "misread_voltage")
            assert await within(20, lambda: inverter.local_curve_on)
            write_site(bench, tmp_path, watchdog=watchdog | {"fallback": "fixed", "fallback_q_pct": -50})
            await running.reload()
            assert await within(
                5, lambda: inverter.q.value == pytest.approx(-inverter.q_max_kvar / 2, rel=0.01)
            )


async def switch_the_curve_on_until_it_stays(inverter, running):
    while not running.standing("curve_stuck"):
        inverter.local_curve_on = True
        assert await within(25, lambda: not inverter.local_curve_on or running.standing("curve_stuck"))
        await asyncio.sleep(1)


@pytest.mark.parametrize("first", ["curve", "fallback"])
@in_virtual_time
async def test_a_curve_that_another_client_keeps_on_does_not_cost_the_fixed_q(tmp_path, first):
    watchdog = {"min_good_voltages_pct": 75, "fallback": "fixed", "fallback_q_pct": -50}
    async with slow_bench(2) as bench, RunningService(write_site(bench, tmp_path, watchdog=watchdog)) as run:
        bench.step_s, inverter = 1.0, bench["pv02"]
        fixed_kvar = pytest.approx(-inverter.q_max_kvar / 2, rel=0.01)
        await asyncio.sleep(LEASE_S + 10)
        if first == "curve":
            await switch_the_curve_on_until_it_stays(inverter, run)
            assert inverter.q.value is None
        bench.start_fault("pv01", "misread_voltage")
        assert await within(15, lambda: inverter.q.value == fixed_kvar)
        await switch_the_curve_on_until_it_stays(inverter, run)
        assert await throughout(25, lambda: inverter.q.value == fixed_kvar and inverter.local_curve_on)


@in_virtual_time
async def test_q_is_steered_again_as_soon_as_another_client_switches_the_curve_off(tmp_path):
    async with slow_bench(2) as bench, RunningService(write_site(bench, tmp_path)) as running:
        bench.step_s, inverter = 1.0, bench["pv02"]
        await asyncio.sleep(LEASE_S)
        await switch_the_curve_on_until_it_stays(inverter, running)
        inverter.local_curve_on = False
        assert await within(25, lambda: not running.standing("curve_stuck"))
        assert await within(3, lambda: inverter.q.value)


def _standing(running):
    return {(alarm.kind, alarm.device) for alarm in running.alarms.standing}
