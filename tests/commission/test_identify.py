"""`identify --log` and `--grid`."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from edge_ctrl.commission.estimate import estimate
from edge_ctrl.commission.moments import MomentSums
from edge_ctrl.lab.linearise import centre_and_radius
from edge_ctrl.saving import write_output
from edge_ctrl.tables.log.reading import log_lines
from edge_ctrl.tables.sensitivity import read_sensitivity
from simulators.network.synthetic_feeders import radial_feeder
from simulators.plant.simulation import Plant
from tests.commission.lab import relative_error, under_sun
from tests.support.programs import in_process
from tests.support.small_street import CASE, INVERTERS

UNICORN_NAMES = [f"pv{number:02}" for number in range(1, 26)]


@pytest.fixture
def identify(tmp_path):
    """Gives the command's result, and the sensitivity if one was written."""

    def identify(names, *arguments):
        site, out = tmp_path / "site.toml", tmp_path / "found.csv"
        entry = '[[inverter]]\nname = "{}"\nurl = "tcp://192.0.2.{}:502"\nv_nominal_v = 230\n'
        site.write_text("".join(entry.format(name, at + 1) for at, name in enumerate(names)))
        command = ["identify", site, "--out", out, *arguments]
        result = in_process(*command)
        assert out.exists() == (result.exit_code == 0)
        return result, read_sensitivity(out, names) if out.exists() else None

    return identify


@pytest.fixture
def from_log(tmp_path, identify):
    """Records a cloudy morning, a row a minute, with P and Q dithered by shares of the rating."""

    def from_log(*, p=0.05, q=0.05, rows=400, curves=False, spoil=lambda rows: rows, **feeder):
        random = np.random.default_rng(0)
        setup = replace(radial_feeder(**{"count": 8, "v_peak_pu": 1.08, **feeder}), voltage_noise_pu=0.0005)
        plant = under_sun(Plant(setup), np.arange(50) * 600, random.uniform(0.5, 0.9, 50))
        names, rated_kw = zip(*[(each.name, each.rated_kw) for each in setup.inverters], strict=True)
        recorded = []
        for _ in range(rows):
            p_dither, q_dither = random.uniform(-1, 1, (2, len(names))) * rated_kw
            plant.p_limit_kw[:] = plant.true.p_available_kw + p * (p_dither - rated_kw) if p else math.nan
            plant.q_set_kvar[:] = q * q_dither
            if curves:
                plant.q_set_kvar += np.clip(1.0 - plant.true.v_pu, -0.1, 0.1) * 3 * rated_kw
            plant.advance(60)
            recorded.append(plant.measured[:4])
        write_output(tmp_path / "log.csv", log_lines(names, (), spoil(recorded)))
        return *identify(names, "--log", tmp_path / "log.csv"), plant.sensitivity()

    return from_log


