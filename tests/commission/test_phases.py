"""`identify` on a street whose roofs are mostly on one phase, behind a meter with a limit."""

import numpy as np
import pytest

from edge_ctrl.config.toml.writer import toml_text
from edge_ctrl.tables.sensitivity import read_sensitivity
from tests.commission.lab import relative_error
from tests.support.bench import street_plant
from tests.support.programs import in_process

NAMES = [f"pv{number:02}" for number in range(1, 7)]


def probed(lab):
    out = lab.folder / "sensitivity.csv"
    result = lab.run("identify", lab.site, "--probe", "--yes", "--duration", 900, "--out", out)
    assert result.exit_code == 0, result.stderr
    return read_sensitivity(out, NAMES, ["head"], "allowed"), result.stdout


def test_a_probe_finds_signed_rows_for_each_phase_and_for_the_meter(lab):
    true = lab.start(street_plant(limits={"export_max_kw": 20})).sensitivity()
    found, _ = probed(lab)
    assert set(found.rows) == set(true.rows)
    matrix = found.matrix[[found.rows.index(row) for row in true.rows]]
    is_voltage = np.array([row.is_voltage for row in true.rows])
    assert relative_error(matrix[is_voltage], true.matrix[is_voltage]) < 0.2
    assert relative_error(matrix[~is_voltage], true.matrix[~is_voltage]) < 0.1
    is_negative = is_voltage[:, None] & (true.matrix < -0.2 * true.matrix[is_voltage].max())
    assert is_negative.any()
    assert (matrix[is_negative] < 0).all()


def test_an_unreachable_inverter_is_left_out_and_a_backwards_meter_is_named(lab):
    bench = lab.start(street_plant(limits={"export_max_kw": 20}))
    lab.fault("pv02", "disconnect")
    lab.fault("pv03", "zero_readings", after_s=100)
    lab.fault("head", "reversed_meter")
    found, said = probed(lab)
    assert found.inverter_names == ("pv01", "pv04", "pv05", "pv06")
    assert "The file leaves out pv02, pv03" in said
    assert "head counts power the other way round" in said
    assert bench["pv02"].counts.writes == 0
    assert lab.run("check", lab.site).exit_code == 0


def test_a_grid_model_gives_each_phase_and_the_flows_under_the_sites_names(tmp_path, shared_dir):
    def entry(name, unit):
        return {"name": name, "url": "tcp://192.0.2.1", "unit": unit, "v_nominal_v": 230}

    scenario = shared_dir / "street/band.toml"
    name = (shared_dir / "street/inverters.csv").read_text().splitlines()[1].split(",")[0].upper()
    site, out = tmp_path / "site.toml", tmp_path / "found.csv"
    site.write_text(toml_text({"inverter": [entry(name, 1)], "meter": [entry("Head", 2)]}))
    assert in_process("identify", site, "--grid", scenario, "--out", out).exit_code == 0
    found = read_sensitivity(out, [name], ["Head"])
    by_p = {row.label: slopes[0] for row, slopes in zip(found.rows, found.matrix, strict=True)}
    assert by_p[f"{name}.a"] > 0
    assert by_p["Head.p"] == pytest.approx(1, abs=0.1)
    assert sorted(by_p[f"Head.{phase}.p"] for phase in "abc") == pytest.approx([0, 0, 1], abs=0.1)
