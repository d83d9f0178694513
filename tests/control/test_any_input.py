"""No reading, however wild, yields a setpoint outside the limits or spoils a later step."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.control.fleet import Ability
from edge_ctrl.control.signals import Reason
from simulators.network.synthetic_feeders import radial_feeder
from tests.control.desk import Desk, line_sensitivity, setpoints
from tests.control.loop import Loop

WILD = [np.nan, np.inf, -np.inf, 0, -1, 1e308, -1e308, 5e-324, 0.71, 1.29, 6553.5, 150, -150]
FIELDS = ["sampled_at_s", "values", "p_kw", "q_kvar", "p_available_kw", "frequency_hz"]
SLACK = 1e-6


def spoiled(snapshot, random, share):
    changes = {}
    for field in FIELDS:
        if (values := getattr(snapshot, field)) is not None:
            is_hit = random.random(len(values)) < share
            changes[field] = np.where(is_hit, random.choice(WILD, len(values)), values)
    if random.random() < share / 2:
        changes["now_s"] = float(random.choice(WILD))
    return replace(snapshot, **changes)


def random_desk(random):
    def maybe(**keys):
        return keys if random.random() < 0.4 else {}

    def ability():
        q_kvar, floor_kw = (random.choice(each) for each in ([0, 10, 60, 100], [0, 10]))
        controls = random.random(2) < 0.85
        rated_kva = (None, 100, 110)[random.integers(3)]
        return Ability(100, rated_kva, q_kvar, q_kvar, floor_kw, *controls) if random.random() < 0.9 else None

    count = int(random.integers(1, 6))
    model = line_sensitivity(count, meters=int(random.integers(2)))
    error = random.choice([0, 0, 1]) * random.normal(size=model.matrix.shape)
    return Desk(
        sensitivity=replace(model, matrix=(model.matrix + error) * random.choice([1, 1, 1, 0, 1e-4, 1e3])),
        abilities=[ability() for _ in range(count)],
        keys=maybe(p_max_kw=70) | maybe(p_min_kw=20) | maybe(p_ramp_kw_per_s=3, q_ramp_kvar_per_s=2),
        watchdog={"revert_after_s": 5} | maybe(fallback="fixed", fallback_p_pct=95, fallback_q_pct=-100),
        method=str(random.choice(["standard", "ridge", "lasso"])),
        objective=str(random.choice(["band", "band", "reference"])),
        response_time_s=float(random.choice([0, 3])),
        **(maybe(uncertainty_radius=0.3) or maybe(regularizer=1e6)),
        **maybe(
            step_size=float(random.choice([1e-6, 0.1, 1e6])), voltage_weight=float(random.choice([0, 1e4]))
        ),
    )


def assert_within_limits(decision, fleet):
    p_kw, q_kvar = decision.p_limit_kw, decision.q_kvar
    assert (np.isnan(p_kw) | fleet.controls_p & (fleet.p_min_kw <= p_kw) & (p_kw <= fleet.p_max_kw)).all()
    assert (
        np.isnan(q_kvar) | fleet.controls_q & (fleet.q_min_kvar <= q_kvar) & (q_kvar <= fleet.q_max_kvar)
    ).all()
    assert not (np.hypot(p_kw, q_kvar) > fleet.rated_kva + SLACK).any()


def assert_within_ramps(before, decision, fleet):
    falls_back = np.isin(decision.reason, [Reason.LOST_FALLBACK, Reason.SITE_FALLBACK])
    assert not (np.abs(decision.p_limit_kw - before.p_limit_kw) > fleet.p_ramp_kw_per_s + SLACK)[
        ~falls_back
    ].any()
    assert not (np.abs(decision.q_kvar - before.q_kvar) > fleet.q_ramp_kvar_per_s + SLACK)[~falls_back].any()


@pytest.mark.parametrize("seed", range(80))
def test_setpoints_stay_within_the_limits(seed):
    random = np.random.default_rng(seed)
    desk, before = random_desk(random), None
    for step in range(80):
        if step % 10 == 0:
            level_pu, share = random.uniform(0.9, 1.12), random.choice([0, 0.03, 0.3, 1])
        v_pu = random.normal(level_pu, 0.005, len(desk.sensitivity.matrix))
        desk.spoil = lambda snapshot, share=share: spoiled(snapshot, random, share)
        decision = desk.step(v_pu)
        assert_within_limits(decision, desk.fleet)
        assert_within_ramps(before or decision, decision, desk.fleet)
        before = decision


@pytest.mark.parametrize("objective", ["band", "reference"])
@pytest.mark.parametrize("seed", range(4))
def test_the_loop_ends_where_it_would_have_without_the_garbage(seed, objective):
    random = np.random.default_rng(seed)
    setup, method = radial_feeder(6, seed=seed), ("ridge", "lasso")[seed % 2]
    clean, loop = (
        Loop(setup, method=method, objective=objective, response_time_s=0, reports_available=True)
        for _ in "ab"
    )
    loop.spoil = lambda snapshot: spoiled(snapshot, random, 0.15)
    loop.run(60)
    loop.spoil = None
    assert loop.run(150)[-20:] == pytest.approx(clean.run(100)[-20:], abs=0.004)
    assert not loop.decision.quality.any()
    assert not loop.decision.alarms


@pytest.mark.parametrize("seed", range(10))
def test_a_step_changes_neither_its_state_nor_its_snapshot(seed):
    random = np.random.default_rng(seed)
    desk = random_desk(random)
    for _ in range(20):
        desk.step(1.07)
        given = desk.state, spoiled(desk.snapshot(1.08), random, 0.1)
        before = pickle.dumps(given)
        first, second = (desk.controller.step(*given)[1] for _ in range(2))
        assert pickle.dumps(given) == before
        np.testing.assert_array_equal(setpoints(first), setpoints(second))
