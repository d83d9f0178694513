"""A study as the terminal shows it: progress while it runs, and then tables."""

from collections.abc import Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeRemainingColumn

from edge_ctrl.lab.scenario.loading import Scenario
from edge_ctrl.lab.study import tables
from edge_ctrl.lab.study.conclusion import verdict, who_is_who
from edge_ctrl.lab.study.hosting import Hosting, hosting_capacity
from edge_ctrl.lab.study.run import StudyRun
from edge_ctrl.problems import printable


def complete_with_progress(runs: Sequence[StudyRun]) -> None:
    with _progress() as bars:
        tasks = [bars.add_task(run.name, total=run.duration_s, start=False) for run in runs]
        for number, (run, task) in enumerate(zip(runs, tasks, strict=True), start=1):
            _complete(bars, task, run, f"{run.name} ({number} of {len(runs)})")


def search_with_progress(scenario: Scenario, runs: Sequence[StudyRun], most_curtailed_pct: float) -> Hosting:
    with _progress() as bars:
        tasks = {run.name: bars.add_task(run.name, total=run.duration_s, start=False) for run in runs}

        def complete(run: StudyRun, scale: float) -> None:
            label = f"{run.name} with {scale:.3g} times the PV"
            bars.reset(tasks[run.name], description=label)
            _complete(bars, tasks[run.name], run, label)

        found = [hosting_capacity(scenario, run, most_curtailed_pct, complete) for run in runs]
    return Hosting(most_curtailed_pct, found)


def table_lines(runs: Sequence[StudyRun]) -> list[str]:
    names = [run.name for run in runs]
    lines = []
    for table in (tables.overview, tables.voltages_and_loading, tables.energy):
        lines += _aligned("Controller", names, table(runs))
    for meter in runs[0].score.meters:
        lines += _aligned(f"At {meter}", names, tables.meter(runs, meter))
    return [*lines, *tables.remarks(runs), *who_is_who(runs), verdict(runs)]


def capacity_lines(hosting: Hosting) -> list[str]:
    found = hosting.capacities
    table = _aligned("Controller", [each.name for each in found], tables.capacities(found), ends_in_text=True)
    return [*table, *tables.capacity_remarks(hosting), *who_is_who(found)]


def _progress() -> Progress:
    console = Console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeRemainingColumn(elapsed_when_finished=True))
    return Progress(*columns, console=console, refresh_per_second=4, disable=not console.is_terminal)


def _complete(bars: Progress, task: TaskID, run: StudyRun, label: str) -> None:
    if not bars.console.is_terminal:
        bars.console.out(f"Simulating {label}", highlight=False)
    bars.start_task(task)
    for time_s in run.advancing():
        bars.update(task, completed=time_s)


def _aligned(
    corner: str, names: Sequence[str], table: tables.Results, *, ends_in_text: bool = False
) -> list[str]:
    """Plain text, so that a narrow terminal or a pipe cuts no figure short. An empty line follows."""
    rows = [[name, *row] for name, row in zip([corner, *names], [table.headings, *table.rows], strict=True)]
    columns = []
    for at, cells in enumerate(zip(*rows, strict=True)):
        is_text, width = at == 0 or (ends_in_text and at == len(table.headings)), max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        columns.append([cell + gap if is_text else gap + cell for cell, gap in zip(cells, gaps, strict=True)])
    return [*(printable("  ".join(row).rstrip()) for row in zip(*columns, strict=True)), ""]
