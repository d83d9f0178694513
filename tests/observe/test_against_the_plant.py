"""What the status, the report and the control room show must agree with the plant, or be marked unknown."""

import asyncio

import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.observe.report import page
from edge_ctrl.observe.status.terminal import status_lines
from edge_ctrl.runtime.control_room.sunspec import models
from edge_ctrl.runtime.dispatch.release import release
from edge_ctrl.runtime.orders.table import Order
from edge_ctrl.runtime.orders.totals import totals_of
from simulators.plant.setup import GridEvent
from tests.observe.records import report_of
from tests.runtime.rig import write_site
from tests.support.bench import make_plant, street_plant
from tests.support.virtual_time import in_virtual_time
from tests.support.watched_service import bench_of, edit, until, watched

# Offsets in SunSpec model 701.
ALARM_LOW_WORD, THROTTLED_PCT = 7, 110
OVER_VOLTAGE, NOT_IMPLEMENTED = 1 << 10, 0xFFFF
SLOW = {"period_s": 4.0, "response_time_s": 8.0}


def feeder(v_peak_pu=1.03, **keys):
    return bench_of(make_plant(4, v_peak_pu=v_peak_pu, response_time_constant_s=2.0, **keys))


def lift(bench, by_pu):
    bench.plant.apply(GridEvent(source_v_pu=bench.plant.setup.feeder.source_v_pu + by_pu))


def report(site_path, only=None):
    return report_of(load_site(site_path), only=only)


def capped_at_half(inverters):
    return {each.name: {"p_max_kw": each.rated_kw / 2} for each in inverters}


@pytest.mark.parametrize(
    "change",
    [
        lambda tables: tables["inverter"].reverse(),
        lambda tables: tables["inverter"].pop(0),
        lambda tables: tables["control"].update(v_min_pu=0.94),
    ],
    ids=["reorder", "remove another", "band"],
)
@in_virtual_time
async def test_a_reload_does_not_hide_a_block_that_is_outside(tmp_path, change):
    async with feeder(1.07) as bench:
        site = write_site(bench, tmp_path, mode="shadow", control=SLOW)
        async with watched(site) as running:
            await until(300)
            edit(site, change)
            await running.reload()
            await until(600)
    verdict = next(each for each in report(site)["inverters"] if each["name"] == "pv04")["ten_minutes"]
    assert (verdict["blocks_outside"], verdict["blocks"], report(site)["devices_not_judged"]) == (1, 1, 0)
    assert verdict["high_pu"] == pytest.approx(bench.plant.true.v_pu[3], abs=0.001)


@in_virtual_time
async def test_the_site_is_not_within_while_its_highest_devices_are_unjudged(tmp_path):
    async with (
        feeder(1.06) as bench,
        watched(site := write_site(bench, tmp_path, mode="shadow", control=SLOW)),
    ):
        await until(420)
        for name in ("pv03", "pv04"):
            bench.start_fault(name, "hang")
        await until(600)
    figures = report(site)
    assert (figures["ten_minutes_within"], figures["devices_not_judged"]) == (None, 2)
    assert "No ten-minute mean is known for 2 of the devices" in page.headlines(figures)[0][2]


@in_virtual_time
async def test_a_phase_is_judged_only_on_its_own_readings(tmp_path):
    async with bench_of(street_plant(6, v_peak_pu=1.02)) as bench:
        device, loop = bench["pv01"], asyncio.get_running_loop()
        measure = device.measure

        def with_late_phases():
            first, *others = (whole := measure()).phases
            silent = (first, *(each._replace(volts=0.0) for each in others))
            return whole if loop.time() > 570 else whole._replace(phases=silent)

        device.measure = with_late_phases
        async with watched(site := write_site(bench, tmp_path, mode="shadow", control=SLOW)):
            await until(560)
            lift(bench, 0.06)
            await until(600)
    own = report(site)["inverters"][0]
    assert own["v_mean_pu_by_phase"]["b"] > 1.05
    assert own["ten_minutes"]["is_within"]


@in_virtual_time
async def test_a_stuck_voltage_is_not_certified(tmp_path):
    async with feeder(1.12) as bench:
        bench.start_fault("pv04", "stuck_voltage", at_pu=1.04)
        async with watched(site := write_site(bench, tmp_path)) as running:
            for turn in range(6):
                lift(bench, 0.01 * (turn % 2))
                await asyncio.sleep(100)
            assert running.standing("stuck_voltage") == {"pv04"}
    assert report(site, "pv04")["ten_minutes_within"] is None


@in_virtual_time
async def test_an_ignored_voltage_is_no_part_of_the_sites_figures(tmp_path):
    async with feeder(meters=1) as bench:
        bench.start_fault("meter1", "immovable_voltage", at_pu=1.08)
        site = write_site(bench, tmp_path, control=SLOW, by_name={"meter1": {"ignore_voltage": True}})
        async with watched(site) as running:
            await until(600)
            assert not models.measurements(running.record)[ALARM_LOW_WORD] & OVER_VOLTAGE
            assert totals_of(running.record).v_high_pu == pytest.approx(1.03, abs=0.002)
    figures = report(site)
    assert (figures["outside_s"], figures["ten_minutes_within"]) == (0, True)
    assert (figures["v_high_pu"], figures["meters"][0]["v_high_pu"]) == pytest.approx((1.03, 1.08), abs=0.002)


