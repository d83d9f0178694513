import math
import sys
from pathlib import Path

import click

from edge_ctrl.cli.output import json_option, print_json
from edge_ctrl.problems import printable


def _finite(_context: click.Context, _option: click.Parameter, value: float | None) -> float | None:
    if value is not None and math.isnan(value):
        raise click.BadParameter("nan is not a number of seconds.")
    return value


@click.command()
@click.argument("url")
@click.option(
    "--unit",
    "units",
    metavar="N",
    multiple=True,
    help="A unit id, range or list, such as 1-10,126. By default the first of 1, 126 and 3 with a device.",
)
@click.option(
    "--register-map", metavar="MAP", help='Read through this map file, or "sma", instead of SunSpec.'
)
@click.option(
    "--timeout",
    "timeout_s",
    metavar="S",
    type=click.FloatRange(0.01, 60),
    callback=_finite,
    help="Seconds to wait for each reply. By default 1, or 2 for the first unit over TCP.",
)
@click.option(
    "--connect-delay",
    "connect_delay_s",
    metavar="S",
    type=click.FloatRange(0, 60),
    callback=_finite,
    help="Seconds to wait after connecting, for a device that ignores early requests.",
)
@json_option
def command(
    url: str,
    units: tuple[str, ...],
    register_map: str | None,
    timeout_s: float | None,
    connect_delay_s: float | None,
    as_json: bool,
) -> None:
    """List the Modbus devices at URL, and draft their entries for a site file. Never writes.

    URL is tcp://HOST:PORT, rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600.

    The output is TOML, with what was found in comments, so it can be appended to a site file.
    Many devices serve one client at a time: stop the service before you scan those.
    """
    import asyncio

    from device_drivers.modbus.transport.unit import UnitSettings
    from device_drivers.profiles import shipped_maps
    from edge_ctrl.commission import scan_report
    from edge_ctrl.commission.scan import is_plain_silence, parse_target, scan
    from edge_ctrl.config.connections.register_map import read_register_map

    endpoint, unit_ids = parse_target(url, units)
    layout = None
    if register_map is not None:
        shipped = shipped_maps().get(register_map)
        register_map = register_map if shipped else str(Path(register_map).absolute())
        layout = read_register_map(shipped or Path(register_map))
    settings = UnitSettings(timeout_s, connect_delay_s=connect_delay_s or 0.0)
    try:
        inventory = asyncio.run(
            scan(endpoint, unit_ids, settings, layout, lambda unit: _progress(f"Asking unit {unit}"))
        )
    finally:
        _progress("")
    for unit, error in inventory.failures.items():
        if not is_plain_silence(error):
            click.echo(printable(f"Unit {unit} is left out: {error}."), err=True)

    given = {"register_map": register_map, "timeout_s": timeout_s, "connect_delay_s": connect_delay_s}
    connection = {"driver": "registers" if layout else "sunspec", "url": url}
    keys = {**connection, **{key: value for key, value in given.items() if value}}
    if as_json:
        print_json(scan_report.as_json(inventory.found, keys))
    else:
        click.echo(scan_report.as_toml(inventory.found, keys))


def _progress(text: str) -> None:
    if sys.stderr.isatty():
        click.echo(f"\r{text:16}\r", err=True, nl=False)
