"""Orders on a gateway without a clock battery, which boots in the past and is then set by NTP."""

import asyncio
import shutil
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from edge_ctrl.runtime.orders import files
from edge_ctrl.runtime.orders.expiry import parse_until
from edge_ctrl.runtime.orders.operator import OperatorOrders
from edge_ctrl.runtime.orders.table import Order, OrderTable
from edge_ctrl.runtime.state.state_dir import StateDir
from tests.control_room.test_orders import HOUR_S, is_met, place, sunny_site
from tests.runtime.rig import all_free, within
from tests.support.service import RunningService, slow_latch
from tests.support.virtual_time import in_virtual_time, virtual_wall_clock

DAY_S = 24 * HOUR_S


@asynccontextmanager
async def gateway():
    """Set its `error_s` to move the wall clock, and its `boot_id` to reboot."""
    with virtual_wall_clock():
        true_time, state = time.time, SimpleNamespace(error_s=0, boot_id="first")
        with (
            patch("time.time", lambda: true_time() + state.error_s),
            patch.object(files, "_boot_id", lambda: state.boot_id),
        ):
            yield state


def remaining_s(running):
    return [each.until_wall_time_s - time.time() for each in running.record.orders]


@pytest.mark.parametrize(
    ("step_s", "reboots", "left_s"), [(DAY_S, False, 3500), (-DAY_S, False, 3500), (500, True, 3000)]
)
@in_virtual_time
async def test_the_run_folder_tells_a_restart_from_a_reboot_where_the_boot_id_is_hidden(
    tmp_path, monkeypatch, step_s, reboots, left_s
):
    monkeypatch.setattr(files, "_EMPTIED_BY_A_REBOOT", tmp_path / "run", raising=False)
    folders, loop = [StateDir(tmp_path / name) for name in ("state", "run")], asyncio.get_running_loop()
    for folder in folders:
        folder.make()
    async with gateway() as clock:
        clock.boot_id = ""
        table = OrderTable(orders=[Order(source="iec104", kind="production", limit_kw=1, until_s=HOUR_S)])
        files.write_file(folders, files.TABLE_FILE, files.stamped(table, 0, loop.time()))
        await asyncio.sleep(100)
        clock.error_s = step_s
        if reboots:
            shutil.rmtree(tmp_path / "run")
        [order] = files.read_files(folders).table(loop.time()).orders
    assert order.until_s - loop.time() == pytest.approx(left_s)


@pytest.mark.parametrize("is_set", [False, True], ids=["never set", "set by NTP"])
@in_virtual_time
async def test_a_boot_in_the_past_does_not_end_an_order_at_the_next_boot(tmp_path, is_set):
    async with sunny_site(tmp_path) as bench, gateway() as clock:
        async with RunningService(bench.site) as running:
            await asyncio.sleep(3)
            place(running, limit_kw := 0.5 * bench.rated_kw)
        clock.boot_id, clock.error_s = "second", -3 * DAY_S
        async with RunningService(bench.site):
            await asyncio.sleep(10)
            clock.error_s *= not is_set
            await asyncio.sleep(10)
        clock.boot_id, clock.error_s = "third", 60
        async with RunningService(bench.site) as running:
            await asyncio.sleep(20)
            assert is_met(bench, limit_kw)
            assert remaining_s(running) == pytest.approx([HOUR_S - 100], abs=3)


@in_virtual_time
async def test_a_power_cut_and_a_boot_in_the_past_do_not_start_an_order_afresh(tmp_path):
    saved = tmp_path / "state" / files.TABLE_FILE
    with slow_latch(60):
        async with sunny_site(tmp_path, control={"period_s": 5.0}) as bench, gateway() as clock:
            bench.step_s = 5.0
            async with RunningService(bench.site) as running:
                await asyncio.sleep(10)
                place(running, bench.rated_kw)
                await asyncio.sleep(700)
                at_the_cut = saved.read_bytes()
            saved.write_bytes(at_the_cut)
            clock.boot_id, clock.error_s = "second", -DAY_S
            async with RunningService(bench.site) as running:
                await asyncio.sleep(10)
                assert remaining_s(running) == pytest.approx([HOUR_S - 610], abs=10)


@in_virtual_time
async def test_an_order_until_a_date_ends_on_time_after_a_boot_in_the_past(tmp_path):
    async with sunny_site(tmp_path) as bench, gateway() as clock:
        expiry = parse_until("2026-06-01T00:02+00:00", time.time())
        await OperatorOrders(bench.site).place({"production": (limit_kw := 0.9 * bench.rated_kw)}, expiry)
        await asyncio.sleep(90)
        clock.boot_id, clock.error_s = "second", -90
        async with RunningService(bench.site) as running:
            await asyncio.sleep(10)
            clock.error_s = 0
            await asyncio.sleep(18)
            assert is_met(bench, limit_kw)
            assert await within(4, lambda: not running.record.orders)
            assert await within(60, lambda: all_free(bench))
