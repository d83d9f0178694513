import csv
import io
import json
import re
from datetime import datetime

import numpy as np
import pytest

from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.observe.history.time_range import TimeRange, duration_text, parse_period
from edge_ctrl.tables.log.reading import read_log
from edge_ctrl.tables.sensitivity import read_sensitivity
from tests.observe.records import MARKUP, NOON_S, observed, write_site
from tests.support.programs import in_process

CURTAILED = {"p_limit_kw": [np.nan, 5], "q_set_kvar": [np.nan, -2], "reason": [0, Reason.OVERVOLTAGE]}


@pytest.fixture
async def site_file(tmp_path):
    """Six minutes in shadow mode, and an hour later two spells of curtailment."""
    async with observed(write_site(tmp_path, ["pv1", MARKUP], ["m"], mode="shadow")) as cycles:
        cycles.run(360, v_pu=[1.03, 1.06, 1], **CURTAILED)
    async with observed(write_site(tmp_path, ["pv1", MARKUP], ["m"]), NOON_S + 3600) as cycles:
        for count in (120, 60):
            cycles.run(count, v_pu=[1.03, 1.049, 1], p_kw=[8, 5], **CURTAILED)
            cycles.run(400)
    return tmp_path / "site.toml"


async def test_identify_finds_the_sensitivity_in_an_exported_log(tmp_path):
    rng, truth = np.random.default_rng(0), np.array([[1, 1, 2, 2], [1, 3, 2, 5], [0.5, 0.5, 1, 1]])
    names, site_file = (["pv1", MARKUP], ["m"]), tmp_path / "site.toml"
    async with observed(write_site(tmp_path, *names)) as cycles:
        # Moves last 3 s and intervals 5 s, so every row is a mean over several moves.
        for power in np.repeat(rng.uniform(-3, 3, (300, 4)) + np.array([5, 5, 0, 0]), 3, axis=0):
            v_pu = 1.01 + truth @ power / 1000 + rng.normal(0, 0.0003, 3)
            cycles.run(v_pu=v_pu, unbalance_pu=0.02, p_kw=power[:2], q_kvar=power[2:])
    assert in_process("export", site_file, "--out", tmp_path / "log.csv").exit_code == 0
    [log] = read_log(tmp_path / "log.csv", *names)
    assert list(np.diff(log.time_s)) == [5] * 179
    result = in_process("identify", site_file, "--log", tmp_path / "log.csv", "--out", tmp_path / "found.csv")
    assert result.exit_code == 0, result.stderr
    found = read_sensitivity(tmp_path / "found.csv", *names).matrix
    assert np.linalg.norm(found - truth) < 0.03 * np.linalg.norm(truth)


async def test_bad_readings_and_absent_devices_are_empty_cells(tmp_path):
    async with observed(write_site(tmp_path, ["old", "kept"], interval_s=1)) as cycles:
        cycles.run(v_pu=[1.01, 1.4], quality=[0, Quality.IMPLAUSIBLE])
        cycles.reload(write_site(tmp_path, ["kept"], ["m"], interval_s=1))
        cycles.run(v_pu=[1.02, 1.03])
    lines = in_process("export", tmp_path / "site.toml").stdout.splitlines()
    # The meter's flows follow these columns.
    assert [",".join(line.split(",")[:14]) for line in lines] == [
        "time_s,kept.v_pu,kept.p_kw,kept.q_kvar,old.v_pu,old.p_kw,old.q_kvar,m.v_pu,"
        "kept.a.v_pu,old.a.v_pu,m.a.v_pu,kept.b.v_pu,old.b.v_pu,m.b.v_pu",
        f"{NOON_S:.3f},,,,1.010000,8,0,,,1.01,,,1.01,",
        f"{NOON_S + 1:.3f},1.020000,8,0,,,,1.030000,1.02,,1.03,1.02,,1.03",
    ]


def test_setpoints_are_exported_with_their_reasons_and_no_formula(site_file):
    period = ["--from", "2026-06-19T13:01:55Z", "--to", "2026-06-19T13:02:05Z"]
    rows = list(csv.DictReader(io.StringIO(in_process("export", site_file, "--setpoints", *period).stdout)))
    assert [(row["inverter"], row["mode"], row["reason"], row["p_limit_kw"]) for row in rows] == [
        ("pv1", "active", "free", ""),
        (f"'{MARKUP}", "active", "overvoltage", "5"),
        ("pv1", "active", "free", ""),
        (f"'{MARKUP}", "active", "free", ""),
    ]
    assert float(rows[1]["lost_kwh"]) == pytest.approx(3 * 5 / 3600, rel=1e-5)
    assert json.loads(in_process("export", site_file, "--json", *period).stdout)["intervals"] == 2


