import csv
import json
import re
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from edge_ctrl.tables.log.reading import read_log
from tests.support.programs import edge_ctrl, in_process, require_program

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
LAGGING = "duration_s = 120\nresponse_time_constant_s = 2\nvoltage_noise_pu = 0.0005\n"


def study(*arguments):
    return in_process("study", *arguments)


def results(*arguments):
    done = study(*arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = [], [], set()
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.add(data.strip())


def test_a_real_process_prints_json_alone_on_stdout(street):
    done = edge_ctrl("study", street(LAGGING), "--json")
    none, curves, ridge, optimum = json.loads(done.stdout).values()
    assert "Simulating ridge" in done.stderr
    assert (none["outside_pct"], none["curtailed_pct"], none["moved_inverters"]) == (100, 0, 0)
    assert 1.05 < curves["v_max_pu"] < none["v_max_pu"]
    assert ridge["outside_pct"] < 25
    assert optimum["outside_pct"] == 0
    assert ridge["curtailed_pct"] == pytest.approx(optimum["curtailed_pct"], rel=0.5)


def test_runs_are_seeded_and_independent_of_each_other(street):
    tables = "[compare.lasso]\n[compare.ridge]"
    both = results(street(LAGGING + tables))
    assert results(street(LAGGING + tables), "--only", "ridge") == {"ridge": both["ridge"]}
    assert results(street(f"seed = 2\n{LAGGING}{tables}"), "--only", "ridge")["ridge"] != both["ridge"]


def test_a_calm_feeder_does_not_pass_for_frozen_devices(street):
    toml = "event = [{at_s = 0, pv_scale = 0.1}]\n[watchdog]\nfrozen_after_s = 20\n[compare.ridge]"
    assert results(street(toml), "--duration", 60)["ridge"]["alarms_s"] == {}


def test_the_table_shows_alarms_and_differing_bands(street):
    done = study(street(f"{LAGGING}[compare.none]\n[compare.ridge]\nv_min_pu = 0.7\nv_max_pu = 0.8"))
    assert re.search(r"^none +100\.00 % +0\.00 % ", done.stdout, re.MULTILINE)
    assert "The band of ridge is 0.7 to 0.8 p.u." in done.stdout
    assert "ridge raised the alarm band_unreachable" in done.stdout


def test_the_inverter_tables_limits_reach_the_controller(street):
    inverters = "name,bus,rated_kw,q_max_kvar,p_max_kw\nnear,5,40,10,10\n"
    assert results(street(inverters=inverters), "--only", "ridge", "--duration", 20)["ridge"][
        "curtailed_pct"
    ] == pytest.approx(75)


def test_full_traces_give_the_same_figures_and_read_as_a_log(street, tmp_path):
    out = tmp_path / "new" / "out"
    ridge = results(street(LAGGING), "--only", "ridge", "--out", out, "--trace-every", 1)["ridge"]
    [log] = read_log(out / "trace-ridge.csv", ["near", "far"])
    assert log.time_s.tolist() == list(range(1, 121))
    assert 100 * np.mean(log.v_pu.max(axis=1) > 1.05) == pytest.approx(ridge["outside_pct"])
    assert 100 * (1 - log.p_kw.sum(axis=1).mean() / 120) == pytest.approx(ridge["curtailed_pct"], abs=1e-3)
    rows = list(csv.DictReader((out / "energy.csv").read_text().splitlines()))
    assert [float(row["curtailed_kwh"]) for row in rows] == pytest.approx(
        ([40, 80] - log.p_kw).sum(axis=0) / 3600, abs=1e-3
    )


def test_the_report_stands_alone_and_names_stay_text(street, tmp_path):
    name, run = "<script>alert(1)</script> Süd", "../<img src=x>"
    inverters = f"name,bus,rated_kw,q_max_kvar\n{name},5,40,10\n=1+1,9,80,20\n"
    toml = f'{LAGGING}event = [{{at_s = 60, open_branch = [5, 9]}}]\n[compare."{run}"]\n[compare.optimum]'
    results(street(toml, inverters=inverters), "--out", tmp_path / "out")
    files = {path.name: path for path in (tmp_path / "out").iterdir()}
    assert files.keys() == {"report.html", "energy.csv", "trace-..__img_src_x_.csv", "trace-optimum.csv"}
    assert ",'=1+1," in files["energy.csv"].read_text(encoding="utf-8")

    browser = [
        require_program("chromium"),
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    shown = subprocess.run(
        [*browser, "--dump-dom", files["report.html"].as_uri()], capture_output=True, check=True
    )
    page = Page(shown.stdout.decode())
    assert page.tags.count("svg") == 6
    assert not {"script", "img", "link"} & set(page.tags)
    assert page.links == ["#run0", "#run1"]
    assert {name, run, "Upper limit, 1.05 p.u.", "Curtailment per inverter"} <= page.texts


@pytest.mark.parametrize(
    "toml",
    [
        "duration_s = 0.001",
        "duration_s = 2.5\nevent = [{at_s = 0, pv_scale = 0}]",
        "duration_s = 3\nevent = [{at_s = 0, open_branch = [1, 5]}]",
    ],
)
def test_degenerate_scenarios_still_give_a_report(street, tmp_path, toml):
    assert len(results(street(toml), "--out", tmp_path / "out")) == 4
    assert not re.search(r"\b(nan|inf)\b", (tmp_path / "out" / "report.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("toml", "options", "words"),
    [
        ("", ["--only", "rigde"], 'Did you mean "ridge"?'),
        ("", ["--duration", "nan"], "--duration"),
        ("", ["--trace-every", "1"], "without --out"),
        ("duration_s = 3e7", ["--trace-every", "1", "--out", "out"], "would not fit in memory"),
        ("", ["--out", "feeder.m"], "cannot be written"),
        ('[control]\nsensitivity = "absent.csv"', [], "absent.csv: there is no such file"),
    ],
)
def test_bad_input_exits_2_before_any_run(street, tmp_path, monkeypatch, toml, options, words):
    monkeypatch.chdir(tmp_path)
    done = study(street(toml), *options)
    assert (done.exit_code, done.stdout) == (2, "")
    assert words in done.stderr
    assert "Simulating" not in done.stderr


def test_a_collapsing_feeder_fails_the_run(street):
    done = study(street("event = [{at_s = 7, load_scale = 500}]"))
    assert done.exit_code == 1
    assert 'with "none": the power flow has no solution at 7 s' in done.stderr


@pytest.mark.parametrize("name", ["rural-11kv", "street-400v", "village-400v"])
def test_the_examples_need_a_few_percent_of_curtailment(name, tmp_path):
    text = (EXAMPLES / name / "scenario.toml").read_text()
    coarse = re.sub(r'"(\w+\.(?:m|dss|csv))"', lambda file: json.dumps(str(EXAMPLES / name / file[1])), text)
    (tmp_path / "coarse.toml").write_text(coarse.replace("period_s = 1.0", "period_s = 300"))
    found = results(tmp_path / "coarse.toml", "--only", "none", "--only", "optimum")
    assert found["none"]["outside_pct"] > 50
    assert found["optimum"]["outside_pct"] == 0
    assert 2 < found["optimum"]["curtailed_pct"] < 4


def test_the_answer_to_noise_on_a_street_is_not_taken_for_oscillation():
    found = results(EXAMPLES / "street-400v" / "scenario.toml", "--only", "lasso", "--duration", "300")
    assert found["lasso"]["alarms_s"] == {}
