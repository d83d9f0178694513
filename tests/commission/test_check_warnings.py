"""What `check` makes of limits at a meter, and of a sensitivity that is missing, partial or implausible."""

import json

import pytest

from edge_ctrl.config.toml.writer import toml_text
from tests.support.programs import in_process

FAIL_SAFE = {"fallback": "fixed", "fallback_p_pct": 50, "revert_after_s": 10, "stale_after_s": 5}
HEADER = "voltage,a.p,a.q,b.p,b.q\n"


def voltages(size=5.0):
    return HEADER + "".join(f"{name}{f',{size}' * 4}\n" for name in ("a", "b", "head"))


@pytest.fixture
def check(tmp_path):
    """Two inverters of 10 kW behind a meter. Gives the command's result."""

    def entry(name, unit, keys):
        return {"name": name, "url": "tcp://192.0.2.1", "unit": unit, "v_nominal_v": 230, **keys}

    def check(*, limits=None, watchdog=None, a=None, control=None, sensitivity=None):
        if sensitivity:
            (tmp_path / "sensitivity.csv").write_text(sensitivity)
        site = {
            "mode": "active",
            "state_dir": "state",
            "control": {"sensitivity": sensitivity and "sensitivity.csv", **(control or {})},
            "watchdog": FAIL_SAFE | (watchdog or {}),
            "inverter": [entry("a", 1, {"rated_kw": 10, **(a or {})}), entry("b", 2, {"rated_kw": 10})],
            "meter": [entry("head", 3, limits or {})],
        }
        (tmp_path / "site.toml").write_text(toml_text(site))
        return in_process("check", tmp_path / "site.toml", "--json")

    return check


def warnings_of(result):
    assert result.exit_code == 0, result.stderr
    return [each for each in json.loads(result.stdout)["warnings"] if "lasts one lease" not in each]


@pytest.mark.parametrize("key", ["export_max_kw", "import_max_kw", "current_max_a"])
def test_a_limit_demands_a_fixed_fallback(check, key):
    result = check(limits={key: 15}, watchdog={"fallback": "release", "fallback_p_pct": None})
    assert (result.exit_code, 'Set fallback = "fixed"' in result.stderr) == (2, True)
    assert warnings_of(check(limits={key: 15})) == []


ON_ONE_PHASE = voltages() + "head.a.p,0.97,0,0.97,0\nhead.b.p,0,0,0,0\nhead.c.p,0,0,0,0\n"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"limits": {"export_max_kw": 9.9}}, "may then give 10 kW"),
        ({"limits": {"current_max_a": 14}}, "may then give 14.49 A"),
        ({"limits": {"current_max_a": 40}, "sensitivity": ON_ONE_PHASE}, "may then give 43.48 A"),
        ({"a": {"mode": "shadow"}}, "15 kW. That counts a, in shadow mode"),
        ({"a": {"fallback_p_kw": 8}}, "may then give 13 kW"),
        ({"a": {"rated_kw": None}}, "the rating of a is unknown"),
        ({"a": {"p_ramp_kw_per_s": 0.1}}, "to take a from full power to none"),
        ({"watchdog": {"revert_after_s": 60}}, "Set revert_after_s = 10."),
        ({"watchdog": {"stale_after_s": 10}}, "Set stale_after_s = 9."),
    ],
)
def test_a_fallback_that_does_not_keep_the_limit_in_time_draws_a_warning(check, keys, words):
    (warning,) = warnings_of(check(**{"limits": {"export_max_kw": 10}} | keys))
    assert words in warning


def test_an_inverter_that_is_not_behind_the_meter_does_not_count(check):
    sensitivity = voltages() + "head.p,0.97,0,0.01,0\n"
    assert warnings_of(check(limits={"export_max_kw": 5}, sensitivity=sensitivity)) == []


def test_a_site_needs_no_sensitivity(check):
    result = check()
    assert (warnings_of(result), json.loads(result.stdout)["sensitivity_norm"]) == ([], None)


@pytest.mark.parametrize("rated_kw", [10, None])
@pytest.mark.parametrize(("size", "is_plausible"), [(5, True), (5000, False), (0.005, False)])
def test_a_sensitivity_in_the_wrong_unit_draws_a_warning(check, rated_kw, size, is_plausible):
    found = warnings_of(check(sensitivity=voltages(size), a={"rated_kw": rated_kw}))
    assert any("size is implausible" in each for each in found) != is_plausible


@pytest.mark.parametrize(
    ("learn", "words"), [(True, "guessed and then learned"), (False, "guessed for good")]
)
def test_an_inverter_that_the_sensitivity_lacks_is_guessed(check, learn, words):
    (warning,) = warnings_of(
        check(sensitivity="voltage,a.p,a.q\na,5,5\nhead,1,1\n", control={"learn": learn})
    )
    assert f"lacks b, so that part is {words}" in warning
