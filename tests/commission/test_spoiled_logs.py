"""Logs from which `identify` must not make a model, or not without a warning."""

import numpy as np
import pytest

from edge_ctrl.commission.verify.result import Result, save_record
from edge_ctrl.config.site import load_site
from edge_ctrl.config.toml.writer import toml_text
from edge_ctrl.tables.sensitivity import read_sensitivity
from tests.support.programs import in_process

TRUE = np.array([[3, 3, 1.5, 1.5], [3, 6, 1.5, 3]])
HEADER = "time_s,a.v_pu,b.v_pu,a.p_kw,b.p_kw,a.q_kvar,b.q_kvar"


@pytest.fixture
def identify(tmp_path):
    """From a good log of two dithered inverters of 10 kW, once `spoil` has changed some columns.

    `really` changes the powers before the voltages follow them.
    """

    def identify(column, spoil, rating="given", really=lambda kw: kw):
        random = np.random.default_rng(1)
        inputs_kw = really(random.normal([6, 6, 0, 0], 0.6, (1500, 4)))
        v_pu = random.normal(1 + inputs_kw @ TRUE.T / 1e3, 0.0003)
        log = np.column_stack([5 * np.arange(1500), v_pu, inputs_kw])
        at = [at for at, name in enumerate(HEADER.split(",")) if name.endswith(column)]
        log[:, at] = spoil(log[:, at])
        np.savetxt(tmp_path / "log.csv", log, "%.9f", ",", header=HEADER, comments="")
        keys = {"url": "tcp://192.0.2.1", "v_nominal_v": 230} | (
            {"rated_kw": 10} if rating == "given" else {}
        )
        inverters = [{"name": name, "unit": unit, **keys} for unit, name in enumerate("ab", start=1)]
        (site := tmp_path / "site.toml").write_text(toml_text({"state_dir": ".", "inverter": inverters}))
        if rating == "verified":
            loaded = load_site(site)
            save_record(loaded, [Result(each.name, each.address(), rated_kw=10) for each in loaded.inverters])
        return in_process("identify", site, "--log", tmp_path / "log.csv", "--out", tmp_path / "out.csv")

    return identify


def test_a_voltage_that_never_changed_supports_no_model(identify):
    result = identify("b.v_pu", lambda _: 1.02)
    assert (result.exit_code, "voltage of b never changed" in result.stderr) == (1, True)


@pytest.mark.parametrize("rating", ["given", "verified"])
def test_watts_under_a_heading_in_kw_are_refused(identify, rating):
    result = identify("a.p_kw", lambda kw: 1000 * kw, rating)
    assert (result.exit_code, "a.p_kw" in result.stderr) == (2, True)


def with_codes(kw):
    return np.where(np.arange(len(kw))[:, None] % 200 == 7, 65.535, kw)


def test_a_code_for_no_value_is_not_taken_for_a_power(identify, tmp_path):
    result = identify("b.p_kw", with_codes)
    assert "taken as missing (8 of them, in b.p_kw)" in result.stdout
    assert read_sensitivity(tmp_path / "out.csv", ("a", "b")).matrix == pytest.approx(TRUE, rel=0.03)


@pytest.mark.parametrize(
    ("column", "spoil", "is_doubted"),
    [
        ("b.p_kw", lambda kw: kw, False),
        ("b.p_kw", with_codes, True),
        ("b.p_kw", lambda kw: np.roll(kw, 1), True),
        ("b.v_pu", lambda pu: np.roll(pu, 1), True),
    ],
    ids=["good", "codes", "late-power", "late-voltage"],
)
def test_a_model_that_no_feeder_could_have_is_doubted(identify, column, spoil, is_doubted):
    result = identify(column, spoil, rating=None)
    assert (result.exit_code, "No feeder would respond" in result.stdout) == (0, is_doubted)


def test_var_under_a_heading_in_kvar_is_doubted_without_any_rating(identify):
    result = identify("q_kvar", lambda kvar: 1000 * kvar, rating=None)
    assert "the unit of one of them is probably wrong" in result.stdout


POWERS = ("p_kw", "q_kvar")


@pytest.mark.parametrize("rating", ["given", None])
def test_megawatts_under_headings_in_kw_are_refused(identify, rating):
    result = identify(POWERS, lambda kw: kw / 1000, rating)
    assert (result.exit_code, "If the log is in MW" in result.stderr) == (1, True)


def test_megawatts_in_one_inverters_columns_are_named(identify):
    result = identify(("b.p_kw", "b.q_kvar"), lambda kw: kw / 1000)
    assert "The P of b never exceeds 0.00" in result.output


def test_watts_throughout_are_doubted_without_any_rating(identify):
    assert "size is implausible" in identify(POWERS, lambda kw: 1000 * kw, rating=None).stdout


@pytest.mark.parametrize(("q_kvar", "exit_code"), [(0, 1), (-3, 1), (3, 0)])
def test_p_and_q_swapped_throughout_are_refused_or_doubted(identify, q_kvar, exit_code):
    def really(kw):
        return kw + np.array([0, 0, q_kvar, q_kvar])

    assert "look swapped" not in identify(POWERS, lambda kw: kw, really=really).output
    result = identify(POWERS, lambda kw: np.roll(kw, 2, axis=1), really=really)
    assert (result.exit_code, "P and Q of a, b look swapped" in result.output) == (exit_code, True)


def zero_for(rows):
    return lambda kw: np.where(np.arange(len(kw))[:, None] % 150 < rows, 0, kw)


@pytest.mark.parametrize("rows", [1, 20])
@pytest.mark.parametrize("columns", ["b.p_kw", POWERS])
def test_stray_zeros_are_named_and_do_not_shrink_the_model(identify, tmp_path, columns, rows):
    result = identify(columns, zero_for(rows))
    assert "b.p fell to exactly 0 at times, and the voltage did not follow" in result.stdout
    assert read_sensitivity(tmp_path / "out.csv", ("a", "b")).matrix == pytest.approx(TRUE, rel=0.05)


def test_zeros_that_the_voltage_follows_are_evidence(identify, tmp_path):
    result = identify(POWERS, lambda kw: kw, really=zero_for(1))
    assert (result.exit_code, "exactly 0" in result.output) == (0, False)
    assert read_sensitivity(tmp_path / "out.csv", ("a", "b")).matrix == pytest.approx(TRUE, rel=0.05)
