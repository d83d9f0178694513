"""Each phase, the flows at meters, the ten-minute verdicts and the orders, from cycles to the report."""

import csv
import io
import re
from dataclasses import replace

import pytest

from edge_ctrl.control.signals import Quality
from edge_ctrl.observe.history import reader
from edge_ctrl.observe.orders import OrderStatus
from tests.observe.records import HEAD, NOON_S, observed, report_of, write_site
from tests.support.programs import in_process

ORDER = OrderStatus("mqtt", "export", 100, None, False, True, 99, "met", None)


def verdicts(site):
    return {each["name"]: each["ten_minutes"] for each in report_of(site)["inverters"]}


@pytest.mark.parametrize("interval_s", [10, 70, 600])
async def test_a_peak_passes_and_a_mean_on_one_phase_fails(tmp_path, interval_s, monkeypatch):
    monkeypatch.setattr(reader, "_READINGS_PER_TABLE", 20)
    site = write_site(tmp_path, ["peak", "high", "low"], period_s=10, interval_s=interval_s)
    async with observed(site) as cycles:
        cycles.run(6, v_pu=[1.09, 1.05, 1.0])
        cycles.run(54, v_pu=[1.04, 1.05, 1.0])
        cycles.run(60, v_pu=[1.0, 1.052, 1.0], unbalance_pu=[0, 0.04, 0.06])
        cycles.run(30, v_pu=1.2)
    found = verdicts(site)
    assert {name: (v["is_within"], v["blocks_outside"], v["blocks"]) for name, v in found.items()} == {
        "peak": (True, 0, 2),
        "high": (False, 1, 2),
        "low": (False, 1, 2),
    }
    assert (found["peak"]["high_v"], found["low"]["low_v"]) == pytest.approx((1.045 * 230, 0.94 * 230))
    assert (found["high"]["high_phase"], found["high"]["high_from_s"]) == ("a", NOON_S + 600)
    assert report_of(site)["ten_minutes_within"] is False


async def test_a_block_outlasts_a_restart_but_needs_enough_good_readings(tmp_path):
    site = write_site(tmp_path, period_s=10)
    async with observed(site) as cycles:
        cycles.run(25, v_pu=1.02)
    async with observed(site, NOON_S + 350) as cycles:
        cycles.run(25, v_pu=1.04, quality=[Quality.GOOD, Quality.FROZEN])
    found = verdicts(site)
    assert (found["pv1"]["high_pu"], found["pv1"]["is_within"]) == (1.03, True)
    assert (found["pv2"]["high_pu"], found["pv2"]["is_within"]) == (None, None)


async def test_flows_are_reported_and_exported_for_the_meter_that_is_watched(tmp_path):
    limits = {"head": {"export_max_kw": 100, "current_max_a": 200}}
    watchdog = {"fallback": "fixed", "fallback_p_pct": 10}
    site = write_site(tmp_path, meters=["end", "head"], by_name=limits, watchdog=watchdog)
    async with observed(site) as cycles:
        cycles.run(4, export_kw=90, current_a=150, unbalance_pu=0.01)
        cycles.run(1, export_kw=140, current_a=150, unbalance_pu=0.01)
        cycles.run(2, export_kw=-30, current_a=210)
        cycles.run(3, export_kw=999, quality=[0, 0, 0, Quality.STALE])
    end, head = report_of(site)["meters"]
    keys = ("p_high_kw", "p_low_kw", "current_high_a", "over_limit_s")
    assert ([head[key] for key in keys], [end[key] for key in keys]) == ([140, -30, 210, 3], [None] * 4)
    first, second = csv.DictReader(io.StringIO(in_process("export", tmp_path / "site.toml").stdout))
    expected = {"pv1.b.v_pu": "1.01", "head.p_kw": "100", "head.a.p_kw": "50", "head.a.current_a": "149"}
    assert first.items() >= expected.items()
    assert (second["head.p_kw"], "end.p_kw" in first) == ("-30", False)


async def test_each_source_s_orders_are_listed_with_the_time_that_they_were_not_met(tmp_path):
    site, operators = write_site(tmp_path), replace(ORDER, source="operator", kind="production", limit_kw=0)
    async with observed(site) as cycles:
        cycles.run(10)
        cycles.run(20, orders=(replace(ORDER, limit_kw=80, state="unmet"),))
        cycles.run(30, orders=(operators, ORDER))
        cycles.run(200)
        cycles.run(5, orders=(ORDER,))
    keys = ("source", "kind", "in_force_s", "unmet_s", "limit_low_kw", "limit_high_kw")
    assert [(each["from_s"] - NOON_S, *map(each.get, keys)) for each in report_of(site)["orders"]] == [
        (10, "mqtt", "export", 50, 20, 80, 100),
        (30, "operator", "production", 30, 0, 0, 0),
        (260, "mqtt", "export", 5, 0, 100, 100),
    ]


async def test_broken_limits_and_orders_are_among_the_main_figures_and_unknown_is_not_none(tmp_path):
    site = write_site(tmp_path, meters=["head"], name="Mill Lane", **HEAD)
    async with observed(site) as cycles:
        cycles.run(7, export_kw=120, quality=[Quality.STALE, 0, 0], orders=(replace(ORDER, state="unmet"),))
        cycles.run(3, quality=[Quality.STALE, 0, Quality.STALE], age_s=[0, 0, 99], orders=(ORDER,))
    printed = " ".join(
        in_process("report", tmp_path / "site.toml", "--out", tmp_path / "r.html").stdout.split()
    )
    assert "Over a meter's limit 7 s (at head; not checked for 3 s at head)" in printed
    assert "Not seen at 1 of the devices" in printed
    assert "Orders not met 7 s (of 10 s in force" in printed
    shown = " ".join(re.sub("<[^>]*>", " ", (tmp_path / "r.html").read_text()).split())
    assert "edge-ctrl report Mill Lane" in shown
    assert "pv1 100.0 % \N{EN DASH} unknown" in shown
    assert "pv2 100.0 % 1.020 none" in shown


@pytest.mark.parametrize(("read_cycles", "shown"), [(7, "0 s"), (0, "unknown")])
async def test_a_meter_without_a_limit_does_not_speak_for_the_one_that_has_one(tmp_path, read_cycles, shown):
    async with observed(write_site(tmp_path, meters=["end", "head"], **HEAD)) as cycles:
        cycles.run(read_cycles, export_kw=50, current_a=100)
        cycles.run(3, quality=[0, 0, 0, Quality.STALE])
    printed = in_process("report", tmp_path / "site.toml", "--out", tmp_path / "r.html").stdout
    assert f"Over a meter's limit {shown} (not checked for 3 s at head)" in " ".join(printed.split())
