from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import printable


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@json_option
def command(site_path: Path, as_json: bool) -> None:
    """Validate a site file and the files it names, without touching a device."""
    from dataclasses import asdict

    import numpy as np

    from edge_ctrl.runtime.checkup import warnings_about
    from edge_ctrl.runtime.plan import load_plan

    plan = load_plan(site_path)
    site, control, timeouts = plan.site, plan.site.control, plan.site.timeouts
    warnings = list(warnings_about(plan))
    norm = float(np.linalg.norm(plan.sensitivity.matrix))
    if as_json:
        counts = {"inverters": len(site.inverters), "meters": len(site.meters)}
        print_json(
            {"mode": site.mode, **counts, "sensitivity_norm": norm, **asdict(timeouts), "warnings": warnings}
        )
        return
    active = sum(map(site.is_active, site.inverters))
    lines = [
        f"{site_path} is valid.",
        f"Mode         {site.mode}" + ("" if active else ": nothing is written"),
        f"Devices      inverters: {len(site.inverters)} ({active} active), meters: {len(site.meters)}",
        f"Control      {control.method}, every {control.period_s:g} s, {control.objective} objective",
        f"Band         {control.v_min_pu:g} to {control.v_max_pu:g} p.u.",
        f"Watchdog     readings are stale after {timeouts.stale_after_s:g} s, "
        f"leases last {timeouts.revert_after_s:g} s, fallback is {site.watchdog.fallback}",
        f"Sensitivity  norm {norm:.6g} p.u. per MW and Mvar",
        *(f"Warning: {warning}" for warning in warnings),
    ]
    click.echo("\n".join(map(printable, lines)))
