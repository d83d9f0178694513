"""Orders on a site with the default timing, in virtual time: met, kept, ended, and owned up to."""

import asyncio
import time
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from edge_ctrl.runtime.dispatch.release import release
from edge_ctrl.runtime.orders.expiry import Expiry
from edge_ctrl.runtime.orders.operator import OperatorOrders
from edge_ctrl.runtime.orders.table import Order
from simulators.plant.setup import Meter
from simulators.plant.simulation import Plant
from tests.control_room.rig import with_control_room
from tests.runtime.rig import all_free, slow_bench, throughout, within, write_site
from tests.support.bench import make_bench, make_plant
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time, virtual_wall_clock

HOUR_S = 3600


@asynccontextmanager
async def sunny_site(folder, control_room=None, **keys):
    """Four inverters in full sun, and a voltage that needs no control."""
    with virtual_wall_clock():
        async with slow_bench(v_peak_pu=1.03) as bench:
            bench.site = with_control_room(write_site(bench, folder, **keys), control_room)
            bench.rated_kw = sum(each.rated_kw for each in bench.inverters)
            yield bench


def place(running, limit_kw, for_s=HOUR_S, source="operator", kind="production"):
    until_s = asyncio.get_running_loop().time() + for_s
    running.service.orders.place(Order(source=source, kind=kind, limit_kw=limit_kw, until_s=until_s))


def production_kw(bench):
    return bench.plant.true.p_kw.sum()


def is_met(bench, limit_kw):
    return 0.96 * limit_kw <= production_kw(bench) <= limit_kw


def notes(running):
    return [event.text for event in running.events if event.kind == "order"]


@in_virtual_time
async def test_an_order_is_met_within_15_s_and_4_percent_and_lapses(tmp_path):
    async with sunny_site(tmp_path) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(10.5)
        place(running, limit_kw := 0.7 * bench.rated_kw, for_s=60)
        await asyncio.sleep(15)
        assert await throughout(44, lambda: is_met(bench, limit_kw))
        assert [(each.source, each.state) for each in running.record.orders] == [("operator", "met")]
        assert await within(90, lambda: all_free(bench))
        assert running.record.orders == ()
    assert [text.endswith("has lapsed") for text in notes(running)] == [False, True]
    assert not [event for event in running.events if event.change == "raised"]


def metered_bench():
    setup = make_plant(4, v_peak_pu=1.03, response_time_constant_s=2.0).setup
    bench = make_bench(plant=Plant(replace(setup, meters=(Meter("head", 2, branch=(1, 2)),))))
    bench.step_s = 0.5
    return bench


@in_virtual_time
async def test_probes_do_not_wear_the_power_down_while_a_restart_waits_for_the_meter(tmp_path):
    async with metered_bench() as bench:
        site = write_site(bench, tmp_path)
        async with RunningService(site) as running:
            await asyncio.sleep(10)
            place(running, 1500, kind="export")
            await asyncio.sleep(40)
            await running.kill()
        bench.start_fault("head", "hang")
        async with RunningService(site):
            assert await throughout(90, lambda: production_kw(bench) > 0.9 * 1500)


@in_virtual_time
async def test_an_export_order_is_met_at_the_meter_and_still_holds_without_it(tmp_path):
    def export_kw():
        return np.nansum(bench.plant.true.flow_kw)

    async with metered_bench() as bench, RunningService(write_site(bench, tmp_path)) as running:
        await asyncio.sleep(10.5)
        place(running, limit_kw := 0.7 * export_kw(), kind="export")
        await asyncio.sleep(15)
        assert await throughout(10, lambda: 0.96 * limit_kw <= export_kw() <= limit_kw)
        assert running.record.orders[0].actual_kw == pytest.approx(export_kw(), rel=0.01)
        bench.start_fault("head", "hang")
        assert await throughout(40, lambda: export_kw() <= limit_kw)
        assert "export meter gives no good reading" in running.record.orders[0].why


@in_virtual_time
async def test_a_meter_that_is_not_believed_cannot_show_that_an_export_order_is_met(tmp_path):
    setup = make_plant(4, v_peak_pu=1.03, response_time_constant_s=2.0).setup
    bench = make_bench(plant=Plant(replace(setup, meters=(Meter("head", 2, branch=(1, 2)),))))
    bench.step_s = 0.5
    async with bench, RunningService(write_site(bench, tmp_path)) as running:
        bench.start_fault("head", "reversed_meter")
        for share in (0.4, 1, 0.4, 1, 0.4):
            place(running, share * sum(each.rated_kw for each in bench.inverters))
            await asyncio.sleep(20)
        assert running.standing("meter_reversed")
        place(running, 1.0, kind="export")
        await asyncio.sleep(20)
        (status,) = (each for each in running.record.orders if each.kind == "export")
        assert (status.state, status.actual_kw) == ("unmet", None)


