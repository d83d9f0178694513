"""Orders on inverters behind a broker, which takes a command whether or not the inverter is there."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from tests.campaign.memory_broker import URL, memory_broker
from tests.control_room.test_orders import is_met, place, production_kw
from tests.runtime.rig import LEASE_S, slow_bench, throughout, write_site
from tests.support.relayed_site import relayed_site, relaying
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time


@asynccontextmanager
async def site_on_a_broker(folder, kind):
    with memory_broker() as broker:
        await broker.open()
        async with slow_bench(v_peak_pu=1.03, inverter_kinds=[kind], broker=URL, publish_period_s=1) as bench:
            bench.site = write_site(bench, folder)
            bench.rated_kw = sum(each.rated_kw for each in bench.inverters)
            yield bench


async def assert_held(bench, running, limit_kw):
    await asyncio.sleep(LEASE_S + 30)
    assert running.record.orders[0].state == "met"
    assert production_kw(bench) <= limit_kw
    assert await throughout(60, lambda: is_met(bench, limit_kw))


@pytest.mark.parametrize("loss", ["relay stops", "relay loses the inverter", "relay stops at night"])
@in_virtual_time
async def test_the_others_make_up_for_an_inverter_that_is_lost_behind_a_relay(tmp_path, loss):
    async with relayed_site(tmp_path, {"pv01": {}}) as bench, AsyncExitStack() as relay:
        await relay.enter_async_context(relaying(bench.relay_file))
        async with RunningService(bench.site) as running:
            await asyncio.sleep(10)
            place(running, limit_kw := 0.5 * bench.rated_kw)
            if loss == "relay stops at night":
                bench.start_fault("pv01", "night")
            await asyncio.sleep(30)
            if loss == "relay loses the inverter":
                bench.start_fault("pv01", "hang")
            else:
                await relay.aclose()
                bench.end_fault("pv01")
            await assert_held(bench, running, limit_kw)


@pytest.mark.parametrize("kind", ["mqtt", "opendtu", "ahoydtu"])
@in_virtual_time
async def test_a_limit_that_only_the_broker_has_taken_does_not_count(tmp_path, kind):
    async with site_on_a_broker(tmp_path, kind) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(20)
        bench.start_fault("pv01", "hang")
        await asyncio.sleep(20)
        place(running, limit_kw := 0.5 * bench.rated_kw)
        await assert_held(bench, running, limit_kw)


@pytest.mark.parametrize("kind", ["opendtu", "ahoydtu"])
@in_virtual_time
async def test_an_order_is_met_while_every_dtu_says_that_its_inverter_sleeps(tmp_path, kind):
    async with site_on_a_broker(tmp_path, kind) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(20)
        place(running, 0.5 * bench.rated_kw)
        # As at dusk, the output ends before the inverter stops answering.
        for fault, lasts_s in (("trip", 10), ("night", 120)):
            for inverter in bench.inverters:
                bench.start_fault(inverter.name, fault)
            await asyncio.sleep(lasts_s)
        assert production_kw(bench) == 0
        assert (running.record.orders[0].state, running.record.orders[0].why) == ("met", None)
        assert not running.standing("order_unmet")
        assert not running.standing("too_few_voltages")