@pytest.mark.parametrize(("level", "count"), [("mv", 1), ("mv", 20), ("lv", 15)])
def test_a_well_excited_log_is_within_15_pct(from_log, level, count):
    _, found, true = from_log(level=level, count=count)
    assert relative_error(found.matrix, true) < 0.15
    assert np.mean(np.linalg.norm(found.matrix - true, axis=0) < found.uncertainty) >= 0.9


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: rows[::-1],
        lambda rows: [row for row in rows for _ in range(3)],
        lambda rows: [(t, v * (t % 420 != 0), p, q) for t, v, p, q in rows],
        lambda rows: [(t + 50000, v + 0.03, p, q) if t > 9000 else (t, v, p, q) for t, v, p, q in rows],
        lambda rows: [(t, v + 0.02 * math.sin(t / 2000), p, q) for t, v, p, q in rows],
        lambda rows: [(t, v + 0.0125 * (t // 5000 % 2), p, q) for t, v, p, q in rows],
    ],
    ids=["newest-first", "repeated-rows", "drop-outs", "overnight-gap", "drifting-source", "tap-changes"],
)
def test_a_log_s_usual_flaws_do_no_harm(from_log, spoil):
    _, found, true = from_log(spoil=spoil)
    assert relative_error(found.matrix, true) < 0.15


def test_dither_on_top_of_a_curve_is_used_with_a_warning(from_log):
    result, found, true = from_log(curves=True)
    assert "may have been following the voltage" in result.stdout
    assert np.linalg.norm(found.matrix - true) < np.linalg.norm(found.uncertainty)


def test_a_log_without_q_still_gives_p(from_log):
    result, found, true = from_log(q=0, spoil=lambda rows: [(t, v, p, q * math.nan) for t, v, p, q in rows])
    assert relative_error(found.matrix[:, :8], true[:, :8]) < 0.15
    assert "no Q for pv01" in result.stdout


@pytest.mark.parametrize(
    ("recording", "message"),
    [
        ({"p": 0, "q": 0}, "too little movement: pv01.q"),
        ({"q": 0}, "too little movement: pv01.q"),
        ({"p": 0.0005, "q": 0.0005}, "too little independent movement"),
        ({"rows": 20}, "it has 20 usable rows"),
        ({"p": 0, "q": 0, "curves": True}, "following the voltage"),
        ({"spoil": lambda rows: [(t, v, -p, q) for t, v, p, q in rows]}, "reverses the sign"),
        (
            {"spoil": lambda rows: [(t, v * (np.arange(8) != 2), p, q) for t, v, p, q in rows]},
            "those of pv03.",
        ),
        ({"spoil": lambda rows: [(t, v * 0 + 1, p, q) for t, v, p, q in rows]}, "cannot support"),
    ],
)
def test_a_log_that_cannot_support_a_model_is_refused(from_log, recording, message):
    result, _, _ = from_log(**recording)
    assert result.exit_code == 1
    assert message in result.stderr
    assert "--probe" in result.stderr


def test_good_data_overrule_the_physics_of_a_balanced_feeder():
    """Two single-phase inverters on different phases."""
    random = np.random.default_rng(0)
    true = np.array([[1.0, -0.3, 0.5, 0.2], [0.1, 1.2, -0.25, 0.6]])
    inputs = random.normal(0, 0.002, (500, 4))
    sums = MomentSums(2, 4)
    sums.add(np.hstack([inputs @ true.T + random.normal(0, 0.0005, (500, 2)), inputs]))
    assert estimate(sums.moments()).matrix == pytest.approx(true, abs=0.04)


def test_instruments_keep_unmetered_solar_out_of_the_model():
    random = np.random.default_rng(0)
    planned, sun = random.choice([-0.01, 0.01], (6000, 2)), random.normal(0, 0.01, (6000, 1))
    inputs = planned + sun * [1, 0]
    sums = MomentSums(1, 2, 2)
    sums.add(np.hstack([inputs @ [[0.1], [0.2]] + 0.1 * sun, inputs, planned]))
    assert estimate(sums.moments()).matrix[0] == pytest.approx([0.1, 0.2], abs=0.01)


def test_the_unicorn56_history_gives_a_usable_model(identify, shared_dir):
    folder = shared_dir / "unicorn56"
    _, found = identify(UNICORN_NAMES, "--log", folder / "history.csv")
    true = read_sensitivity(folder / "sensitivity.csv", UNICORN_NAMES).matrix
    assert relative_error(found.matrix, true) < 0.33
    assert np.linalg.norm(found.matrix - true) < np.linalg.norm(found.uncertainty)
    assert found.matrix.min() >= 0


def test_switching_states_give_their_centre_and_radius(identify, shared_dir):
    folder = shared_dir / "unicorn56"
    before = read_sensitivity(folder / "sensitivity.csv", UNICORN_NAMES).matrix
    _, after = identify(UNICORN_NAMES, "--grid", folder / "paper.toml")
    result, both = identify(UNICORN_NAMES, "--grid", folder / "day.toml", "--json")
    assert json.loads(result.stdout)["basis"] == "2 switching states of day.toml"
    assert both.matrix == pytest.approx((before + after.matrix) / 2, rel=1e-3)
    assert both.uncertainty == pytest.approx(np.linalg.norm(before - after.matrix, axis=0) / 2, rel=1e-3)


def test_a_site_is_matched_to_its_scenario_by_name(identify, shared_dir):
    scenario = shared_dir / "unicorn56/paper.toml"
    result, _ = identify(["pv7"], "--grid", scenario)
    assert (result.exit_code, 'has no inverter "pv7"' in result.stderr) == (2, True)
    _, whole = identify(UNICORN_NAMES, "--grid", scenario)
    _, part = identify(["PV09", "pv02"], "--grid", scenario)
    assert (part.matrix == whole.matrix[np.ix_([8, 1], [8, 1, 33, 26])]).all()


def test_a_site_that_learns_is_told_that_naming_the_file_ends_that(identify):
    scenario = Path(__file__).parents[2] / "examples/village-400v/scenario.toml"
    result, _ = identify(["main_1", "school"], "--grid", scenario)
    assert "stops learning, unless you also set learn = true" in result.stdout
    assert result.stdout.endswith('sensitivity = "found.csv"\n')


def test_the_notes_on_a_feeder_are_warnings_on_its_model(identify, tmp_path):
    (tmp_path / "feeder.m").write_text(CASE + "mpc.gen = [mpc.gen; 9 0.02 0 1 -1 1 1 1 1 0];")
    (tmp_path / "inverters.csv").write_text(INVERTERS)
    (tmp_path / "street.toml").write_text('feeder = "feeder.m"\ninverters = "inverters.csv"')
    result, _ = identify(["near", "far"], "--grid", tmp_path / "street.toml", "--json")
    [warning] = json.loads(result.stdout)["warnings"]
    assert "generators other than the source are ignored" in warning


def test_the_centre_is_that_of_the_smallest_ball_not_the_mean():
    centre, radius = centre_and_radius(np.array([0, 1, 1, math.nan, 10.0]).reshape(-1, 1, 1))
    assert (centre.item(), radius.item()) == pytest.approx((5, 5), rel=0.01)
