"""Switches off one of the controller's rules at a time, and measures what that costs.

python -m benchmarks.rules
"""

import math
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from benchmarks import control_quality, first_minutes  # isort: skip (These set numpy's threads first.)

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.estimation.margin import Clouds, _clouds
from edge_ctrl.control.estimation.setpoint_response import SetpointResponse, follow
from edge_ctrl.lab.scenario.keys import Comparison
from edge_ctrl.lab.study.plan import plan_runs

CASES, SEED = (*control_quality.GENERATED, "street-400v", *["street"] * control_quality.STREET.is_file()), 100


def _with_nothing_in_flight(*arguments: Any) -> SetpointResponse:
    response = follow(*arguments)
    return response._replace(in_flight=0.0 * response.in_flight)


def _with_room_for_the_largest_swing(*arguments: Any) -> Clouds:
    clouds = _clouds(*arguments)
    return clouds._replace(margin_pu=clouds.largest_swing_pu)


# For each rule, the names under edge_ctrl.control that are replaced to switch it off.
RULES = {
    "Counting setpoints that have yet to take effect": {
        "estimation.estimates.follow": _with_nothing_in_flight
    },
    "Believing a step of load at once": {"estimation.predictor.find_steps": lambda _now, old, *_: old},
    "The cloud margin": {"estimation.margin._clouds": lambda _lags, old, *_: old},
    "Ending it when no sun is left to return": {
        "estimation.margin._clouds": _with_room_for_the_largest_swing
    },
    "The boost": {"tuning.BOOSTS_FROM_USE": math.inf},
    "Doubling the margin while Q alone holds the band": {"tuning.FREE_PER_LAG": 0.0},
    "Shrinking an unused margin quickly": {"tuning.IDLE_BELOW_USE": 0.0},
    "Limiting the margin's growth in one event": {"tuning.MOST_CREDIT": 1e9, "tuning.CREDIT_PER_LAG": 1e9},
    "Keeping a limit near the output": {"tuning.HEADROOM_SHARE": 1.0},
    "Letting Q displace P on the apparent-power circle": {"optimisation.band._q_worth": lambda *_: 0.0},
}
BLIND_START_RULES = {
    "None": {},
    "Moving a roof slowly while its phase is in doubt": {"optimisation.band.careful_moves": lambda *_: None},
    "Probing the signs while the band is out of reach": {"learning.probing._for_the_signs": lambda *_: None},
    "Skipping no look while a voltage stays outside": {"tuning.STAYS_OUTSIDE_LAGS": math.inf},
}


def replaced(names: Mapping[str, object]) -> ExitStack:
    stack = ExitStack()
    for name, value in names.items():
        stack.enter_context(patch(f"edge_ctrl.control.{name}", value))
    return stack


def outside_and_curtailed_pct(rule: str | None, case: str) -> tuple[float, float]:
    scenario = control_quality.cases(SEED)[case]()
    comparisons = {"ridge": Comparison().over(scenario.control, "ridge")}
    with replaced(RULES.get(rule, {})):
        (run,) = plan_runs(replace(scenario, comparisons=comparisons))
        for _ in run.advancing():
            pass
    return run.score.outside_pct, run.score.curtailed_pct


def blind_start_row(rule: str) -> str:
    with replaced(BLIND_START_RULES[rule]):
        return first_minutes.row(rule, first_minutes.KINDS.values())


def main() -> None:
    with ProcessPoolExecutor() as pool:

        def scores(rule: str | None) -> Floats:
            return np.array(list(pool.map(outside_and_curtailed_pct, [rule] * len(CASES), CASES))).T

        outside_pct, curtailed_pct = scores(None)
        print("| Rule switched off | Points more outside | More curtailed |\n|---|---|---|")
        for rule in RULES:
            outside, curtailed = scores(rule)
            more_outside = max(0.0, *(outside - outside_pct))
            more_curtailed = max(0.0, *(curtailed / curtailed_pct - 1))
            print(f"| {rule} | {more_outside:.2f} | {100 * more_curtailed:.1f} % |", flush=True)
        print()
        first_minutes.print_heading("Rule switched off")
        print(*pool.map(blind_start_row, BLIND_START_RULES), sep="\n")


if __name__ == "__main__":
    main()
