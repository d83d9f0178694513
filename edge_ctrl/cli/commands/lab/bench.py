"""`edge-ctrl bench`."""

import ipaddress
import math
from pathlib import Path
from typing import Any

import click

from edge_ctrl.cli.logs import log_to_stderr
from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import printable

_YEAR_S = 366 * 86400


def _a_number(_context: click.Context, _option: click.Parameter, value: float | None) -> float | None:
    if value is not None and math.isnan(value):
        raise click.BadParameter("must be a number.")
    return value


def _an_address(_context: click.Context, _option: click.Parameter, value: str) -> str:
    try:
        return str(ipaddress.ip_address(value))
    except ValueError:
        raise click.BadParameter("must be an IP address of this machine, such as 127.0.0.1.") from None


@click.command()
@click.argument("scenario_file", metavar="SCENARIO", type=ANY_PATH)
@click.option(
    "--out",
    "folder",
    type=ANY_PATH,
    default="bench-site",
    show_default=True,
    metavar="FOLDER",
    help="Where to write site.toml and sensitivity.csv.",
)
@click.option(
    "--speed",
    type=click.FloatRange(1, 10_000),
    default=1.0,
    callback=_a_number,
    metavar="N",
    help="Run the scenario N times as fast. The site file's times shrink to match.",
)
@click.option(
    "--start",
    "start_s",
    type=click.FloatRange(0, _YEAR_S),
    default=0.0,
    callback=_a_number,
    metavar="S",
    help="Begin S seconds into the scenario.",
)
@click.option(
    "--duration",
    "duration_s",
    type=click.FloatRange(0, _YEAR_S, min_open=True),
    callback=_a_number,
    metavar="S",
    help="Stop after S real seconds. By default it stops when the scenario ends.",
)
@click.option(
    "--base-port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="Use successive ports from this one. By default it takes any that are free.",
)
@click.option(
    "--bind",
    "host",
    default="127.0.0.1",
    show_default=True,
    callback=_an_address,
    metavar="ADDRESS",
    help="The address to listen on. Modbus has no login.",
)
@json_option
def command(scenario_file: Path, base_port: int | None, as_json: bool, **options: Any) -> None:
    """Serve simulated inverters for any client, and write a site file for them.

    The inverters and meters of SCENARIO answer over Modbus and MQTT, coupled by an AC power flow.
    When the bench reports that it is ready, start `edge-ctrl run` on the site file in another terminal.
    It ends with a summary, also on Ctrl-C or SIGTERM.
    """
    import asyncio
    import logging

    from edge_ctrl.lab.bench.run import Options, serve
    from edge_ctrl.lab.scenario.loading import load_scenario

    log_to_stderr()
    scenario = load_scenario(scenario_file)
    for note in scenario.notes:
        logging.getLogger("edge_ctrl").warning("%s", note)
    summary = asyncio.run(serve(scenario, Options(base_port=base_port or 0, **options)))
    if as_json:
        print_json(summary)
    else:
        click.echo(_in_words(summary))


def _in_words(summary: dict[str, Any]) -> str:
    lines = [
        "Simulated time     {simulated_s:.1f} s",
        "Outside the band   {outside_s:.1f} s ({outside_pct:.2f} %)",
        *(["Voltage            {v_min_pu:.4f} to {v_max_pu:.4f} p.u."] if summary["simulated_s"] else []),
        "Curtailed          {curtailed_pct:.2f} %",
        "Reactive energy    {reactive_mvarh:.4f} Mvarh",
        "Reads              {reads}",
        "Writes             {writes} ({refused_writes} refused; {flash_writes} values stored in flash)",
    ]
    limit = (
        "Limit              {meter}: {quantity} over {limit:g} for {over_s:.1f} s, "
        "and at most {longest_over_s:.1f} s on end"
    )
    limits = [printable(limit.format(**each)) for each in summary["limits"]]
    return "\n".join([*(line.format(**summary) for line in lines), *limits])
