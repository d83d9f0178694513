"""What a study found, in sentences."""

import math
from collections.abc import Sequence

from edge_ctrl.lab.scenario.keys import BASELINES, METHODS
from edge_ctrl.lab.study.hosting import Capacity
from edge_ctrl.lab.study.limits import broken
from edge_ctrl.lab.study.run import StudyRun
from edge_ctrl.lab.study.summary import worst_hit
from edge_ctrl.lab.study.tables import percent

BOUND = (
    "The optimum is a bound and not a controller: it knows the whole feeder, and its inverters have no lag."
)
_KINDS = {"none": "no control", "ieee1547": "local curves", "optimum": "a bound", "custom": "your own law"}


def kind_of(method: str) -> str:
    """What a row of the results stands for."""
    return "edge-ctrl" if method in METHODS and method not in BASELINES else _KINDS[method]


def labelled(run: StudyRun | Capacity) -> str:
    return f"{run.name} ({kind_of(run.method)})"


def verdict(runs: Sequence[StudyRun]) -> str:
    """Which of the runs that a real feeder could follow holds every limit at the least cost."""
    if all(math.isinf(run.score.v_min_pu) for run in runs):
        return "No device was ever supplied, so no voltage was judged."
    real = [run for run in runs if run.method != "optimum"]
    bound = next((run for run in runs if run.method == "optimum"), None)
    holding = [run for run in real if not broken(run)]
    if not holding:
        sentences = ["No controller that was tried holds every limit."] if real else []
        if bound and broken(bound):
            sentences.append("Even the optimum breaks a limit.")
        elif bound:
            sentences.append(f"The optimum holds every limit, and curtails {_cost(bound)}.")
        return " ".join(sentences)
    if any(run.method == "none" for run in holding):
        return "The feeder holds every limit with no control."
    best = min(holding, key=lambda run: run.score.curtailed_pct)
    need = "With no control, the feeder breaks its limits. " if any(r.method == "none" for r in real) else ""
    least = ", the least of those that do" if len(holding) > 1 else ""
    floor = f" The optimum curtails {percent(bound.score.curtailed_pct)}." if bound else ""
    return f"{need}{labelled(best)} holds every limit and curtails {_cost(best)}{least}.{floor}"


def finding(run: StudyRun) -> str:
    """Follows the run's name."""
    faults = "; ".join(map(str, broken(run)))
    limits = f"fails on {faults}." if faults else "holds every limit."
    if (at := worst_hit(run)) is None:
        return f"{limits} It curtails nothing."
    worst = (
        f"{run.setup.inverters[at].name} loses most, {percent(run.score.curtailed_shares_pct[at])} of its own"
    )
    return f"{limits} It curtails {_cost(run)}; {worst}."


def who_is_who(runs: Sequence[StudyRun | Capacity]) -> list[str]:
    ours = [run.name for run in runs if kind_of(run.method) == "edge-ctrl"]
    listed = " and ".join(filter(None, (", ".join(ours[:-1]), *ours[-1:])))
    sentences = [f"The rows {listed} are edge-ctrl." if ours[1:] else f"The row {listed} is edge-ctrl."]
    return (sentences if ours else []) + ([BOUND] if any(run.method == "optimum" for run in runs) else [])


def _cost(run: StudyRun) -> str:
    return f"{percent(run.score.curtailed_pct)} of the energy ({abs(run.score.curtailed_kwh.sum()):,.1f} kWh)"
