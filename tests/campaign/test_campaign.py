"""The quick set. `python -m benchmarks.campaign` runs a thousand seeds."""

from typing import get_args

import pytest

from edge_ctrl.lab.bench_config import INVERTER_KINDS
from simulators.devices.faults import FaultKind
from tests.campaign.script import ACTIONS, draw
from tests.campaign.stage import play

RARE_SEEDS = {
    748: "an inverter close to its cap",
    947: "a Q that is misread only while it is commanded",
    1056: "restless scale factors on a split read",
    1678: "a rating that is lost and comes back",
    1739: "a hand-back that is under way during a reload to shadow mode",
    2548: "a reload that lengthens the lease during a command",
    2881: "a release sent to a DTU that has not been heard from",
    3161: "a device that freezes again and again",
    3249: "a power-factor cone that puts the band out of reach",
    3337: "two voltages that fall fast, and are sampled in turn",
    3445: "frozen readings under restless scale factors",
    3751: "a stop during a command that is close to the fallback",
    3773: "a stored fallback between a rating's correction and the next cycle",
    4147: "a misread P that leaps by twice the rating",
    4213: "another client between the look and the write",
    4277: "a restart with most devices hung",
    4537: "a garbled reply between the look and the write",
    4653: "undervoltage right after a restart",
    4865: "a ramp's last steps to the cap",
    5280: "a dropped release where the device stores a fixed fallback",
}


@pytest.mark.parametrize("seed", [*range(10), *RARE_SEEDS])
def test_every_promise_holds(seed):
    outcome = play(draw(seed))
    assert not outcome.breaches, str(outcome)


def test_a_seed_replays_exactly():
    traces = [], []
    for trace in traces:
        play(draw(10), trace.append)
    assert traces[0] == traces[1] != []


def test_the_seeds_cover_every_fault_device_and_action(monkeypatch):
    # Sizing a feeder is what takes time, and no part of this.
    setup = draw(0).setup
    monkeypatch.setattr("tests.campaign.script._setup", lambda *_: setup)
    scripts = [draw(seed) for seed in range(300)]
    assert {each.fault.kind for script in scripts for each in script.faults} == set(get_args(FaultKind))
    assert {each.kind for script in scripts for each in script.bench.device} >= set(INVERTER_KINDS)
    assert {each.kind for script in scripts for each in script.actions} == set(ACTIONS)
