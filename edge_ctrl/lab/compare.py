"""The documented Python interface for studies: compares your own control law with a scenario's runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from edge_ctrl.lab.scenario.keys import LONGEST_DURATION_S, Comparison, is_usable_name
from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.lab.study.own_law import Feeder, Flow, Law, OwnLaw, Readings, Setpoints, Step
from edge_ctrl.lab.study.plan import add_traces, natural_duration_s, plan_runs
from edge_ctrl.lab.study.run import StudyRun
from edge_ctrl.lab.study.saving import OutputFolder
from edge_ctrl.lab.study.summary import summary
from edge_ctrl.lab.study.terminal import complete_with_progress, table_lines

__all__ = ["Feeder", "Flow", "Law", "Readings", "Results", "Setpoints", "Step", "compare"]


@dataclass(frozen=True, slots=True)
class Results:
    """Printing it shows the tables of `edge-ctrl study`, and any notes on the input."""

    figures: dict[str, dict[str, Any]]
    """For each run, its entry in `edge-ctrl study --json`, with NaN for what is not known."""
    text: str

    def __str__(self) -> str:
        return self.text


def compare(
    scenario: str | Path,
    laws: Mapping[str, Law],
    *,
    only: Sequence[str] | None = None,
    duration_s: float | None = None,
    out: str | Path | None = None,
) -> Results:
    """Run each of `laws`, and then the scenario's own comparisons, or those of them that `only` names.

    `duration_s` and `out` are like the options of `edge-ctrl study`.
    """
    loaded = load_scenario(Path(scenario))
    for name in laws:
        if name in loaded.comparisons or not is_usable_name(name):
            raise ValueError(
                f'"{name}" cannot name a law: it is a comparison of the scenario, or unprintable'
            )
    if duration_s is not None and not 0 < duration_s <= LONGEST_DURATION_S:
        raise ValueError("duration_s must be above 0, and at most a year")
    if isinstance(only, str):
        only = [only]
    duration_s = duration_s or natural_duration_s(loaded)
    others = plan_runs(loaded, only or (), duration_s) if only is None or only else []
    own = dict.fromkeys(laws, Comparison().over(loaded.control, ""))
    loaded = replace(loaded, comparisons=loaded.comparisons | own)
    runs = [
        StudyRun(loaded, name, OwnLaw(loaded, name, law), duration_s) for name, law in laws.items()
    ] + others
    if not runs:
        raise ValueError("there is nothing to run: give a law, or name a comparison in `only`")
    folder = None if out is None else OutputFolder(Path(out), loaded, runs)
    if folder:
        add_traces(loaded, runs)
    complete_with_progress(runs)
    if folder:
        folder.save()
    lines = [*table_lines(runs), *(f"Note: {note}" for note in loaded.notes)]
    return Results({run.name: summary(run) for run in runs}, "\n".join(lines))