def test_the_report_keeps_what_was_commanded_apart_from_what_would_have_been(site_file):
    report = json.loads(in_process("report", site_file, "--json").stdout)
    assert (report["lost_kwh"], report["would_lose_kwh"]) == pytest.approx((0.15, 0.3))
    shadow = next(i for i in report["inverters"] if (i["name"], i["mode"]) == (MARKUP, "shadow"))
    assert shadow.items() >= {"p_limit_low_kw": 5, "q_set_low_kvar": -2, "p_limited_s": 360}.items()
    assert shadow["curtailed_pct"] == pytest.approx(37.5)
    assert [(e["mode"], e["from_s"] - NOON_S, e["to_s"] - e["from_s"]) for e in report["episodes"]] == [
        ("shadow", 0, 360),
        ("active", 3600, 120),
        ("active", 4120, 60),
    ]
    episode = report["episodes"][1]
    assert episode["lost_kwh_by_reason"] == pytest.approx({"overvoltage": 0.1})
    assert (episode["most_affected"], episode["v_high_at"]) == ([MARKUP], MARKUP)


def test_the_page_goes_to_standard_output_or_to_a_file(site_file):
    page = in_process("report", site_file).stdout
    assert page.startswith("<!doctype html>")
    assert "What would have been commanded" in page
    assert "<img" not in page
    result = in_process("report", site_file, "--out", site_file.with_name("report.html"))
    assert site_file.with_name("report.html").read_text() == page
    assert re.search(r"Outside the band +6 min \(26.87 %", result.stdout)


@pytest.mark.parametrize("values", [{}, {"v_pu": np.nan, "quality": Quality.MISSING}], ids=["good", "blind"])
@pytest.mark.parametrize("jump_s", [0, -5, 1000 - NOON_S])
async def test_the_shortest_history_makes_a_sound_page(tmp_path, values, jump_s):
    async with observed(write_site(tmp_path)) as cycles:
        cycles.run(**values)
        cycles.wall_time_s += jump_s
        cycles.run(**values)
    page = in_process("report", tmp_path / "site.toml").stdout
    assert "Availability" in page
    assert not re.search(r"\b(nan|inf|None)\b(?![. ] ?(in|<))", page)


@pytest.mark.parametrize("name", ["export", "report"])
def test_mistakes_get_a_cause_and_a_mend_and_leave_files_whole(site_file, name):
    out = site_file.with_name("out")
    out.write_text("kept")
    stateless, empty = site_file.parent / "stateless", site_file.parent / "empty"
    write_site(stateless, state_dir=None, mode="shadow")
    write_site(empty)
    for arguments, code, text in [
        ([site_file, "--from", "noon", "--to", "never"], 2, '--to: "never" is not a time. Give a date'),
        ([site_file, "--from", "1h", "--to", "2h"], 2, "Give the earlier time first"),
        ([site_file, "--to", "2020-01-01"], 1, "nothing in that period. It runs from 2026-06-"),
        (
            [site_file, "--from", "2026-06-19T12:30Z", "--to", "2026-06-19T12:40Z"],
            1,
            "nothing in that period",
        ),
        ([site_file, "--out", site_file.parent / "state/history.sqlite"], 2, "would be overwritten"),
        ([stateless / "site.toml"], 2, "keeps no history"),
        ([empty / "site.toml"], 1, "there is no history yet"),
    ]:
        result = in_process(name, "--out", out, *arguments)
        assert (result.exit_code, result.stdout) == (code, "")
        assert text in result.stderr
    assert out.read_text() == "kept"


def test_periods():
    assert parse_period("7d", "90m", NOON_S) == TimeRange(NOON_S - 7 * 86400, NOON_S - 5400)
    assert parse_period("2026-06-19T14:00+02:00", None, 0) == TimeRange(NOON_S)
    day = parse_period("2026-06-19", "2026-06-19", 0)
    assert day.from_s == datetime(2026, 6, 19).timestamp()
    assert day.to_s - day.from_s == pytest.approx(86400)


def test_durations():
    texts = [duration_text(seconds) for seconds in (0, 0.25, 42, 59.7, 3725, 90_000)]
    assert texts == ["0 s", "0.2 s", "42 s", "1 min", "1 h 2 min", "1 d 1 h"]
