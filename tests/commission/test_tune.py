import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.tables.sensitivity import write_sensitivity
from tests.commission.lab import FIELD_TIMING, field_plant
from tests.control.loop import Loop

REFERENCE = {"objective": "reference", "method": "standard", "voltage_weight": 100.0}


@pytest.fixture
def site(lab):
    lab.start()

    def site(uncertainty=None, **control):
        model = lab.bench.sensitivity()
        if uncertainty is not None:
            model = replace(model, uncertainty=uncertainty * np.linalg.norm(model.matrix, axis=0))
        write_sensitivity(lab.folder / "sensitivity.csv", model)
        lab.write_site(control)
        return lab.site

    return site


@pytest.mark.parametrize("uncertainty", [None, 0.1])
@pytest.mark.parametrize("method", ["standard", "ridge", "lasso"])
def test_the_printed_lines_make_a_valid_site(lab, site, method, uncertainty):
    path = site(uncertainty, method=method, step_size=5.0, regularizer=1.0)
    result = lab.run("tune", path)
    assert "the loop is stable, with a margin of" in result.stdout
    assert "remove step_size and regularizer" in result.stdout
    lines = tomllib.loads(result.stdout)
    assert any(key.startswith("uncertainty") for key in lines) == (method != "standard")
    assert load_site(site(uncertainty, method=method, **lines)).control.gain == 1
    assert all(inverter.counts.writes == 0 for inverter in lab.bench.inverters)


def test_more_uncertainty_means_more_regulariser_and_less_margin(lab, site):
    sure, unsure = (lab.json("tune", site(share, objective="reference")) for share in (0.05, 0.5))
    assert unsure["regularizer"]["q"] > 3 * sure["regularizer"]["q"]
    assert unsure["gain_margin"]["perturbed"] < sure["gain_margin"]["perturbed"]
    wild = lab.json("tune", site(3.0))
    assert not wild["stable"]["perturbed"]
    assert "the wrong way" in lab.run("tune", lab.site).stdout


def test_the_response_time_is_the_one_that_verify_measured(lab, site):
    path = site(0.1)
    untested = lab.json("tune", path)
    lab.fault("pv02", "slow_commands", delay_s=10)
    lab.run("verify", path, "--yes", "--only", "pv02")
    tuned = lab.json("tune", path)
    assert 14 <= tuned["control"]["response_time_s"] <= 16
    assert tuned["correction_per_step"] < untested["correction_per_step"] / 2


def test_a_damaged_record_counts_as_none(lab, site):
    (lab.folder / "state").mkdir()
    (lab.folder / "state/verify.json").write_text(json.dumps({"version": 1, "inverters": [{}]}))
    assert lab.json("tune", site())["control"]["response_time_s"] == 5


@pytest.mark.parametrize(("step_size", "rings"), [(0.01, False), (0.3, True)])
def test_check_warns_of_the_gains_that_do_ring(lab, site, step_size, rings):
    warnings = lab.json("check", site(step_size=step_size, **REFERENCE))["warnings"]
    assert any("unstable" in warning for warning in warnings) == rings
    plant = field_plant(voltage_noise_pu=0.0, measurement_delay_s=2.0, response_time_constant_s=1.1)
    loop = Loop(plant.setup, reports_available=True, step_size=step_size, **REFERENCE, **FIELD_TIMING)
    assert (np.ptp(loop.run(200)[-30:]) > 0.002) == rings
