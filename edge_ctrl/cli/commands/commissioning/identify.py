import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.config.toml.writer import toml_line
from edge_ctrl.problems import RunError, printable

if TYPE_CHECKING:
    from edge_ctrl.commission.model import Identified
    from edge_ctrl.config.site import Site

_USUAL_MOVE_PCT = 10.0


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@click.option("--out", required=True, metavar="FILE", type=ANY_PATH, help="The sensitivity file to write.")
@click.option("--probe", is_flag=True, help="Measure it, by small moves on the live feeder.")
@click.option("--log", metavar="FILE", type=ANY_PATH, help="Learn it from recorded data.")
@click.option(
    "--column",
    "columns",
    metavar="NAME=HEADING",
    multiple=True,
    help="The log's column or entity for a quantity, as in pv01.p_w=sensor.roof_power. May be repeated.",
)
@click.option(
    "--grid",
    metavar="SCENARIO",
    type=ANY_PATH,
    multiple=True,
    help="Linearise a scenario's feeder, in every switching state of its events. May be repeated.",
)
@click.option("--learned", is_flag=True, help="Export what the service has learned and stored.")
@click.option(
    "--duration",
    metavar="S",
    type=click.FloatRange(0, 86400, min_open=True),
    help="The longest that the probe may take, in seconds.  [default: about 350 response times]",
)
@click.option(
    "--move",
    metavar="PCT",
    type=click.FloatRange(1, 30),
    help=f"The probe's largest move, in percent of rated power.  [default: {_USUAL_MOVE_PCT:g}]",
)
@click.option("--yes", is_flag=True, help="Move the inverters without asking.")
@json_option
def command(
    site_path: Path,
    out: Path,
    probe: bool,
    log: Path | None,
    columns: tuple[str, ...],
    grid: tuple[Path, ...],
    learned: bool,
    duration: float | None,
    move: float | None,
    yes: bool,
    as_json: bool,
) -> None:
    """Find how each voltage moves with each inverter, and write the sensitivity file.

    Give one of --probe, --log, --grid and --learned. Only --probe touches a device: it needs
    mode = "active", some sun, and the service stopped. Exits 1, and writes nothing, if the data cannot
    support a model. A probe also exits 1, but keeps its result, if an inverter does not confirm being
    handed back.
    """
    if probe + (log is not None) + bool(grid) + learned != 1:
        raise click.UsageError("Give exactly one of --probe, --log FILE, --grid SCENARIO and --learned.")
    if not probe and (duration, move) != (None, None):
        raise click.UsageError("--duration and --move go with --probe.")
    if math.isnan((duration or 0) + (move or 0)):
        raise click.UsageError("--duration and --move take a number.")
    if columns and (log is None or not all("=" in column for column in columns)):
        raise click.UsageError("--column goes with --log, and takes NAME=HEADING.")

    from edge_ctrl.config.site import load_site
    from edge_ctrl.saving import check_output
    from edge_ctrl.tables.sensitivity import write_sensitivity

    site = load_site(site_path)
    check_output(out, [site_path, *grid, *([log] if log else [])])
    if probe:
        found = _probe(site, site_path, duration, move or _USUAL_MOVE_PCT, yes=yes)
    elif learned:
        from edge_ctrl.commission.from_state import identify_from_state

        found = identify_from_state(site, site_path)
    elif log:
        from edge_ctrl.commission.from_log import identify_from_log

        pairs = (column.partition("=") for column in columns)
        found = identify_from_log(site, log, {ours.strip(): theirs.strip() for ours, _, theirs in pairs})
    else:
        from edge_ctrl.lab.linearise import identify_from_grid

        found = identify_from_grid(site, list(grid))
    write_sensitivity(out, found.sensitivity)
    _report(found, site, site_path, out, as_json=as_json)
    if found.unreturned:
        from edge_ctrl.cli.moving import unreturned_advice

        raise RunError(unreturned_advice(found.unreturned, site_path))


def _probe(
    site: "Site", site_path: Path, duration_s: float | None, move_pct: float, *, yes: bool
) -> "Identified":
    from edge_ctrl.cli import moving
    from edge_ctrl.commission.probe import plan_probe, probe
    from edge_ctrl.commission.verify.result import load_record, safe_response_time_s

    moving.require_active(site, site_path)
    plan = plan_probe(site, safe_response_time_s(site), move_pct / 100, duration_s)
    active = [inverter.name for inverter in site.inverters if site.is_active(inverter)]
    for result in load_record(site):
        if result.verdict == "failed" and result.name in active:
            click.echo(printable(f"Warning: {result.name} failed `verify`: {result.reasons[0]}."), err=True)
    if any(meter.has_limit for meter in site.meters):
        click.echo("Warning: the limits at the meters are not held during the probe, nor after it.", err=True)
    moving.ask_consent(
        f"This moves P and Q of {len(active)} of {len(site.inverters)} inverters by up to "
        f"{move_pct:g} % of their rated power, and curtails further if the band needs it. "
        f"It takes at most {moving.spoken(plan.longest_s)}.",
        yes=yes,
    )
    with moving.progress("Steps", plan.steps) as on_step:
        return moving.run_and_release(probe(site, plan, on_step))


def _report(found: "Identified", site: "Site", site_path: Path, out: Path, *, as_json: bool) -> None:
    import os

    import numpy as np

    norm, uncertainty_pct = (
        float(np.linalg.norm(found.sensitivity.of_voltages().matrix)),
        100 * found.uncertainty_share,
    )
    if as_json:
        numbers = {"sensitivity_norm": norm, "uncertainty_pct": uncertainty_pct}
        print_json({"out": str(out), "basis": found.basis, **numbers, "warnings": found.warnings})
        return
    lines = [
        f"Wrote {out}, from {found.basis}.",
        f"Its norm is {norm:.4g} p.u. per MW and Mvar, and its uncertainty {uncertainty_pct:.0f} %.",
        *(f"Warning: {warning}" for warning in found.warnings),
    ]
    if site.learns and site.control.learn is None and site.control.objective == "band":
        lines.append("Once the site names this file it stops learning, unless you also set learn = true.")
    if site.control.sensitivity is None or site.control.sensitivity.resolve() != out.resolve():
        lines += [
            f"Put this under [control] in {site_path}, and run `edge-ctrl tune`:",
            toml_line("sensitivity", os.path.relpath(out, site_path.parent)),
        ]
    click.echo("\n".join(map(printable, lines)))
