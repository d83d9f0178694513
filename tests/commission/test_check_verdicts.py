"""`check` and `tune` must use all that the files tell, above all of a fallback that breaks a limit."""

import json

import pytest

from edge_ctrl.commission.verify.result import Result, save_record
from edge_ctrl.config.site import load_site
from edge_ctrl.config.toml.writer import toml_text
from tests.support.programs import in_process

FAIL_SAFE = {"fallback": "fixed", "fallback_p_pct": 50, "revert_after_s": 10, "stale_after_s": 5}
READ_ONLY_MAP = 'version = 1\n[read]\nv_v = { topic = "$topic/v" }\np_kw = { topic = "$topic/p" }\n'
UNTIMED_MAP = READ_ONLY_MAP + '[[command]]\ntopic = "$topic/set"\npayload = \'{"w": $p_limit_w}\'\n'
OVER_MQTT = {"driver": "mqtt", "url": "mqtt://192.0.2.2", "unit": None, "topic": "pv/far"}
# Bus 9 hangs on bus 5, behind the meter. A tie can feed it from the source instead.
TIE = "    1  9  6  2  0  0 0 0  0  0  0;\n];\n"
HEAD = '[[meter]]\nname = "head"\nbus = 5\nbranch = [1, 5]\n'


@pytest.fixture
def site(tmp_path):
    """Writes a site of two inverters behind a meter. `verified` is what `verify` found of `far`."""

    def entry(name, unit, keys):
        return {"name": name, "url": "tcp://192.0.2.1", "unit": unit, "v_nominal_v": 230, **keys}

    def write(limits, *, far=None, watchdog=None, control=None, verified=None):
        path = tmp_path / "site.toml"
        inverters = [entry("near", 1, {"rated_kw": 40}), entry("far", 2, {"rated_kw": 80, **(far or {})})]
        keys = {"mode": "active", "state_dir": "state", "control": control or {}}
        keys |= {"watchdog": FAIL_SAFE | (watchdog or {}), "inverter": inverters}
        path.write_text(toml_text(keys | {"meter": [entry("head", 3, limits)]}))
        if verified:
            (tmp_path / "state").mkdir()
            loaded = load_site(path)
            save_record(loaded, [Result("far", loaded.inverters[1].address(), **verified)])
        return path

    return write


def printed(*arguments):
    result = in_process(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def warnings_of(path):
    return " ".join(printed("check", path)["warnings"])


def test_an_inverter_that_is_behind_the_meter_in_one_switching_state_counts(site, street, case, tmp_path):
    switched = "[[event]]\nat_s = 60\nopen_branch = [5, 9]\nclose_branch = [1, 9]\n"
    scenario = street(HEAD + switched, case=case.removesuffix("];\n") + TIE)
    path = site({"export_max_kw": 30}, control={"sensitivity": "sensitivity.csv"})
    printed("identify", path, "--grid", scenario, "--out", tmp_path / "sensitivity.csv")
    assert "may then give 60 kW" in warnings_of(path)


def test_an_inverter_that_the_grid_model_never_supplies_is_not_given_as_without_effect(
    site, street, tmp_path
):
    scenario = street(HEAD + "[[event]]\nat_s = 0\nopen_branch = [5, 9]\n")
    path = site({"export_max_kw": 30}, control={"sensitivity": "sensitivity.csv"})
    result = in_process("identify", path, "--grid", scenario, "--out", tmp_path / "sensitivity.csv")
    assert (result.exit_code, "far" in result.stderr) == (1, True)


def test_a_fallback_is_no_lower_than_the_inverters_floor(site):
    path = site({"export_max_kw": 0}, far={"profile": "fronius"}, watchdog={"fallback_p_pct": 0})
    assert "may then give 8 kW" in warnings_of(path)


def test_a_fallback_is_no_lower_than_a_dtus_floor(site):
    far = OVER_MQTT | {"preset": "opendtu", "allow_no_revert": True, "rated_kw": 2}
    assert "may then give 0.04 kW" in warnings_of(
        site({"export_max_kw": 0}, far=far, watchdog={"fallback_p_pct": 0})
    )


@pytest.mark.parametrize("topic_map", [READ_ONLY_MAP, UNTIMED_MAP], ids=["no command", "no timer"])
def test_an_inverter_whose_topic_map_takes_no_limit_counts_at_its_rating(site, tmp_path, topic_map):
    (tmp_path / "map.toml").write_text(topic_map)
    path = site({"export_max_kw": 60}, far=OVER_MQTT | {"topic_map": "map.toml"})
    assert "may then give 100 kW" in warnings_of(path)


def test_an_inverter_that_failed_verify_is_not_trusted_to_take_its_fallback(site):
    ignores_limits = {"rated_kw": 80, "verdict": "failed", "p_gain": 0.0, "reasons": ["P ignores its limit"]}
    assert "far failed `verify`" in warnings_of(site({"export_max_kw": 60}, verified=ignores_limits))


def test_a_fallback_q_of_unknown_size_is_not_counted_as_none(site):
    # 60 kW alone are 87 A. With the usual Q range of 44 %, they are 116 A.
    path = site({"current_max_a": 90}, watchdog={"fallback_q_pct": -100})
    assert "reactive rating of near" in warnings_of(path)


def test_an_absorbing_fallback_is_a_share_of_q_min_kvar(site):
    far = {"q_max_kvar": 10, "q_min_kvar": -45}
    path = site({"current_max_a": 90}, far=far, watchdog={"fallback_q_pct": -100})
    assert "may then give 108.7 A" in warnings_of(path)


def test_a_slow_ramp_is_judged_by_the_rating_that_verify_found(site):
    path = site(
        {"export_max_kw": 60}, far={"rated_kw": None, "p_ramp_kw_per_s": 0.1}, verified={"rated_kw": 80}
    )
    assert "to take far from full power to none" in warnings_of(path)


@pytest.mark.parametrize("command", ["check", "tune"])
def test_a_response_that_verify_found_far_slower_than_the_site_says_is_named(site, street, tmp_path, command):
    control = {"sensitivity": "sensitivity.csv", "response_time_s": 2}
    path = site({"export_max_kw": 60}, control=control, verified={"rated_kw": 80, "response_time_s": 30})
    printed("identify", path, "--grid", street(HEAD), "--out", tmp_path / "sensitivity.csv")
    assert "`verify` measured 30 s" in in_process(command, path).stdout


def test_tune_names_an_inverter_that_the_sensitivity_lacks(site, tmp_path):
    (tmp_path / "sensitivity.csv").write_text("voltage,near.p,near.q\nnear,0.4,0.2\n")
    path = site({}, control={"sensitivity": "sensitivity.csv"})
    assert "The margins leave out far" in in_process("tune", path).stdout
