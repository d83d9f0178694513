import runpy
from pathlib import Path

import numpy as np
import pytest

from edge_ctrl.lab.compare import Setpoints, compare

ROOT = Path(__file__).parents[2]
STREET = ROOT / "examples" / "street-400v" / "scenario.toml"


def test_the_manuals_law_runs_beside_ours(street, tmp_path):
    example = ROOT / "examples" / "own_law.py"
    law = example.read_text().partition("def integral")[2].partition("\n\n\n")[0]
    assert law in (ROOT / "docs" / "study.md").read_text()
    laws = {"mine": runpy.run_path(str(example))["integral"]}
    results = compare(street(), laws, only=["none", "ridge"], duration_s=200, out=tmp_path / "out")
    mine, none, ridge = results.figures.values()
    assert (mine["method"], ridge["method"]) == ("custom", "ridge")
    assert mine["outside_pct"] < 25 < none["outside_pct"]
    assert mine["curtailed_pct"] == pytest.approx(ridge["curtailed_pct"], rel=0.5)
    assert "\nmine " in str(results)
    assert "mine (your own law)" in (tmp_path / "out" / "report.html").read_text()


def test_a_law_sees_each_phase_and_a_sensitivity_that_predicts_it():
    feeders, seen = [], []

    def absorb(feeder):
        feeders.append(feeder)
        return lambda read: seen.append(read) or Setpoints(q_kvar=-feeder.q_max_kvar)

    compare(STREET, {"absorb": absorb}, only=[], duration_s=15)
    [feeder], first, last = feeders, seen[0], seen[-1]
    assert feeder.voltages[-3:] == ("substation.a", "substation.b", "substation.c")
    moved_pu = feeder.pu_per_kvar @ last.q_kvar + feeder.pu_per_kw @ (last.p_kw - first.p_kw)
    assert moved_pu.min() < -0.015
    assert last.v_pu - first.v_pu == pytest.approx(moved_pu, abs=0.005)
    assert last.flows["substation"].q_kvar.sum() < -feeder.q_max_kvar.sum()
    assert np.isnan(last.p_available_kw).all()


@pytest.mark.parametrize(
    ("name", "answer", "words"),
    [
        ("mine", Setpoints([1, 2, 3]), 'at 0 s, the law "mine" did not return'),
        ("mine", None, "did not return Setpoints"),
        ("mine", np.array([5.0, 5.0]), "did not return Setpoints"),
        ("ridge", Setpoints(), "cannot name a law"),
    ],
)
def test_a_faulty_law_is_named(street, name, answer, words):
    with pytest.raises(ValueError, match=words):
        compare(street(), {name: lambda feeder: lambda read: answer}, only=[])
