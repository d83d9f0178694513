"""Orders and the summed ratings: in percent, and with inverters that have not answered since the start."""

import asyncio

import pytest

from edge_ctrl.runtime.control_room.iec104.points import cycle_values, order_values
from edge_ctrl.runtime.orders.operator import OperatorOrders
from tests.control_room.rig import LIMIT_ENABLE, read_register, server, with_interfaces, write_registers
from tests.control_room.test_orders import HOUR_S, is_met, place, production_kw, sunny_site
from tests.runtime.rig import LEASE_S, all_free, throughout
from tests.support.programs import free_port
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time, over_real_sockets

W_MAX, W_SCALE_FACTOR = 40251, 40270
RATED = {"by_name": {"pv01": {"rated_kw": 750}}}


def sunspec(port):
    return server("sunspec", port, link_timeout_s=HOUR_S)


@pytest.mark.parametrize("silent", [[], ["pv01"]], ids=["all answer", "one never answers"])
@over_real_sockets
async def test_an_order_of_100_percent_curtails_nothing_and_is_met(tmp_path, silent):
    async with sunny_site(tmp_path, sunspec(port := free_port())) as bench:
        for name in silent:
            bench.start_fault(name, "disconnect")
        async with with_interfaces(bench.site) as running:
            await write_registers(port, LIMIT_ENABLE, 1, 1000)
            assert await throughout(20, lambda: all_free(bench))
            assert running.record.orders[0].state == "met"


@over_real_sockets
async def test_a_percentage_means_the_same_before_and_after_an_inverter_joins(tmp_path):
    async with sunny_site(tmp_path, sunspec(port := free_port()), **RATED) as bench:
        bench.start_fault("pv01", "disconnect")
        async with with_interfaces(bench.site):
            base_w = await read_register(port, W_MAX) * 10 ** await read_register(port, W_SCALE_FACTOR)
            assert base_w == 1000 * bench.rated_kw
            await write_registers(port, LIMIT_ENABLE, 1, 500)
            await asyncio.sleep(15)
            assert is_met(bench, 0.5 * bench.rated_kw)
            bench.end_fault("pv01")
            assert await throughout(30, lambda: is_met(bench, 0.5 * bench.rated_kw))


@pytest.mark.parametrize(
    ("fault", "numbers", "least_share"),
    [("disconnect", {}, 0.75), ("hang", {}, 0.75), ("delay", {"delay_s": 0.7}, 0.8)],
)
@in_virtual_time
async def test_an_order_holds_over_a_kill_although_an_inverter_is_late_or_stays_away(
    tmp_path, fault, numbers, least_share
):
    async with sunny_site(tmp_path, **RATED) as bench:
        async with RunningService(bench.site) as first:
            await asyncio.sleep(5)
            place(first, limit_kw := 0.5 * bench.rated_kw)
            await asyncio.sleep(30)
            await first.kill()
        bench.start_fault("pv01", fault, **numbers)
        async with RunningService(bench.site) as second:
            assert await throughout(LEASE_S + 10, lambda: least_share <= production_kw(bench) / limit_kw <= 1)
            assert is_met(bench, limit_kw)
            assert second.record.orders[0].state == "met"


@over_real_sockets
async def test_the_ratings_are_remembered_over_a_restart_in_the_dark(tmp_path):
    async with sunny_site(tmp_path, sunspec(port := free_port())) as bench:
        async with with_interfaces(bench.site):
            await write_registers(port, LIMIT_ENABLE, 1, 600)
        for inverter in bench.inverters:
            bench.start_fault(inverter.name, "disconnect")
        async with with_interfaces(bench.site):
            base_w = await read_register(port, W_MAX) * 10 ** await read_register(port, W_SCALE_FACTOR)
            assert base_w == 1000 * bench.rated_kw
            for name in ("pv01", "pv02", "pv03"):
                bench.end_fault(name)
            await asyncio.sleep(40)
            assert is_met(bench, 0.6 * bench.rated_kw)


@over_real_sockets
async def test_ratings_that_are_not_known_are_not_shown_as_zero(tmp_path):
    async with sunny_site(tmp_path, sunspec(port := free_port())) as bench:
        for inverter in bench.inverters:
            bench.start_fault(inverter.name, "disconnect")
        async with with_interfaces(bench.site) as running:
            assert await read_register(port, W_MAX) == 0xFFFF
            points = cycle_values(running.record) | order_values(running.record, running.service.orders.table)
    assert [points[name] for name in ("rated_kw", "production_limit_kw", "echo_production_max_kw")] == [
        None
    ] * 3


@over_real_sockets
async def test_a_stopped_service_lists_the_revert_value_once_the_timer_has_ended(tmp_path):
    async with sunny_site(tmp_path, sunspec(port := free_port())) as bench:
        async with with_interfaces(bench.site):
            await write_registers(port, LIMIT_ENABLE, 1, 800, 200, 1, 0, 10)
        await asyncio.sleep(10)
        [order] = OperatorOrders(bench.site).in_force()
    assert order.limit_kw == pytest.approx(0.2 * bench.rated_kw)
