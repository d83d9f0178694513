"""Hosting capacity: how far all inverters can grow together, within every limit and a given curtailment."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from edge_ctrl.control.optimisation.gains import lag_s
from edge_ctrl.lab.scenario.loading import CollapseError, Scenario
from edge_ctrl.lab.study.limits import Check, checks
from edge_ctrl.lab.study.plan import plan_runs
from edge_ctrl.lab.study.run import StudyRun
from edge_ctrl.problems import RunError

SMALLEST_SCALE, LARGEST_SCALE = 0.01, 100.0
PRECISION = 0.01
# A run starts with every inverter free, so its first seconds say nothing about a controller.
_UNSCORED_LAGS = 10
_MOST_UNSCORED_SHARE = 0.1
# A guess this near to the end of the interval would shrink it too little if it were wrong.
_LEAST_SHARE_OF_INTERVAL = 0.15


@dataclass(frozen=True, slots=True)
class Capacity:
    name: str
    method: str
    scale: float
    """The largest factor on the inverters' sizes that was seen to fit, or 0 if none did."""
    rated_kw: float
    curtailed_pct: float
    """At that size. It is NaN if none fits."""
    obstacle: Check | None
    """What the next size that was tried broke first. It is None if the largest size still fits."""

    @property
    def stopped_by(self) -> str:
        if self.obstacle is None:
            return f"nothing, up to {LARGEST_SCALE:g} times today's PV"
        return str(self.obstacle) + ("" if self.scale else ", even with next to no PV")

    def summary(self) -> dict[str, object]:
        return {
            "method": self.method,
            "scale": self.scale,
            "rated_kw": self.rated_kw,
            "curtailed_pct": self.curtailed_pct,
            "limit": self.obstacle and self.obstacle.kind,
            "stopped_by": self.stopped_by,
        }


class Hosting(NamedTuple):
    most_curtailed_pct: float
    capacities: list[Capacity]


class _Trial(NamedTuple):
    scale: float
    curtailed_pct: float
    checks: list[Check]

    @property
    def fits(self) -> bool:
        return not any(check.excess > 0 for check in self.checks)


def hosting_capacity(
    scenario: Scenario,
    planned: StudyRun,
    most_curtailed_pct: float,
    complete: Callable[[StudyRun, float], None],
) -> Capacity:
    """Search for one comparison's capacity. `complete` takes a run, at the scale given, to its end."""

    def trial(scale: float) -> _Trial:
        try:
            [run] = plan_runs(scaled(scenario, scale), [planned.name], planned.duration_s)
            unscored_s = _UNSCORED_LAGS * lag_s(scenario.control)
            run.scored_from_s = min(unscored_s, _MOST_UNSCORED_SHARE * run.duration_s)
            complete(run, scale)
        except CollapseError:
            if scale <= SMALLEST_SCALE:
                raise
            return _Trial(
                scale, math.nan, [Check("collapse", "the power flow", "it has no solution", math.inf)]
            )
        if not run.score.available_kwh.any():
            raise RunError("The run has no sun, so any amount of PV fits. Choose a sunny part of the series.")
        pct = run.score.curtailed_pct
        finding = f"{pct:.2f} %, against {most_curtailed_pct:g} %"
        # The allowance of 1e-9 is for rounding errors, when no curtailment at all is allowed.
        curtailment = Check("curtailment", "curtailment", finding, pct - most_curtailed_pct - 1e-9)
        return _Trial(scale, pct, [*checks(run), curtailment])

    fitting, failing = _search(trial)
    scale = fitting.scale if fitting else 0.0
    return Capacity(
        name=planned.name,
        method=planned.method,
        scale=scale,
        rated_kw=scale * sum(each.rated_kw for each in scenario.setup.inverters),
        curtailed_pct=fitting.curtailed_pct if fitting else math.nan,
        obstacle=failing and next(check for check in failing.checks if check.excess > 0),
    )


def scaled(scenario: Scenario, scale: float) -> Scenario:
    """Each inverter grows with its panels: its ratings, its caps and its ramps."""
    inverters = tuple(
        replace(
            each,
            rated_kw=scale * each.rated_kw,
            q_max_kvar=scale * each.q_max_kvar,
            rated_kva=each.rated_kva and scale * each.rated_kva,
        )
        for each in scenario.setup.inverters
    )
    site_keys = tuple(
        {key: value if key == "weight" else scale * value for key, value in keys.items()}
        for keys in scenario.site_keys
    )
    return replace(scenario, setup=replace(scenario.setup, inverters=inverters), site_keys=site_keys)


def _search(trial: Callable[[float], _Trial]) -> tuple[_Trial | None, _Trial | None]:
    """A size that fits and one just above it that does not. Either is None at an end of the range."""
    fitting = failing = None
    scale = 1.0
    while True:
        if (tried := trial(scale)).fits:
            fitting = tried
        else:
            failing = tried
        if fitting and failing:
            if failing.scale <= fitting.scale * (1 + PRECISION) * (1 + 1e-9):
                return fitting, failing
            scale = _next_scale(fitting, failing)
        elif not SMALLEST_SCALE < scale < LARGEST_SCALE:
            return fitting, failing
        else:
            scale = min(2 * scale, LARGEST_SCALE) if fitting else max(scale / 2, SMALLEST_SCALE)


def _next_scale(fitting: _Trial, failing: _Trial) -> float:
    """Where the first limit would be reached if each rose in a straight line between the two."""
    share = min(_crossings(fitting.checks, failing.checks), default=0.5)
    share = min(max(share, _LEAST_SHARE_OF_INTERVAL), 1 - _LEAST_SHARE_OF_INTERVAL)
    guess = fitting.scale + share * (failing.scale - fitting.scale)
    return min(max(guess, fitting.scale * (1 + PRECISION)), failing.scale / (1 + PRECISION))


def _crossings(below: Sequence[Check], above: Sequence[Check]) -> list[float]:
    pairs = zip(below, above, strict=True) if len(below) == len(above) else ()
    return [
        low.excess / (low.excess - high.excess)
        for low, high in pairs
        if high.is_steady and low.excess <= 0 < high.excess
    ]
