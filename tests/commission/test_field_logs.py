"""`identify --log` on logs that other programs wrote."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from edge_ctrl.tables.sensitivity import read_sensitivity
from tests.support.programs import in_process

NAMES = ("Süd", "b")
NOMINAL_V = np.array([230, 120])
TRUE = np.array([[2.0, 2.0, 1.0, 1.0], [2.0, 4.0, 1.0, 2.0]])
POLLS = 300
START = datetime(2024, 6, 1, 10, tzinfo=UTC)


@pytest.fixture
def identify(tmp_path):
    """Gives the command's result, and the sensitivity if one was written."""

    def identify(log, *options, keys="", names=NAMES):
        entry = '[[inverter]]\nname = "{}"\nurl = "tcp://192.0.2.{}:502"\nv_nominal_v = {}\n{}\n'
        site, out = tmp_path / "site.toml", tmp_path / "found.csv"
        site.write_text(
            "".join(entry.format(names[at], at + 1, NOMINAL_V[at], keys) for at in range(2)), "utf-8"
        )
        (tmp_path / "log.csv").write_text(log, "utf-8")
        out.unlink(missing_ok=True)
        result = in_process("identify", site, "--log", tmp_path / "log.csv", "--out", out, *options)
        return result, read_sensitivity(out, names).matrix if out.exists() else None

    return identify


def recorded(*, volts=False, watts=False):
    """Columns of both voltages, both P and both Q. Each power stands still in half of the polls."""
    random = np.random.default_rng(1)
    powers = random.uniform([1, 1, -2, -2], [5, 5, 2, 2], (POLLS, 4)).round(3)
    for poll in range(1, POLLS):
        powers[poll] = np.where(random.random(4) < 0.5, powers[poll - 1], powers[poll])
    v_pu = 1 + powers @ TRUE.T / 1000 + random.normal(0, 1e-4, (POLLS, 2))
    return np.hstack([v_pu * (NOMINAL_V if volts else 1), powers * (1000 if watts else 1)]).astype(object)


def headings(*endings, names=NAMES):
    return [ending.format(name) for ending in endings for name in names]


OURS = headings("{}.v_pu", "{}.p_kw", "{}.q_kvar")
ENTITIES = headings("sensor.{}_voltage", "sensor.{}_power", "sensor.{}_reactive_power", names=("sud", "b"))


def wide(columns, values):
    rows = ([START + timedelta(seconds=10 * poll), *row] for poll, row in enumerate(values))
    return "".join(",".join(map(str, row)) + "\n" for row in [["Time", *columns], *rows])


def history(entities, values, apart_s=0.02):
    """As Home Assistant exports it: one entity after another, and only the changes."""
    random = np.random.default_rng(2)
    polls_s = 10 * np.arange(POLLS) + random.uniform(-0.4, 0.4, POLLS)
    lines = ["entity_id,state,last_changed", "sun.sun,above_horizon,2024-06-01T04:00:00.000Z"]
    for at, entity in enumerate(entities):
        for poll, value in enumerate(values[:, at]):
            if not poll or value != values[poll - 1, at]:
                moment = START + timedelta(seconds=polls_s[poll] + at * apart_s)
                lines.append(f"{entity},{value},{moment.isoformat(timespec='milliseconds')[:-6]}Z")
    return "\n".join(lines)


def assert_true(result, found):
    assert result.exit_code == 0, result.stderr
    np.testing.assert_allclose(found, TRUE, atol=0.05)


@pytest.mark.parametrize("word", ["unavailable", "Unknown", "undefined"])
@pytest.mark.parametrize("form", [wide, history])
def test_a_word_for_no_value_costs_only_its_row(identify, form, word):
    values = recorded()
    values[7, 0] = values[50, 3] = values[90, 5] = word
    result, found = identify(form(OURS, values))
    assert_true(result, found)
    assert "from 297 of the 300 rows" in result.stdout


def test_the_reference_log_with_such_words_is_read_as_with_empty_cells(identify, shared_dir):
    log = emptied = (shared_dir / "cases" / "missing_word_a.csv").read_text()
    for word in ("unavailable", "unknown", "undefined"):
        emptied = emptied.replace(word, "")
    result, found = identify(log, names=("a", "b"))
    assert result.exit_code == 0
    np.testing.assert_equal(found, identify(emptied, names=("a", "b"))[1])