@in_virtual_time
async def test_the_tightest_order_wins_and_none_lifts_a_cap(tmp_path):
    keys = {"control_room": {"sunspec": {"link_timeout_s": HOUR_S}}, "by_name": {"pv01": {"p_max_kw": 50}}}
    async with sunny_site(tmp_path, **keys) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(10)
        place(running, 2 * bench.rated_kw)
        place(running, tight_kw := 0.5 * bench.rated_kw, for_s=40, source="sunspec")
        await asyncio.sleep(30)
        assert is_met(bench, tight_kw)
        assert [(each.source, each.is_tightest) for each in running.record.orders] == [
            ("sunspec", True),
            ("operator", False),
        ]
        await asyncio.sleep(60)
        assert production_kw(bench) == pytest.approx(bench.rated_kw - bench["pv01"].rated_kw + 50, rel=0.01)


@pytest.mark.parametrize("jump_s", [-5 * HOUR_S, 5 * HOUR_S])
@pytest.mark.parametrize("boot_id", ["same", ""], ids=["boot id known", "boot id hidden"])
@in_virtual_time
async def test_an_order_keeps_its_duration_over_a_clock_jump_and_a_kill(tmp_path, jump_s, boot_id):
    async with sunny_site(tmp_path) as bench:
        wall_clock = time.time
        with patch("edge_ctrl.runtime.orders.files._boot_id", lambda: boot_id), patch("time.time") as clock:
            clock.side_effect = wall_clock
            async with RunningService(bench.site) as first:
                await asyncio.sleep(5)
                place(first, 100, for_s=40)
                await asyncio.sleep(5)
                clock.side_effect = lambda: wall_clock() + jump_s
                await asyncio.sleep(5)
                assert first.record.orders[0].until_wall_time_s == pytest.approx(time.time() + 30, abs=0.1)
                await first.kill()
            async with RunningService(bench.site) as second:
                await asyncio.sleep(28)
                assert second.record.orders
                assert await within(4, lambda: not second.record.orders)


@pytest.mark.parametrize(("clock_moves_s", "left_s"), [(600, 3000), (-86400, 3600), (4000, None)])
@in_virtual_time
async def test_after_a_reboot_the_wall_clock_counts_unless_it_is_behind(tmp_path, clock_moves_s, left_s):
    async with sunny_site(tmp_path) as bench:
        await OperatorOrders(bench.site).place({"production": 100}, Expiry(HOUR_S))
        wall_clock = time.time
        with (
            patch("edge_ctrl.runtime.orders.files._boot_id", lambda: "next boot"),
            patch("time.time", lambda: wall_clock() + clock_moves_s),
        ):
            started_at_s = time.time()
            async with RunningService(bench.site) as running:
                await asyncio.sleep(3)
                ends_s = [each.until_wall_time_s - started_at_s for each in running.record.orders]
    assert ends_s == pytest.approx([left_s] if left_s else [], abs=1)


@pytest.mark.parametrize(
    ("hindrance", "why"),
    [
        ("shadow", "shadow mode"),
        ("released", "released by an operator"),
        ("one released", "no power limit can be sent to pv01"),
        ("never answers", "no good reading from pv01"),
        ("floors", "cannot go low enough"),
    ],
)
@in_virtual_time
async def test_an_order_that_cannot_be_met_says_why(tmp_path, hindrance, why):
    keys = {"shadow": {"mode": "shadow"}, "floors": {"each_inverter": {"p_min_kw": 200}}}.get(hindrance, {})
    async with sunny_site(tmp_path, **keys) as bench:
        if hindrance == "never answers":
            bench.start_fault("pv01", "hang")
        if "released" in hindrance:
            await release(bench.site, ["pv01"] if hindrance == "one released" else [])
        async with RunningService(bench.site) as running:
            await asyncio.sleep(5)
            place(running, 0.1 * bench.rated_kw, for_s=30)
            assert await within(18, lambda: running.standing("order_unmet"))
            assert why in running.record.orders[0].why
            assert await within(32, lambda: not running.standing("order_unmet"))


@pytest.mark.parametrize("fault", ["shadow", "night", "trip", "hang", "misread_voltage"])
@in_virtual_time
async def test_the_others_make_up_for_an_inverter_that_is_not_steered(tmp_path, fault):
    keys = {"by_name": {"pv01": {"mode": "shadow"}}} if fault == "shadow" else {}
    async with sunny_site(tmp_path, **keys) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(5)
        place(running, limit_kw := 0.5 * bench.rated_kw)
        await asyncio.sleep(20)
        if fault != "shadow":
            bench.start_fault("pv01", fault)
        # By then a lost inverter's lease has ended, and it has gone back to full power.
        await asyncio.sleep(90)
        assert is_met(bench, limit_kw)
    assert "order_unmet" not in [event.kind for event in running.events]


