import os
import signal
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from edge_ctrl.commission.rig import orthogonal_signs
from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.tables.sensitivity import read_sensitivity
from simulators.plant.setup import GridEvent
from simulators.plant.simulation import Plant
from tests.commission.lab import field_plant, relative_error, under_sun, watch, with_inverters


def probe(lab, *arguments):
    return lab.run("identify", lab.site, "--probe", "--yes", "--out", lab.folder / "found.csv", *arguments)


def found(lab):
    setup = lab.bench.plant.setup
    names = [each.name for each in setup.inverters], [each.name for each in setup.meters]
    return read_sensitivity(lab.folder / "found.csv", *names)


def test_the_moves_are_orthogonal_and_balanced():
    signs = np.array(list(islice(orthogonal_signs(50, 64), 64)))
    assert (signs.T @ signs == 64 * np.eye(50)).all()
    assert not signs.sum(axis=0).any()


@pytest.mark.parametrize("level", ["mv", "lv"])
def test_a_feeder_over_its_limit_is_probed_inside_the_band(lab, level):
    sun = np.random.default_rng(1).uniform(0.85, 1, 40)
    plant = under_sun(field_plant(4, meters=1, level=level), np.arange(40) * 60, sun)
    lab.start(plant)
    highest_pu = watch(lab, lambda: plant.true.v_pu.max())
    true = watch(lab, plant.sensitivity, every_s=300)
    result = probe(lab, "--duration", 900)
    assert result.exit_code == 0, result.stderr
    assert highest_pu[0] > 1.08
    assert max(highest_pu) < highest_pu[0] + 0.005
    assert max(highest_pu[200:]) < 1.05
    assert lab.is_released
    error = found(lab).matrix - true[1]
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(true[1])
    assert np.mean(np.linalg.norm(error, axis=0) <= found(lab).uncertainty) >= 0.75


def test_unicorn56_is_found_within_15_pct_in_400_response_times(lab, shared_dir):
    setup = load_scenario(shared_dir / "unicorn56/day.toml").setup
    plant = Plant(replace(setup, events=()))
    plant.advance(4 * 3600)
    true = plant.sensitivity()
    lab.start(plant, site={"control": {"period_s": 2.5}})
    result = probe(lab)
    assert result.exit_code == 0, result.stderr
    assert lab.loop.time() <= 400 * 5
    assert relative_error(found(lab).matrix, true) < 0.15


def test_inverters_without_q_are_probed_by_p(lab):
    plant = with_inverters(field_plant(), q_max_kvar=0)
    lab.start(plant)
    assert probe(lab, "--duration", 700).exit_code == 0
    assert lab.loop.time() <= 700
    assert relative_error(found(lab).matrix[:, :3], plant.sensitivity()[:, :3]) < 0.15


def test_a_shadow_inverter_is_left_alone_and_still_gets_columns(lab):
    bench = lab.start(site={"by_name": {"pv02": {"mode": "shadow"}}})
    assert "The columns of pv02 are inferred" in probe(lab, "--duration", 500).stdout
    assert bench["pv02"].counts.writes == 0
    errors = np.linalg.norm(found(lab).matrix - bench.plant.sensitivity(), axis=0)
    assert (errors[[1, 4]] < found(lab).uncertainty[[1, 4]]).all()


def test_ramp_limits_hold(lab):
    bench = lab.start(site={"each_inverter": {"q_ramp_kvar_per_s": 5}})
    q_kvar = watch(lab, lambda: bench["pv01"].in_force.q_kvar)
    lab.loop.call_later(100.5, os.kill, os.getpid(), signal.SIGTERM)
    probe(lab)
    steps = np.abs(np.diff([q for q in q_kvar if q is not None]))
    assert 3 < steps.max() < 11


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        (lambda lab: lab.bench.plant.apply(GridEvent(source_v_pu=1.08)), "beyond its limit"),
        (lambda lab: lab.bench.plant.apply(GridEvent(source_v_pu=0.91)), "beyond its limit"),
        (
            lambda lab: [lab.bench.start_fault(name, "night") for name in ("pv01", "pv02")],
            "pv01, pv02 no longer",
        ),
        (lambda lab: os.kill(os.getpid(), signal.SIGINT), "Interrupted"),
        (lambda lab: os.kill(os.getpid(), signal.SIGTERM), "Interrupted"),
    ],
)
def test_a_stopped_probe_releases_and_leaves_the_old_file(lab, trouble, message):
    lab.start(field_plant(v_peak_pu=1.03))
    (lab.folder / "found.csv").write_text("old")
    lab.loop.call_later(60, trouble, lab)
    result = probe(lab)
    assert result.exit_code == 1
    assert message in result.stderr
    assert lab.writes
    assert lab.is_released
    assert (lab.folder / "found.csv").read_text() == "old"


def test_q_counted_backwards_gives_no_model(lab):
    lab.start(field_plant(v_peak_pu=1.03))
    lab.fault("pv02", "reversed_q")
    lab.fault("pv02", "misread_q")
    result = probe(lab, "--duration", 500)
    assert result.exit_code == 1
    assert "the voltage fell when pv02.q rose" in result.stderr


def test_a_deaf_inverter_is_named(lab):
    lab.start(field_plant(v_peak_pu=1.03))
    lab.fault("pv01", "ignored_writes")
    assert "pv01.p, pv01.q did not follow" in probe(lab, "--duration", 500).output


def test_a_probe_needs_sun(lab):
    lab.start(under_sun(field_plant(), [0], [0.002]))
    result = probe(lab)
    assert (result.exit_code, lab.writes) == (1, 0)
    assert "when the sun is up" in result.stderr


def test_an_output_that_cannot_be_written_is_refused_before_any_move(lab):
    lab.start()
    for out in (lab.site, lab.site / "found.csv", lab.folder):
        assert lab.run("identify", lab.site, "--probe", "--yes", "--out", out).exit_code == 2
    assert lab.writes == 0


def test_a_meter_whose_power_stands_still_is_not_said_to_lack_readings(lab):
    lab.start(field_plant(meters=1, v_peak_pu=1.03))
    lab.site.write_text(lab.site.read_text().replace("connection_point = false\n", ""))
    output = probe(lab, "--duration", 500).output
    assert "too few readings" not in output
    assert "never changed" in output