@pytest.mark.parametrize("fault", ["reversed_meter", "hang"])
@in_virtual_time
async def test_a_meter_that_is_not_believed_does_not_show_a_kept_limit(tmp_path, fault):
    async with bench_of(street_plant(6, limits={"export_max_kw": 5})) as bench:
        bench.start_fault("head", fault)
        async with watched(site := write_site(bench, tmp_path)) as running:
            await until(100)
            await release(site)
            await until(200)
            (limit,) = running.status()["limits"]
            assert bench.plant.true.flow_kw.sum() > 20
    assert (limit["actual"], limit["exceeded"]) == (None, None)
    assert report(site)["meters"][0]["unchecked_s"] > 100


@pytest.mark.parametrize("held_by", ["caps", "someone else", "caps on all"])
@in_virtual_time
async def test_the_control_room_sees_the_power_that_is_held_back(tmp_path, held_by):
    async with feeder() as bench:
        bench.plant.apply(GridEvent(pv_scale=0.3))
        await until(15)
        caps = capped_at_half(bench.inverters[: {"caps": 3, "caps on all": 4}.get(held_by, 0)])
        async with watched(site := write_site(bench, tmp_path, by_name=caps)) as running:
            await until(40)
            if not caps:
                bench.start_fault("pv04", "foreign_limit", limit_pct=30)
            await until(80)
            bench.plant.apply(GridEvent(pv_scale=0.95))
            await until(300)
            true, totals, today = bench.plant.true, totals_of(running.record), running.status()["today"]
            shown = totals.available_kw, models.measurements(running.record)[THROTTLED_PCT]
    if held_by == "caps on all":
        # No inverter runs free, so nothing tells how much sun there is.
        assert shown == (None, NOT_IMPLEMENTED)
        assert today["lost_kwh"] is report(site)["lost_kwh"] is None
    else:
        held_pct = 100 * (true.p_available_kw - true.p_kw).sum() / totals.rated_kw
        assert shown == pytest.approx((true.p_available_kw.sum(), held_pct), rel=0.05)


@in_virtual_time
async def test_with_no_reading_nothing_is_zero(tmp_path):
    async with bench_of(make_plant(2), [{"kind": "hang"}]) as bench:
        async with watched(site := write_site(bench, tmp_path)) as running:
            await until(60)
            status = running.status()
        assert (status["summary"]["p_kw"], status["summary"]["q_kvar"]) == (None, None)
        assert "no voltage measured" in "\n".join(status_lines(status))
    assert page.headlines(report(site))[0][1] == "unknown"


@in_virtual_time
async def test_an_episode_goes_on_while_its_loss_is_unknown(tmp_path):
    async with feeder() as bench, watched(site := write_site(bench, tmp_path, control=SLOW)) as running:
        await until(30)
        limit_kw = 0.95 * sum(each.rated_kw for each in bench.inverters)
        running.service.orders.place(Order(source="operator", kind="production", limit_kw=limit_kw))
        await until(1000)
    (episode,) = report(site, "pv04")["episodes"]
    assert episode["to_s"] - episode["from_s"] > 900
    assert episode["loss_unknown_s"] > 400


@in_virtual_time
async def test_shadow_mode_is_not_blamed_for_someone_elses_limit(tmp_path):
    async with feeder() as bench, watched(site := write_site(bench, tmp_path, mode="shadow")) as running:
        await until(10)
        bench.start_fault("pv01", "foreign_limit", limit_pct=30)
        await until(600)
        status = running.status()
    for totals in (report(site), status["today"]):
        assert totals["would_lose_kwh"] == 0
        assert totals["lost_kwh"] == pytest.approx(bench.plant.score.curtailed_kwh.sum(), rel=0.15)
    assert status["summary"]["curtailed_kw"] > status["summary"]["would_curtail_kw"] == 0


@in_virtual_time
async def test_in_shadow_the_mean_is_that_of_the_readings_and_not_what_control_would_give(tmp_path):
    async with feeder(1.06) as bench:
        site = write_site(bench, tmp_path, mode="shadow", control=SLOW | {"average_s": 240})
        async with watched(site) as running:
            await until(400)
            status, before_pu = running.status(), bench.plant.true.v_pu.max()
            assert status["summary"]["v_mean_high_pu"] == pytest.approx(before_pu, abs=5e-4)
            assert status["verdict"]["level"] == "critical"
            assert status["today"]["beyond_limit_s"] == pytest.approx(400, abs=10)
            lift(bench, -0.03)
            await until(520)
            halfway_pu = (before_pu + bench.plant.true.v_pu.max()) / 2
            assert running.status()["summary"]["v_mean_high_pu"] == pytest.approx(halfway_pu, abs=1e-3)


@in_virtual_time
async def test_a_sound_voltage_is_not_called_biased_in_shadow(tmp_path):
    async with feeder(1.14) as bench, watched(write_site(bench, tmp_path, mode="shadow")) as running:
        await until(250)
        assert not running.standing("biased_voltage")


@in_virtual_time
async def test_today_keeps_an_inverter_that_left_and_came_back(tmp_path):
    async with feeder() as bench, watched(site := write_site(bench, tmp_path)) as running:
        await until(60)
        edit(site, lambda tables: tables["inverter"].pop(0))
        await running.reload()
        await until(70)
        write_site(bench, tmp_path)
        await running.reload()
        await until(90)
        today = running.status()["inverters"][0]["today"]
    assert today["produced_kwh"] == pytest.approx(report(site, "pv01")["produced_kwh"], rel=0.03)
