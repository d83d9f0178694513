"""Chooses a study's runs, and finds whatever would stop one before any has started."""

import math
from collections.abc import Sequence
from functools import cache
from importlib import import_module

from edge_ctrl.lab.scenario.keys import BASELINES, LONGEST_DURATION_S
from edge_ctrl.lab.scenario.loading import Scenario
from edge_ctrl.lab.study.feedback import Feedback
from edge_ctrl.lab.study.run import StudyRun
from edge_ctrl.lab.study.trace import Trace
from edge_ctrl.problems import InputError, Problem, Problems, suggest

_DURATION_WITHOUT_SERIES_S = 600.0
_USUAL_TRACE_ROWS = 4320
_USUAL_TRACE_READINGS = 250_000
_MOST_TRACE_READINGS = 20_000_000
"""A reading is one device in one row. All runs together then take about a gigabyte."""


def plan_runs(
    scenario: Scenario, only: Sequence[str] = (), duration_s: float | None = None
) -> list[StudyRun]:
    problems = Problems()
    for name in only:
        if name not in scenario.comparisons:
            mend = suggest(name, scenario.comparisons, f"Choose among {', '.join(scenario.comparisons)}.")
            problems.add("--only", "", f'{scenario.path} has no comparison named "{name}"', mend)
    duration_s = duration_s or natural_duration_s(scenario)
    if duration_s > LONGEST_DURATION_S:
        problems.add(scenario.path, "", "its series or events reach beyond a year", "Give duration_s.")
    chosen = {name: each for name, each in scenario.comparisons.items() if not only or name in only}
    sensitivity = cache(lambda file: None if scenario.initial_model == "none" else scenario.sensitivity(file))
    for file in dict.fromkeys(each.sensitivity for each in chosen.values() if each.method not in BASELINES):
        with problems.gathering():
            sensitivity(file)
    problems.raise_any()

    runs = []
    for name, comparison in chosen.items():
        feedback = None
        if comparison.method == "optimum":
            # Without scipy, fail now and not after the other runs.
            import_module("edge_ctrl.lab.study.optimum")
        elif comparison.method not in BASELINES:
            feedback = Feedback(scenario, comparison.control(), sensitivity(comparison.sensitivity))
        runs.append(StudyRun(scenario, name, feedback, duration_s))
    return runs


def add_traces(scenario: Scenario, runs: Sequence[StudyRun], every_s: float | None = None) -> None:
    devices = len(scenario.setup.inverters) + len(scenario.setup.meters)
    usual_rows = min(_USUAL_TRACE_ROWS, _USUAL_TRACE_READINGS // devices)
    rows = 0.0
    for run in runs:
        usual_s = run.step_s * math.ceil(run.duration_s / run.step_s / usual_rows)
        run_every_s = max(every_s or usual_s, run.step_s)
        run.trace = Trace(run_every_s, run.duration_s)
        rows += run.duration_s / run_every_s
    # A row's bookkeeping weighs as much as some twenty readings.
    if every_s and rows * (devices + 20) > _MOST_TRACE_READINGS:
        cause = f"{rows:,.0f} rows of {devices} devices would not fit in memory"
        raise InputError(Problem("--trace-every", "", cause, "Raise it, or use --only or --duration."))


def natural_duration_s(scenario: Scenario) -> float:
    """As the file says, or to the end of the series, or else long enough to settle after the last event."""
    if scenario.duration_s:
        return scenario.duration_s
    setup = scenario.setup
    series_s = max(setup.pv.times_s[-1], setup.load.times_s[-1], setup.load_kw.times_s[-1])
    last_event_s = max((event.at_s for event in setup.events), default=0.0)
    return series_s if series_s > 0 else last_event_s + _DURATION_WITHOUT_SERIES_S
