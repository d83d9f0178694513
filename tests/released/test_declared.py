"""Commands, exit codes, keys, alarm kinds and the Python API."""

import math
from importlib import import_module

import numpy as np
import pytest

from tests.released import declared
from tests.released.pins import STORED, losses, pinned, shape, shape_losses
from tests.support.programs import edge_ctrl, in_process

ALARM_KINDS = """
    bad_command bad_reading band_unreachable broker clock_jump command_failed curve curve_stuck deaf
    device_warning foreign_limit history history_damaged http journal journal_damaged lease misread_q
    not_controllable orphans oscillation released reload reloaded sleep start stop subscription
    too_few_voltages unreachable unreturned
"""
REASONS = """
    free overvoltage undervoltage returning reference capped holding lost_fallback site_fallback
    not_controlled released
"""
QUALITIES = "good missing stale implausible frozen asleep"


def narrowings(old, new, parent_of):
    """Each way in which an option or a key accepts less than it did, or has another default."""
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        is_kept = {
            "default": now.get("default") == was.get("default"),
            "required": now.get("required", False) <= was.get("required", False),
            "is_flag": now.get("is_flag") == was.get("is_flag"),
            "repeats": now.get("repeats", False) >= was.get("repeats", False),
            "types": set(now.get("types", ())) >= set(was.get("types", ())),
            "choices": "string" in now.get("types", ())
            or set(now.get("choices", ())) >= set(was.get("choices", ())),
            **{key: now.get(key, -math.inf) <= was.get(key, -math.inf) for key in declared.LOWER_BOUNDS},
            **{key: now.get(key, math.inf) >= was.get(key, math.inf) for key in declared.UPPER_BOUNDS},
        }
        yield from (
            f"{name}: {key} was {was.get(key)}, and is {now.get(key)}" for key in is_kept if not is_kept[key]
        )
    parents = set(map(parent_of, old))
    for name in new.keys() - old.keys():
        if new[name].get("required") and parent_of(name) in parents:
            yield f"{name} is new, and required"


def table_of(key):
    return key.rpartition(".")[0]


def test_every_command_keeps_its_arguments_and_options():
    found = narrowings(pinned("commands"), declared.parameters_of_commands(), lambda name: name.split()[0])
    assert list(found) == []


@pytest.mark.parametrize("kind", pinned("keys"))
def test_every_file_keeps_its_keys_with_their_defaults_and_ranges(kind):
    assert list(narrowings(pinned("keys")[kind], declared.keys_of_file(kind), table_of)) == []


@pytest.mark.parametrize("option", ["--version", "--help", "-h"])
def test_the_program_s_own_options(option):
    result = in_process(option)
    assert (result.exit_code, "edge-ctrl" in result.stdout or "verify" in result.stdout) == (0, True)


@pytest.mark.parametrize(
    "command",
    "check run release resume fallback status report export verify tune relay bench study".split(),  # noqa: SIM905
)
def test_a_missing_file_is_exit_2_with_a_message_on_standard_error(tmp_path, command):
    result = edge_ctrl(command, tmp_path / "none.toml")
    assert (result.returncode, result.stdout, "none.toml" in result.stderr) == (2, "", True)


def test_bad_usage_is_exit_2_and_failed_work_is_exit_1(tmp_path):
    site, log = STORED / "files" / "site.toml", tmp_path / "log.csv"
    assert in_process("check", site, "--no-such-option").exit_code == 2
    log.write_text("time_s,a.v_pu,a.p_kw,a.q_kvar,b.v_pu,b.p_kw,b.q_kvar,head.v_pu\n0,1,1,0,1,1,0,1\n")
    assert in_process("identify", site, "--log", log, "--out", tmp_path / "found.csv").exit_code == 1


def test_the_words_for_alarms_reasons_and_qualities_are_still_spelt_so():
    """Most take a rare fault to bring about, so this looks for them in the source."""
    assert set(f"{ALARM_KINDS} {REASONS} {QUALITIES}".split()) - declared.words_in_the_source() == set()


@pytest.mark.parametrize("name", pinned("python"))
def test_a_documented_call_still_fits(name):
    old, new = pinned("python")[name], declared.signatures()[name]
    by_position = [each for each in old if each[1] != "keyword_only"]
    assert new[: len(by_position)] == by_position
    assert {(each[0], each[2]) for each in old} <= {(each[0], each[2]) for each in new}
    added = [each for each in new if each[0] not in {was[0] for was in old}]
    assert [each for each in added if each[2] is None and not each[1].startswith("var_")] == []


def test_the_documented_attributes_are_there():
    api = {
        name: getattr(import_module(module), name)
        for module, names in declared.PYTHON_API.items()
        for name in names
    }
    plant, objective = api["LinearPlant"]([[0.2]], [[0.8]], [[1.0]]), api["Objective"]([[1.0]])
    run = plant.run(lambda k, u, y: np.zeros(1), 3)
    theorem = api["TrackingTheorem"](objective, plant, ridge=0.5)
    documented = [
        (plant, "sensitivity"),
        (run, "u x y d_x d_y"),
        (api["robust_ridge"](objective, [1.0], 0.0, radius=0.1), "u regularizer worst_cost cost_bound"),
        (
            theorem,
            "lyapunov model_error convexity smoothness feedback_gain plant_decay c2 c3 c4 c5 step_size_limit",
        ),
        (theorem.at(0.01), "alpha c1 coupling rate overshoot"),
        (theorem.track(run, 0.01, 0.0), "optima error stepwise_bound bound"),
    ]
    assert [name for owner, names in documented for name in names.split() if not hasattr(owner, name)] == []


def test_the_pins_allow_additions_and_catch_losses():
    old = {"a": {"default": 1, "maximum": 5, "choices": ["x"]}}
    wider = {"a": {"default": 1, "maximum": 6, "choices": ["x", "y"]}, "b": {}, "c.d": {"required": True}}
    assert list(narrowings(old, wider, table_of)) == []
    narrower = {"a": {"default": 2, "maximum": 4, "required": True}, "b": {"required": True}}
    assert (len(list(narrowings(old, narrower, table_of))), list(narrowings(old, {}, table_of))) == (
        5,
        ["a is gone"],
    )

    document, more, less = (
        {"a": [{"b": 1.0}], "c": "x"},
        {"a": [{"b": 1, "d": 2}], "c": "x"},
        {"a": [{}], "c": 3},
    )
    assert [len(list(losses(document, each))) for each in (more, less)] == [0, 2]
    assert [len(list(shape_losses(shape(document), shape(each)))) for each in (more, less)] == [0, 2]
