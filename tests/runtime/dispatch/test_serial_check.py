"""What the journal holds for one inverter is never written to another that has taken its address."""

import asyncio
import json

import pytest

from edge_ctrl.runtime.dispatch.release import apply_fallback, release, resume
from tests.runtime.rig import LEASE_S, settled, slow_bench, throughout, within, write_site, writes
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time

BOTH = {"pv01", "pv02"}
REVERT_TIME = "WMaxLimPct_RvrtTms"


def swap_addresses(bench):
    one, other = bench.modbus.links["pv01"], bench.modbus.links["pv02"]
    one.units, other.units = other.units, one.units
    one.hang_up()
    other.hang_up()


def show_serial(bench, name, serial, *, hangs_up=True):
    link = bench.modbus.links[name]
    (unit,) = link.units.values()
    (common,) = (block for block in unit.registers.blocks if "SN" in block.points)
    common.put_text("SN", serial)
    if hangs_up:
        link.hang_up()


def journalled_serials(tmp_path):
    claims = json.loads((tmp_path / "state/journal.json").read_text())["claims"]
    return {claim["name"]: claim.get("serial") for claim in claims.values()}


def own_settings(bench):
    return [(each.firmware.block.get(REVERT_TIME), each.local_curve_on) for each in bench.inverters]


def give_own_settings(bench):
    bench["pv01"].firmware.block.put(REVERT_TIME, 300)
    bench["pv02"].local_curve_on = True
    return own_settings(bench)


@pytest.mark.parametrize("kind", ["sunspec_1xx", "fronius"])
@in_virtual_time
async def test_inverters_that_swap_addresses_keep_their_own_settings(tmp_path, kind):
    async with slow_bench(2, inverter_kinds=kind) as bench:
        found = give_own_settings(bench)
        async with RunningService(site := write_site(bench, tmp_path)) as running:
            await settled(bench)
            swap_addresses(bench)
            before = writes(bench)
            assert await within(5, lambda: running.standing("orphans") == BOTH)
            assert any(
                "SIM00001" in each.text and "SIM00002" in each.text for each in running.alarms.standing
            )
            assert await within(LEASE_S + 10, lambda: all(each.p.value is None for each in bench.inverters))
            assert set(await release(site)) == BOTH
            resume(site)
            await asyncio.sleep(LEASE_S)
            assert writes(bench) == before
            swap_addresses(bench)
            await settled(bench)
            assert not running.standing("orphans")
        assert own_settings(bench) == found


@pytest.mark.parametrize("watchdog", [{}, {"fallback": "fixed", "fallback_p_pct": 40}])
@in_virtual_time
async def test_a_swap_while_the_service_is_down_is_seen_by_the_next_process(tmp_path, watchdog):
    async with slow_bench(2, inverter_kinds="sunspec_1xx") as bench:
        found = give_own_settings(bench)
        async with RunningService(site := write_site(bench, tmp_path, watchdog=watchdog)) as running:
            await settled(bench)
            await running.kill()
        swap_addresses(bench)
        before = writes(bench)
        assert set(await apply_fallback(site)) == BOTH
        assert await release(site, only=["pv02"]) == ["pv02"]
        assert writes(bench) == before
        swap_addresses(bench)
        assert await release(site) == []
        assert own_settings(bench) == found


@in_virtual_time
async def test_an_operator_gives_up_the_claim_of_an_inverter_that_was_replaced(tmp_path):
    async with slow_bench(2, inverter_kinds="sunspec_1xx") as bench:
        inverter = bench["pv02"]
        inverter.local_curve_on = True
        async with RunningService(site := write_site(bench, tmp_path)) as running:
            await settled(bench)
            show_serial(bench, "pv02", "NEW17")
            await asyncio.sleep(LEASE_S + 5)
            before = inverter.counts.writes
            assert await release(site, only=["pv02"]) == []
            assert inverter.counts.writes == before
            resume(site)
            assert await within(30, lambda: inverter.q.value is not None)
            assert not running.standing("orphans")
            assert any("has replaced SIM00002" in each.text for each in running.events)
            assert journalled_serials(tmp_path)["pv02"] == "NEW17"
        assert not inverter.local_curve_on


@in_virtual_time
async def test_a_misread_serial_costs_control_only_while_it_lasts(tmp_path):
    async with slow_bench(2, inverter_kinds="sunspec_1xx") as bench:
        found = give_own_settings(bench)
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            show_serial(bench, "pv02", "IS0M0020")
            assert await within(5, lambda: running.standing("orphans") == {"pv02"})
            show_serial(bench, "pv02", "SIM00002", hangs_up=False)
            assert await within(35, lambda: not running.standing("orphans"))
            assert await throughout(LEASE_S, lambda: bench["pv02"].q.value is not None)
        assert own_settings(bench) == found


@pytest.mark.parametrize("serial", ["", "00000000"])
@in_virtual_time
async def test_an_inverter_whose_serial_has_gone_is_still_handed_back(tmp_path, serial):
    async with slow_bench(2, inverter_kinds="sunspec_1xx") as bench:
        found = give_own_settings(bench)
        async with RunningService(site := write_site(bench, tmp_path)) as running:
            await settled(bench)
            await running.kill()
        show_serial(bench, "pv02", serial)
        assert await apply_fallback(site) == []
        assert bench["pv02"].in_force == (None, None, True)
        assert own_settings(bench) == found


@in_virtual_time
async def test_another_inverter_does_not_pass_by_losing_its_serial(tmp_path):
    async with slow_bench(2, inverter_kinds="sunspec_1xx") as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            show_serial(bench, "pv02", "NEW17")
            assert await within(5, lambda: running.standing("orphans"))
            before = bench["pv02"].counts.writes
            show_serial(bench, "pv02", "")
            await asyncio.sleep(LEASE_S)
        assert running.service.pool.unreturned == ["pv02"]
        assert bench["pv02"].counts.writes == before


@in_virtual_time
async def test_a_claim_without_a_serial_takes_the_one_that_the_inverter_shows(tmp_path):
    async with slow_bench(2, inverter_kinds="sunspec_1xx") as bench:
        found = give_own_settings(bench)
        show_serial(bench, "pv02", "")
        async with RunningService(site := write_site(bench, tmp_path)) as running:
            await settled(bench)
            await running.kill()
        assert journalled_serials(tmp_path)["pv02"] is None
        show_serial(bench, "pv02", "SIM00002")
        async with RunningService(site):
            assert await within(10, lambda: journalled_serials(tmp_path)["pv02"] == "SIM00002")
        assert own_settings(bench) == found
