import math

import pytest

from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.fleet import Ability, build_fleet
from tests.control.loop import inverter_config

NAN, INF = math.nan, math.inf
PLAIN = Ability(rated_kw=100, q_inject_kvar=40, q_absorb_kvar=60)
FIXED = {"fallback": "fixed", "fallback_p_pct": 50, "fallback_q_pct": -50}


@pytest.mark.parametrize(
    ("ability", "keys", "watchdog", "expected"),
    [
        (
            PLAIN,
            {},
            {},
            {"p_min_kw": 0, "p_max_kw": 100, "q_min_kvar": -60, "q_max_kvar": 40, "rated_kva": INF},
        ),
        (
            None,
            {"rated_kw": 9},
            FIXED,
            {"rated_kw": 0, "controls_p": 0, "controls_q": 0, "fallback_p_kw": NAN},
        ),
        (PLAIN, {"p_max_kw": 70, "p_min_kw": 5}, {}, {"rated_kw": 100, "p_max_kw": 70, "p_min_kw": 5}),
        (
            PLAIN,
            {"p_max_kw": 170, "q_max_kvar": 50},
            {},
            {"p_max_kw": 100, "q_min_kvar": -50, "q_max_kvar": 40},
        ),
        (PLAIN, {"weight": 3, "p_ramp_kw_per_s": 2}, {}, {"weight": 3, "p_ramp_kw_per_s": 2}),
        (Ability(100, p_floor_kw=10), {"p_max_kw": 4}, {}, {"p_min_kw": 10, "p_max_kw": 10, "controls_q": 0}),
        (Ability(100, 50, 60, 60, 30), {}, {}, {"p_max_kw": 50, "q_max_kvar": 40}),
        (Ability(NAN, INF, -10, None), {}, {}, {"controls_p": 0, "controls_q": 0, "rated_kva": INF}),
        (PLAIN, {"fallback_p_kw": 20}, {}, {"fallback_p_kw": NAN, "fallback_q_kvar": NAN}),
        (PLAIN, {}, FIXED, {"fallback_p_kw": 50, "fallback_q_kvar": -30}),
        (PLAIN, {"fallback_p_kw": 20}, FIXED, {"fallback_p_kw": 20, "fallback_q_kvar": -30}),
        (
            PLAIN,
            {"fallback_q_kvar": 99},
            {"fallback": "fixed"},
            {"fallback_p_kw": NAN, "fallback_q_kvar": 40},
        ),
        (PLAIN, {"p_max_kw": 30}, FIXED, {"fallback_p_kw": 30}),
        (
            Ability(100, 100, 60, 60),
            {"fallback_p_kw": 99, "fallback_q_kvar": -60},
            FIXED,
            {"fallback_p_kw": 80},
        ),
        (
            Ability(100, None, 9, 9, controls_q=False),
            {},
            FIXED,
            {"fallback_p_kw": 50, "fallback_q_kvar": NAN},
        ),
    ],
)
def test_fleet(ability, keys, watchdog, expected):
    fleet = build_fleet([inverter_config("pv", **keys)], [ability], WatchdogConfig(**watchdog))
    assert {key: float(getattr(fleet, key)[0]) for key in expected} == pytest.approx(expected, nan_ok=True)