@in_virtual_time
async def test_an_order_holds_while_the_site_is_in_its_fallback(tmp_path):
    async with sunny_site(tmp_path) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(5)
        place(running, limit_kw := 0.5 * bench.rated_kw)
        await asyncio.sleep(20)
        for inverter in bench.inverters:
            bench.start_fault(inverter.name, "misread_voltage", factor=3)
        assert await throughout(100, lambda: production_kw(bench) <= 1.001 * limit_kw)
        assert running.standing("too_few_voltages")
        assert is_met(bench, limit_kw * 1.001)


@pytest.mark.parametrize("restarts", [False, True])
@in_virtual_time
async def test_in_the_fallback_the_last_inverter_makes_up_for_the_silent_others(tmp_path, restarts):
    ratings = {"pv01": {"rated_kw": 750}, "pv02": {"rated_kw": 500}, "pv03": {"rated_kw": 1000}}
    async with sunny_site(tmp_path, by_name=ratings) as bench, AsyncExitStack() as stack:
        running = await stack.enter_async_context(RunningService(bench.site))
        await asyncio.sleep(5)
        place(running, limit_kw := 0.7 * bench.rated_kw)
        await asyncio.sleep(20)
        for name in ratings:
            bench.start_fault(name, "disconnect")
        if restarts:
            await running.kill()
            running = await stack.enter_async_context(RunningService(bench.site))
        await asyncio.sleep(90)
        assert running.standing("too_few_voltages")
        assert is_met(bench, 1.001 * limit_kw)


@in_virtual_time
async def test_the_limit_on_one_inverter_does_not_pass_for_the_sun_on_the_silent_others(tmp_path):
    async with sunny_site(tmp_path) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(5)
        place(running, limit_kw := 0.5 * bench.rated_kw)
        await asyncio.sleep(20)
        for name in ("pv01", "pv02", "pv03"):
            bench.start_fault(name, "disconnect")
        await asyncio.sleep(90)
        assert production_kw(bench) > 1.1 * limit_kw
        assert running.record.orders[0].why == "there is no good reading from pv01, pv02, pv03"
        assert running.standing("order_unmet")


@pytest.mark.parametrize(("on_link_loss", "kept_kw"), [("keep", [900]), ("cancel", [])])
@in_virtual_time
async def test_a_lost_link_brings_its_default_which_outlasts_a_restart(tmp_path, on_link_loss, kept_kw):
    source = {"link_timeout_s": 20, "on_link_loss": on_link_loss, "default_production_max_kw": 500}
    async with sunny_site(tmp_path, control_room={"sunspec": source}) as bench:
        async with RunningService(bench.site) as first:
            await asyncio.sleep(5)
            place(first, 900, source="sunspec")
            first.service.orders.hear("sunspec")
            assert await throughout(19, lambda: not first.standing("sunspec_link"))
            await asyncio.sleep(4)
            await first.kill()
        async with RunningService(bench.site) as second:
            await asyncio.sleep(3)
            assert [each.limit_kw for each in second.record.orders] == [500, *kept_kw]
            assert second.record.orders[0].is_default
            assert second.standing("sunspec_link")
            second.service.orders.hear("sunspec")
            await asyncio.sleep(2)
            assert [each.limit_kw for each in second.record.orders] == kept_kw
            assert not second.standing("sunspec_link")


@in_virtual_time
async def test_a_damaged_table_raises_an_alarm_until_the_next_order(tmp_path):
    async with sunny_site(tmp_path) as bench:
        (tmp_path / "state").mkdir()
        (tmp_path / "state/orders.json").write_text('{"version": 1, "ser')
        async with RunningService(bench.site) as running:
            await asyncio.sleep(3)
            assert running.standing("orders_damaged")
            place(running, 100)
            assert not running.standing("orders_damaged")


@in_virtual_time
async def test_an_order_that_cannot_be_saved_still_holds_with_an_alarm(tmp_path):
    async with sunny_site(tmp_path) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(3)
        (tmp_path / "state/orders.json").mkdir()
        place(running, limit_kw := 0.7 * bench.rated_kw)
        await asyncio.sleep(20)
        assert running.standing("orders_unsaved")
        assert is_met(bench, limit_kw)
        (tmp_path / "state/orders.json").rmdir()
        assert await within(10, lambda: not running.standing("orders_unsaved"))


@in_virtual_time
async def test_a_stream_of_orders_spares_the_flash_and_the_log(tmp_path):
    async with sunny_site(tmp_path, {"sunspec": {}}) as bench, RunningService(bench.site) as running:
        await asyncio.sleep(3)
        with patch("edge_ctrl.runtime.orders.keeper.write_file", return_value=[]) as write_file:
            for index in range(1000):
                place(running, 1000 + index, source="sunspec")
                await asyncio.sleep(0.02)
            await asyncio.sleep(6)
    assert write_file.call_count < 40
    assert write_file.call_args.args[2].table.orders[0].limit_kw == 1999
    assert len(notes(running)) <= 120
