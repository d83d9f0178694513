import math
from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import printable

_YEAR_S = 366 * 86400
_USUAL_MOST_CURTAILED_PCT = 5.0


def _seconds(context: click.Context, option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and 0 < value <= _YEAR_S):
        raise click.BadParameter("give seconds, above 0 and up to a year.")
    return value


def _percent(context: click.Context, option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 <= value < 100:
        raise click.BadParameter("give a percentage, from 0 to below 100.")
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
@click.option(
    "--hosting-capacity", is_flag=True, help="Find how much PV fits under each comparison, and what stops it."
)
@click.option(
    "--max-curtailed",
    type=float,
    callback=_percent,
    metavar="PCT",
    help=f"The curtailment that the hosting capacity allows.  [default: {_USUAL_MOST_CURTAILED_PCT:g}]",
)
@json_option
def command(
    path: Path,
    only: tuple[str, ...],
    duration: float | None,
    out: Path | None,
    trace_every: float | None,
    hosting_capacity: bool,
    max_curtailed: float | None,
    as_json: bool,
) -> None:
    """Compare controllers on a simulated feeder, in simulated time.

    Runs each [compare.NAME] table of SCENARIO: the service's own standard, ridge and lasso updates, or
    the baselines none, ieee1547 and optimum. Prints the voltages, the loading and the energy curtailed.
    It touches no device. The optimum, OpenDSS, .mat and large unbalanced feeders need the lab extra.
    """
    from edge_ctrl.lab.scenario.loading import load_scenario
    from edge_ctrl.lab.study import terminal
    from edge_ctrl.lab.study.plan import add_traces, plan_runs
    from edge_ctrl.lab.study.saving import OutputFolder
    from edge_ctrl.lab.study.summary import summary

    if trace_every is not None and out is None:
        raise click.UsageError("--trace-every has no effect without --out.")
    if max_curtailed is not None and not hosting_capacity:
        raise click.UsageError("--max-curtailed has no effect without --hosting-capacity.")
    scenario = load_scenario(path, duration)
    for note in scenario.notes:
        click.echo(f"Note: {printable(note)}", err=True)
    runs = plan_runs(scenario, only)
    folder = None
    if out is not None:
        folder = OutputFolder(out, scenario, runs)
        add_traces(scenario, runs, trace_every)
    hosting = None
    if folder is not None or not hosting_capacity:
        terminal.complete_with_progress(runs)
    if hosting_capacity:
        most_pct = _USUAL_MOST_CURTAILED_PCT if max_curtailed is None else max_curtailed
        hosting = terminal.search_with_progress(scenario, runs, most_pct)
    if not as_json:
        click.echo("\n".join(terminal.capacity_lines(hosting) if hosting else terminal.table_lines(runs)))
    elif hosting:
        print_json({each.name: each.summary() for each in hosting.capacities})
    else:
        print_json({run.name: summary(run) for run in runs})
    if folder is not None:
        folder.save(hosting)
        click.echo(f"Wrote {printable(str(folder.report))}, and CSV files beside it.", err=True)
