"""The quick set. `python -m benchmarks.campaign` runs a thousand seeds."""

from itertools import count
from typing import get_args

import pytest

from edge_ctrl.config.limits import LIMIT_KEYS
from edge_ctrl.lab.bench.config import INVERTER_KINDS
from edge_ctrl.lab.bench.limits import limits_of
from simulators.devices.faults import FaultKind
from tests.campaign.saved import FOLDER, load_script, save_script
from tests.campaign.script import ACTIONS, draw
from tests.campaign.stage import play

SAVED = sorted(FOLDER.glob("*.json"))


@pytest.mark.parametrize("seed", range(10))
def test_every_promise_holds_for_a_seed(seed):
    outcome = play(draw(seed))
    assert not outcome.breaches, str(outcome)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_every_promise_holds_for_a_saved_script(path):
    assert play(load_script(path)).breaches == {}, f"python -m benchmarks.campaign --script {path}"


def test_a_seed_and_its_saved_script_replay_exactly(tmp_path):
    save_script(draw(10), tmp_path / "script.json")
    drawn, saved = [], []
    play(draw(10), drawn.append)
    play(load_script(tmp_path / "script.json"), saved.append)
    assert drawn == saved != []


def assert_all_kinds_occur(scripts):
    assert {each.fault.kind for script in scripts for each in script.faults} == set(get_args(FaultKind))
    assert {each.kind for script in scripts for each in script.bench.device} >= set(INVERTER_KINDS)
    assert {each.kind for script in scripts for each in script.actions} == set(ACTIONS)


def test_the_saved_scripts_play_every_fault_device_and_action():
    assert_all_kinds_occur([load_script(path) for path in SAVED])


def test_the_generator_draws_every_fault_device_and_action(monkeypatch):
    # Sizing a feeder is what takes time, and no part of this.
    setup = next(each for seed in count() if len((each := draw(seed).setup).meters) == 2)
    monkeypatch.setattr("tests.campaign.script._setup", lambda *_: setup)
    assert_all_kinds_occur([draw(seed) for seed in range(600)])


def test_the_saved_scripts_play_phases_each_limit_and_each_kind_of_model():
    scripts = [load_script(path) for path in SAVED]
    assert not all(script.setup.is_balanced for script in scripts)
    assert {key for script in scripts for each in script.setup.meters for key in limits_of(each)} == set(
        LIMIT_KEYS
    )
    assert {key for script in scripts for key in script.terms.control} >= {"learn", "sensitivity"}
