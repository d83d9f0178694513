"""A study as the terminal shows it: progress while it runs, and then a table."""

import math
from collections.abc import Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from edge_ctrl.lab.study.run import StudyRun

HEADINGS = ("Outside the band", "Curtailed", "Reactive energy", "Lowest", "Highest", "Inverters moved")


def complete_with_progress(runs: Sequence[StudyRun]) -> None:
    console = Console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeRemainingColumn(elapsed_when_finished=True))
    with Progress(*columns, console=console, refresh_per_second=4, disable=not console.is_terminal) as bars:
        tasks = [bars.add_task(run.name, total=run.duration_s, start=False) for run in runs]
        for number, (run, task) in enumerate(zip(runs, tasks, strict=True), start=1):
            if not console.is_terminal:
                console.out(f"Simulating {run.name} ({number} of {len(runs)})", highlight=False)
            bars.start_task(task)
            for time_s in run.advancing():
                bars.update(task, completed=time_s)


def figures(run: StudyRun) -> tuple[str, ...]:
    """One for each of `HEADINGS`."""
    score = run.score
    return (
        _percent(score.outside_pct),
        _percent(score.curtailed_pct),
        f"{score.reactive_mvarh:.2f} Mvarh"
        if score.reactive_mvarh >= 1
        else f"{score.reactive_mvarh * 1e3:.1f} kvarh",
        *(f"{v_pu:.4f} p.u." if math.isfinite(v_pu) else "-" for v_pu in (score.v_min_pu, score.v_max_pu)),
        f"{run.moved_inverters:.1f}",
    )


def remarks(runs: Sequence[StudyRun]) -> list[str]:
    """What the figures alone would hide."""
    bands = {run.name: f"{run.comparison.v_min_pu:g} to {run.comparison.v_max_pu:g} p.u." for run in runs}
    if len(set(bands.values())) == 1:
        lines = [f"The band is {bands[runs[0].name]}"]
    else:
        lines = [f"The band of {name} is {band}" for name, band in bands.items()]
    for run in runs:
        for alarm, seconds in run.alarms_s.items():
            lines.append(f"{run.name} raised the alarm {alarm} for {seconds:,.0f} s.")
    return lines


def table_lines(runs: Sequence[StudyRun]) -> list[str]:
    """Plain text, so that a narrow terminal or a pipe cuts no figure short."""
    names = ["Controller", *(run.name for run in runs)]
    rows = [HEADINGS, *map(figures, runs)]
    name_width = max(map(cell_len, names))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name + " " * (name_width - cell_len(name)), *map(str.rjust, row, widths)])
        for name, row in zip(names, rows, strict=True)
    ]
    return [*lines, "", *remarks(runs)]


def _percent(value: float) -> str:
    return "<0.01 %" if 1e-9 < value < 0.005 else f"{value:.2f} %"
