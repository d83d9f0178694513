"""What the history holds."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.observe.history.time_range import TimeRange
from tests.observe.records import NOON_S, observed, report_of, saved_s, stored_rows, write_site
from tests.support.waiting import until

CURTAILED = {"p_kw": [8, 5], "p_limit_kw": [np.nan, 5], "reason": [Reason.FREE, Reason.OVERVOLTAGE]}


@pytest.mark.parametrize("interval_s", [1, 7, 900])
async def test_no_interval_hides_an_excursion_a_loss_or_its_reason(tmp_path, interval_s):
    site = write_site(tmp_path, meters=["m"], interval_s=interval_s)
    async with observed(site) as cycles:
        cycles.run(100)
        cycles.run(1, v_pu=[1.02, 1.071, 1.0])
        cycles.run(36, **CURTAILED)
        cycles.run(1, p_kw=[8, 2], p_limit_kw=[np.nan, 2], reason=[Reason.FREE, Reason.CAPPED])
        cycles.run(2, v_pu=0.96, unbalance_pu=[0, 0, 0.02])
        cycles.run(60, v_pu=[1.4, 1.02, 1.0], quality=[Quality.STALE, 0, 0], age_s=[99, 0, 0])
        cycles.devices[1].writes, cycles.devices[0].errors = 37, 4
        cycles.run(1, released=True, **CURTAILED)
    report = report_of(site)
    (pv1, pv2), (meter,) = report["inverters"], report["meters"]
    assert (report["recorded_s"], report["outside_s"]) == (201, 3)
    assert (report["v_low_pu"], report["v_high_pu"]) == pytest.approx((0.94, 1.071))
    assert [device["outside_s"] for device in (pv1, pv2, meter)] == [0, 1, 2]
    assert pv2["lost_kwh_by_reason"] == pytest.approx({"overvoltage": 36 * 3 / 3600, "capped": 6 / 3600})
    assert pv2["seconds_by_reason"] == {"free": 163, "overvoltage": 36, "capped": 1, "released": 1}
    assert pv2["produced_kwh"] == pytest.approx((163 * 8 + 37 * 5 + 2) / 3600)
    assert (pv1["lost_kwh"], pv2["p_limit_low_kw"], pv2["p_limited_s"]) == (0, 2, 37)
    assert pv1["availability_pct"] == pytest.approx(100 * 141 / 201)
    assert (pv2["writes"], pv1["errors"], report["writes"]) == (37, 4, 37)
    assert len(stored_rows(site)["start_s"]) == {1: 201, 7: 29, 900: 1}[interval_s]


async def test_an_inverter_that_was_released_alone_is_told_from_one_that_cannot_be_controlled(tmp_path):
    async with observed(site := write_site(tmp_path)) as cycles:
        cycles.run(3)
        cycles.devices[1].is_released = True
        cycles.run(5, reason=Reason.NOT_CONTROLLED)
    reasons = [inverter["seconds_by_reason"] for inverter in report_of(site)["inverters"]]
    assert reasons == [{"not_controlled": 5, "free": 3}, {"released": 5, "free": 3}]


async def test_a_batch_holds_all_before_it_and_the_stop_saves_the_rest(tmp_path):
    site = write_site(tmp_path, interval_s=10, batch_s=30)
    async with observed(site) as cycles:
        last = cycles.run(59)
        await until(lambda: saved_s(site) == 30, "the first batch")
        cycles.alarms.note("stop", "stopped")
        farewell = replace(last, events=cycles.alarms.collect_events())
        for observe in cycles.observing.observers:
            observe(farewell)
    report = report_of(site)
    assert report["recorded_s"] == 59
    assert [event["kind"] for event in report["events"]] == ["stop"]


async def test_it_follows_each_device_through_a_reload_and_a_restart(tmp_path):
    site = write_site(tmp_path, ["a", "b"])
    async with observed(site) as cycles:
        cycles.devices[1].writes = 5
        cycles.run(36, **CURTAILED)
        cycles.reload(write_site(tmp_path, ["b", "c", "d"], ["m"]))
        cycles.run(1)
        cycles.devices[0].writes, cycles.devices[1].writes = 7, 1
        cycles.run(9)
    async with observed(site, NOON_S + 100) as cycles:
        cycles.devices[1].writes = 3
        cycles.run(36, **CURTAILED)
    inverters = {inverter["name"]: inverter for inverter in report_of(site)["inverters"]}
    assert {name: i["recorded_s"] for name, i in inverters.items()} == {"a": 72, "b": 82, "c": 10, "d": 10}
    assert {name: i["writes"] for name, i in inverters.items()} == {"a": 0, "b": 10, "c": 1, "d": 0}
    assert [i["lost_kwh"] for i in inverters.values()] == pytest.approx([0, 0.06, 0, 0])


@pytest.mark.parametrize("jump_s", [20 * 365 * 86400, 3600, -45, -3600, 1000 - NOON_S])
async def test_a_jump_of_the_wall_clock_loses_and_invents_nothing(tmp_path, jump_s):
    site = write_site(tmp_path)
    async with observed(site) as cycles:
        cycles.run(63, v_pu=1.06, **CURTAILED)
        cycles.wall_time_s += jump_s
        cycles.run(57, v_pu=1.06, **CURTAILED)
    report, rows = report_of(site), stored_rows(site)
    assert (report["recorded_s"], report["outside_s"]) == (120, 120)
    assert report["lost_kwh"] == pytest.approx(0.1)
    assert max(rows["end_s"] - rows["start_s"]) == 5
    with closing(sqlite3.connect(tmp_path / "state/history.sqlite")) as db:
        [(text,)] = db.execute("SELECT text FROM events WHERE kind = 'clock_jump'")
    assert f"jumped {'forward' if jump_s > 0 else 'back'} by {abs(jump_s):.0f} s" in text


async def test_a_period_takes_only_its_own_intervals(tmp_path):
    site = write_site(tmp_path)
    async with observed(site) as cycles:
        cycles.run(100)
        cycles.run(50, v_pu=1.06)
        cycles.run(100)
    report = report_of(site, TimeRange(NOON_S + 90, NOON_S + 130))
    assert (report["recorded_s"], report["outside_s"], report["outside_pct"]) == (40, 30, 75)


async def noisy_hours(cycles, hours):
    rng, count = np.random.default_rng(0), len(cycles.devices)
    for _ in range(hours):
        for _ in range(60):
            noise = {key: rng.normal(1, 0.005, count) for key in ("v_pu", "q_kvar", "q_set_kvar")}
            cycles.run(p_kw=5, p_limit_kw=5, reason=Reason.OVERVOLTAGE, **noise)
        await until(lambda: last_saved_s(cycles.site) >= cycles.wall_time_s - 1800, "the writer")


def last_saved_s(site):
    try:
        with closing(sqlite3.connect(f"file:{site.state_dir}/history.sqlite?mode=ro", uri=True)) as db:
            return db.execute("SELECT max(end_s) FROM blocks").fetchone()[0] or 0
    except sqlite3.OperationalError:
        return 0


async def test_a_full_file_is_thinned_without_loss_and_later_drops_its_oldest(tmp_path):
    names = [f"pv{n}" for n in range(100)]
    site = write_site(tmp_path, names, period_s=60, interval_s=60, batch_s=300, max_mib=1)
    path = tmp_path / "state/history.sqlite"
    async with observed(site) as cycles:
        await noisy_hours(cycles, 20)
    report, rows = report_of(site), stored_rows(site)
    assert (rows["recorded_s"][0], rows["recorded_s"][-1]) == (600, 60)
    assert report["recorded_s"] == 20 * 3600
    assert report["lost_kwh"] == pytest.approx(20 * 100 * 3)
    assert path.stat().st_size <= 2**20

    async with observed(site, NOON_S + 20 * 3600) as cycles:
        await noisy_hours(cycles, 30)
    report = report_of(site)
    assert report["from_s"] > NOON_S
    assert report["recorded_s"] == report["to_s"] - report["from_s"] > 20 * 3600
    assert report["to_s"] == NOON_S + 50 * 3600
    assert sum(file.stat().st_size for file in path.parent.iterdir()) <= 2**20


async def test_a_lowered_limit_shrinks_the_file_and_a_flood_of_events_stays_bounded(tmp_path):
    path = tmp_path / "state/history.sqlite"
    async with observed(write_site(tmp_path)) as cycles:
        for n in range(4000):
            cycles.alarms.note("noise", "x" * 400, f"pv{n}")
        cycles.run()
    assert path.stat().st_size > 2**20
    async with observed(write_site(tmp_path, max_mib=1)) as cycles:
        cycles.run()
    assert path.stat().st_size <= 2**20
    assert report_of(cycles.site)["recorded_s"] == 2


@pytest.mark.parametrize("options", [{"state_dir": None, "mode": "shadow"}, {"enabled": False}])
async def test_nothing_is_written_without_a_state_dir_or_when_switched_off(tmp_path, options):
    async with observed(write_site(tmp_path, **options)) as cycles:
        cycles.run(200)
    assert [path.name for path in tmp_path.rglob("*")] == ["site.toml"]


@pytest.mark.parametrize(
    ("period_s", "inverters", "interval_s", "batch_s"),
    [(1, 25, 5, 15), (0.1, 250, 10, 6), (30, 2, 30, 15)],
)
def test_the_defaults_scale_with_the_site(tmp_path, period_s, inverters, interval_s, batch_s):
    site = write_site(tmp_path, period_s=period_s)
    assert site.history.effective_interval_s(site.control, inverters) == interval_s
    assert site.history.effective_batch_s(site.control, running_s=0) == batch_s
    assert site.history.effective_batch_s(site.control, running_s=1200) == 60
