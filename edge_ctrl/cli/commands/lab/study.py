import math
from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import printable

_YEAR_S = 366 * 86400


def _seconds(context: click.Context, option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and 0 < value <= _YEAR_S):
        raise click.BadParameter("give seconds, above 0 and up to a year.")
    return value


@click.command()
@click.argument("path", metavar="SCENARIO", type=ANY_PATH)
@click.option("--only", multiple=True, metavar="NAME", help="Run just this comparison. May be repeated.")
@click.option("--duration", type=float, callback=_seconds, metavar="S", help="Simulate this many seconds.")
@click.option(
    "--out", type=ANY_PATH, metavar="DIR", help="Write report.html and CSV traces into this folder."
)
@click.option(
    "--trace-every",
    type=float,
    callback=_seconds,
    metavar="S",
    help="Seconds between the rows of a trace. By default a trace has up to about 4,300 rows.",
)
@json_option
def command(
    path: Path,
    only: tuple[str, ...],
    duration: float | None,
    out: Path | None,
    trace_every: float | None,
    as_json: bool,
) -> None:
    """Compare controllers on a simulated feeder, in simulated time.

    Runs each [compare.NAME] table of SCENARIO: the service's own standard, ridge and lasso updates, or
    the baselines none, ieee1547 and optimum. Prints the time outside the band and the energy curtailed.
    It touches no device. The optimum and .mat feeders need the lab extra.
    """
    from edge_ctrl.lab.scenario.loading import load_scenario
    from edge_ctrl.lab.study.plan import add_traces, plan_runs
    from edge_ctrl.lab.study.saving import OutputFolder
    from edge_ctrl.lab.study.terminal import complete_with_progress, table_lines

    if trace_every is not None and out is None:
        raise click.UsageError("--trace-every has no effect without --out.")
    scenario = load_scenario(path)
    for note in scenario.notes:
        click.echo(f"Note: {printable(note)}", err=True)
    runs = plan_runs(scenario, only, duration)
    folder = None
    if out is not None:
        folder = OutputFolder(out, scenario, runs)
        add_traces(scenario, runs, trace_every)
    complete_with_progress(runs)
    if as_json:
        print_json({run.name: run.summary() for run in runs})
    else:
        click.echo("\n".join(table_lines(runs)))
    if folder is not None:
        folder.save()
        click.echo(f"Wrote {printable(str(folder.report))}, and CSV files beside it.", err=True)
