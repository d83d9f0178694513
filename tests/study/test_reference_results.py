"""Against results that an independent simulator gave for the UNICORN 56-bus feeder and for a street."""

from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.lab.scenario.feeder_file import read_feeder
from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.lab.study.optimum import Optimum
from edge_ctrl.lab.study.plan import plan_runs
from simulators.network.grid import Grid
from simulators.network.powerflow import PowerFlow


def score_of(path, name, **changes):
    scenario = load_scenario(path)
    comparison = scenario.comparisons[name].model_copy(update=changes)
    [run] = plan_runs(replace(scenario, comparisons={name: comparison}))
    list(run.advancing())
    return run.score


@pytest.mark.parametrize(("source_at", "lowest_pu"), [(1, 0.936065), (26, 0.882292)])
def test_the_lowest_voltage_without_pv(shared_dir, source_at, lowest_pu):
    feeder = read_feeder(shared_dir / "unicorn56" / "unicorn_56.mat", []).with_source_moved(source_at)
    loads = np.array([complex(bus.load_kw, bus.load_kvar) for bus in feeder.buses])
    assert abs(PowerFlow(feeder).phasors(-loads)).min() == pytest.approx(lowest_pu, abs=1e-6)


def test_the_text_case_has_the_same_lines(shared_dir):
    text, mat = (
        read_feeder(shared_dir / "unicorn56" / name, []) for name in ("case_ieee123.m", "unicorn_56.mat")
    )
    assert text.branches == mat.branches


def test_the_linearisation(shared_dir):
    scenario = load_scenario(shared_dir / "unicorn56" / "slow.toml")
    given = scenario.sensitivity(shared_dir / "unicorn56" / "sensitivity.csv")
    assert scenario.linearised().matrix == pytest.approx(given.matrix, abs=5e-6)


def test_the_papers_lasso_experiment(shared_dir):
    score = score_of(shared_dir / "unicorn56" / "paper.toml", "lasso")
    assert (score.outside_pct, score.curtailed_pct, score.reactive_mvarh) == pytest.approx(
        (0, 20.63, 32.55), abs=0.05
    )
    assert score.v_max_pu == pytest.approx(1.0744, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "outside_pct", "curtailed_pct", "v_max_pu"),
    [("none", 68.4, 0, 1.119), ("optimum", 0, 2.59, 1.05)],
)
def test_the_days_baselines_sampled_each_minute(shared_dir, name, outside_pct, curtailed_pct, v_max_pu):
    score = score_of(shared_dir / "unicorn56" / "day.toml", name, period_s=60.0)
    assert score.outside_pct == pytest.approx(outside_pct, abs=0.3)
    assert score.curtailed_pct == pytest.approx(curtailed_pct, abs=0.03)
    assert score.v_max_pu == pytest.approx(v_max_pu, abs=1e-3)


@pytest.fixture(scope="module")
def street_scenario(shared_dir):
    return load_scenario(shared_dir / "street" / "band.toml")


def test_the_street_at_noon(street_scenario):
    grid = Grid(street_scenario.setup)
    grid.move_to(7200)
    read = grid.read(grid.p_available_kw, np.zeros(36))
    assert np.nanmax(read.phase_v_pu) == pytest.approx(1.06542, abs=1e-5)
    assert (*read.flow_a[0], read.flow_kw.sum()) == pytest.approx((182.2, 200.2, 193.5, 139.3), abs=0.06)


@pytest.mark.parametrize(
    ("limits", "curtailed_pct"), [({}, 1.46), ({"export_max_kw": 100}, 26.0), ({"current_max_a": 200}, 6.61)]
)
def test_the_streets_optimum_sampled_every_240_s(street_scenario, limits, curtailed_pct):
    setup = street_scenario.setup
    optimum = Optimum(replace(setup, meters=(replace(setup.meters[0], **limits),)))
    samples = [optimum.at(time_s) for time_s in range(120, 14400, 240)]
    produced, available = np.sum([(each.p_kw, each.p_available_kw) for each in samples], axis=(0, 2))
    assert 100 * (1 - produced / available) == pytest.approx(curtailed_pct, rel=0.01)
    assert max(each.v_pu.max() for each in samples) <= 1.05
    assert max(each.flow_a.max() for each in samples) <= limits.get("current_max_a", np.inf)
    assert max(each.flow_kw.sum() for each in samples) <= limits.get("export_max_kw", np.inf)
