"""Logs from which `identify` must not make a model."""

import numpy as np
import pytest

from edge_ctrl.config.toml.writer import toml_text
from tests.support.programs import in_process

TRUE = np.array([[3, 3, 1.5, 1.5], [3, 6, 1.5, 3]])
HEADER = "time_s,a.v_pu,b.v_pu,a.p_kw,b.p_kw,a.q_kvar,b.q_kvar"


@pytest.fixture
def identify(tmp_path):
    """From a good log of two dithered inverters of 10 kW, once `spoil` has changed one column."""

    def identify(column, spoil):
        random = np.random.default_rng(1)
        inputs_kw = random.normal([6, 6, 0, 0], 0.6, (1500, 4))
        v_pu = random.normal(1 + inputs_kw @ TRUE.T / 1e3, 0.0003)
        log, at = np.column_stack([5 * np.arange(1500), v_pu, inputs_kw]), HEADER.split(",").index(column)
        log[:, at] = spoil(log[:, at])
        np.savetxt(tmp_path / "log.csv", log, "%.6f", ",", header=HEADER, comments="")
        keys = {"url": "tcp://192.0.2.1", "v_nominal_v": 230, "rated_kw": 10}
        inverters = [{"name": name, "unit": unit, **keys} for unit, name in enumerate("ab", start=1)]
        (site := tmp_path / "site.toml").write_text(toml_text({"inverter": inverters}))
        return in_process("identify", site, "--log", tmp_path / "log.csv", "--out", tmp_path / "out.csv")

    return identify


def test_a_voltage_that_never_changed_supports_no_model(identify):
    result = identify("b.v_pu", lambda _: 1.02)
    assert (result.exit_code, "voltage of b never changed" in result.stderr) == (1, True)


def test_watts_under_a_heading_in_kw_are_refused(identify):
    result = identify("a.p_kw", lambda kw: 1000 * kw)
    assert (result.exit_code, "a.p_kw" in result.stderr) == (2, True)
