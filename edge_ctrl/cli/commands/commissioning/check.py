from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import InputError, printable

if TYPE_CHECKING:
    from edge_ctrl.config.site import Site

_Findings = tuple["Site", list[str], dict[str, float | None], list[str]]
"""The file, and the lines, JSON keys and warnings that are special to its kind."""


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@click.option("--relay", "is_relay", is_flag=True, help="SITE is a file for `edge-ctrl relay`.")
@json_option
def command(site_path: Path, is_relay: bool, as_json: bool) -> None:
    """Validate a site file and the files it names, without touching a device."""
    from dataclasses import asdict

    site, details, figures, warnings = _check_relay(site_path) if is_relay else _check_site(site_path)
    if as_json:
        counts = {"inverters": len(site.inverters), "meters": len(site.meters)}
        print_json({"mode": site.mode, **counts, **figures, **asdict(site.timeouts), "warnings": warnings})
        return
    active = sum(map(site.is_active, site.inverters))
    lines = [
        f"{site_path} is valid.",
        f"Mode         {site.mode}" + ("" if active else ": nothing is written"),
        f"Devices      inverters: {len(site.inverters)} ({active} active), meters: {len(site.meters)}",
        *details,
        *(f"Warning: {warning}" for warning in warnings),
    ]
    click.echo("\n".join(map(printable, lines)))


def _check_site(path: Path) -> _Findings:
    import numpy as np

    from edge_ctrl.commission.check.site_warnings import warnings_about
    from edge_ctrl.runtime.loaded_site import load_site_files

    loaded = load_site_files(path)
    site, control, timeouts = loaded.site, loaded.site.control, loaded.site.timeouts
    norm, model = None, "none given, so it is learned while controlling"
    if loaded.sensitivity:
        norm = float(np.linalg.norm(loaded.sensitivity.of_voltages().matrix))
        model = f"norm {norm:.6g} p.u. per MW and Mvar" + (", as a first guess" if site.learns else "")
    details = [
        f"Control      {control.method}, every {control.period_s:g} s, {control.objective} objective",
        f"Band         {control.v_min_pu:g} to {control.v_max_pu:g} p.u.",
        f"Watchdog     readings are stale after {timeouts.stale_after_s:g} s, "
        f"leases last {timeouts.revert_after_s:g} s, fallback is {site.watchdog.fallback}",
        f"Sensitivity  {model}",
    ]
    if limits := [
        f"{meter.name}: {key} = {value:g}" for meter in site.meters for key, value in meter.limits.items()
    ]:
        details.append(f"Limits       {', '.join(limits)}. This is not a certified export limiter")
    if meter := site.export_meter:
        details.append(f"Orders       to limit the export are held at {meter.name}, as the connection point")
    warnings = [*warnings_about(loaded), *(_if_meant_for_a_relay(path) if site.mqtt else [])]
    return site, details, {"sensitivity_norm": norm}, warnings


def _if_meant_for_a_relay(path: Path) -> list[str]:
    """A site needs no key that a relay lacks, so a relay's file is a valid site too."""
    from edge_ctrl.config.relay import load_relay

    try:
        load_relay(path)
    except InputError:
        return []
    return [
        "This was checked as a controller's file, with the default band. "
        "If it is a relay's, use `edge-ctrl check --relay`, and start it with `edge-ctrl relay`."
    ]


def _check_relay(path: Path) -> _Findings:
    from edge_ctrl.commission.check.site_warnings import warnings_about_devices
    from edge_ctrl.runtime.loaded_site import load_relay_files

    file = load_relay_files(path)
    details = [
        f"Relay        every {file.control.period_s:g} s, to {file.mqtt.url} under {file.mqtt.topic}",
        f"Watchdog     the inverters' own timers are set to {file.timeouts.revert_after_s:g} s",
    ]
    return file, details, {}, list(warnings_about_devices(file))
