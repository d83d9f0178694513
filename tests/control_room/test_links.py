"""A control room that renews its orders, loses its link and comes back, in virtual time."""

import asyncio
from unittest.mock import patch

import pytest

from edge_ctrl.runtime.orders import keeper
from edge_ctrl.runtime.orders.files import read_files
from tests.control_room.rig import LIMIT_ENABLE, server, with_control_room, with_interfaces, write_registers
from tests.control_room.test_orders import is_met, place, sunny_site
from tests.runtime.rig import within
from tests.support.programs import free_port
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time, over_real_sockets


@over_real_sockets
async def test_renewals_spare_the_flash_and_a_new_limit_is_saved_before_it_is_confirmed(tmp_path):
    def saved():
        return read_files(folders).table(loop.time()).orders[0]

    loop = asyncio.get_running_loop()
    async with sunny_site(tmp_path, server("sunspec", port := free_port())) as bench:
        async with with_interfaces(bench.site) as running:
            folders = running.service.pool.site_lock.folders
            with patch.object(keeper, "write_file", wraps=keeper.write_file) as write_file:
                for _ in range(140):
                    await write_registers(port, LIMIT_ENABLE, 1, 1000, 1000, 0, 0, 90)
                    assert saved().until_s - loop.time() >= 59.9
                    await asyncio.sleep(0.5)
            assert write_file.call_count <= 3
            for limit, revert_s in ((500, 90), (500, 80), (500, 0), (500, 90), (400, 90)):
                await write_registers(port, LIMIT_ENABLE, 1, limit, 1000, 0, 0, revert_s)
                until_s = pytest.approx(loop.time() + revert_s, abs=0.1) if revert_s else None
                assert (saved().limit_pct, saved().until_s) == (limit / 10, until_s)
            await asyncio.sleep(5)
            await write_registers(port, LIMIT_ENABLE, 1)
        assert saved().until_s == running.service.orders.table.orders[0].until_s


@over_real_sockets
async def test_a_limit_that_a_lost_link_has_cancelled_can_be_enabled_again(tmp_path):
    keys = {"link_timeout_s": 20, "on_link_loss": "cancel"}
    async with (
        sunny_site(tmp_path, server("sunspec", port := free_port(), **keys)) as bench,
        with_interfaces(bench.site) as running,
    ):
        await write_registers(port, LIMIT_ENABLE, 1, 600)
        assert await within(22, lambda: running.standing("sunspec_link") and not running.record.orders)
        await write_registers(port, LIMIT_ENABLE, 1)
        await asyncio.sleep(15)
        assert is_met(bench, 0.6 * bench.rated_kw)


@in_virtual_time
async def test_a_reload_applies_on_link_loss_to_a_link_that_is_already_lost(tmp_path):
    source = {"link_timeout_s": 5}
    async with sunny_site(tmp_path, {"iec104": source}) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(3)
        place(running, 900, source="iec104")
        assert await within(8, lambda: running.standing("iec104_link") and running.record.orders)
        with_control_room(bench.site, {"iec104": {**source, "on_link_loss": "cancel"}})
        await running.reload()
        assert await within(2, lambda: not running.record.orders)
        # An order may arrive before a cycle has seen that its link is back.
        place(running, 800, source="iec104")
        await asyncio.sleep(3)
        assert [each.limit_kw for each in running.record.orders] == [800]