@pytest.mark.parametrize("voltage", ["{}.v_pu", "{}.v_v", "{}.v", "{} Voltage (V)", "{}_voltage"])
@pytest.mark.parametrize("form", [wide, history])
def test_volts_are_divided_by_each_device_s_nominal_voltage(identify, form, voltage):
    values = recorded(volts=True)
    values[:20, 0] = 1.5
    result, found = identify(form(headings(voltage, "{}.p_kw", "{}.q_kvar"), values))
    assert_true(result, found)
    assert ("these are in volts" in result.stdout) == (voltage not in ("{}.v_v", "{} Voltage (V)"))


def test_megawatts_are_read_where_the_heading_says_so(identify):
    values = recorded() / [1, 1, 1000, 1000, 1000, 1000]
    assert_true(*identify(wide(headings("{}.v_pu", "{}.p_mw", "{}.q_mvar"), values), keys="rated_kw = 5"))


@pytest.mark.parametrize(
    "endings", [("p_mw", "reactive_power"), ("power", "q_mvar")], ids=["beside a P", "beside a Q"]
)
def test_a_power_without_a_unit_is_not_taken_for_kilo_beside_mega(identify, endings):
    columns = headings("{}.v_pu", *(f"{{}}.{ending}" for ending in endings))
    result, _ = identify(wide(columns, recorded() / [1, 1, 1000, 1000, 1000, 1000]), keys="rated_kw = 5")
    assert result.exit_code == 2
    assert "--column Süd.q_mvar=" in result.stderr or "--column Süd.p_mw=" in result.stderr


def test_watts_are_read_where_the_heading_says_so(identify):
    assert_true(*identify(wide(headings("{}.v_pu", "{}.p_w", "{}.q_var"), recorded(watts=True))))


@pytest.mark.parametrize("watts", [False, True])
def test_the_rating_shows_the_unit_of_an_entity_s_power(identify, watts):
    log = history(ENTITIES, recorded(volts=True, watts=watts))
    result, found = identify(log, keys="rated_kw = 6")
    assert_true(result, found)
    assert f"these are in {'W or var' if watts else 'kW or kvar'}" in result.stdout
    result, _ = identify(log)
    assert result.exit_code == 2
    assert "Give --column Süd.p_w=sensor.sud_power or --column Süd.p_kw=" in result.stderr


@pytest.mark.parametrize("form", [wide, history])
def test_any_name_can_be_given(identify, form):
    theirs = [f"sensor.channel_{number}" for number in range(6)]
    log = form(theirs, recorded(volts=True, watts=True))
    result, _ = identify(log)
    assert (result.exit_code, "give --column Süd.v_pu=" in result.stderr) == (2, True)
    pairs = zip(headings("{}.v_v", "{}.p_w", "{}.q_var"), theirs, strict=True)
    assert_true(*identify(log, *(f"--column={ours}={heading}" for ours, heading in pairs)))
    assert 'Did you mean "b.p_w"' in identify(log, "--column=b.pw=sensor.channel_1")[0].stderr
    assert 'the log has no "sensor.x"' in identify(log, "--column=b.p_w=sensor.x")[0].stderr


def test_a_history_without_q_gives_p_and_says_so(identify):
    values = recorded()
    values[:, :2] -= values[:, 4:] @ TRUE[:, 2:].T / 1000
    result, found = identify(history(OURS[:4], values))
    np.testing.assert_allclose(found[:, :2], TRUE[:, :2], atol=0.05)
    assert "no Q for Süd" in result.stdout


def test_values_recorded_far_apart_get_a_warning(identify):
    assert "s apart, in polls of" in identify(history(OURS, recorded(), apart_s=1.2))[0].output


@pytest.mark.parametrize("form", [wide, history])
@pytest.mark.parametrize(
    ("rows", "value", "message"),
    [
        (slice(None), 400.0, 'it reads about 400, but v_nominal_v of "Süd" is 230'),
        (9, 2310.0, "2310 is not a voltage near 230 V"),
        (slice(100, None), 1.01, "is not a voltage in p.u."),
        (9, "oops", '"oops" is not a number'),
    ],
)
def test_a_voltage_that_fits_no_unit_is_refused(identify, form, rows, value, message):
    values = recorded(volts=True)
    values[rows, 0] = value + np.arange(POLLS)[rows] * 1e-9 if isinstance(value, float) else value
    result, _ = identify(form(OURS, values))
    assert (result.exit_code, message in result.stderr) == (2, True), result.output
