"""What `scan` and `setup` share: their options, and scanning one address with progress shown."""

import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_ctrl.problems import InputError, Problem, printable, suggest

if TYPE_CHECKING:
    from device_drivers.modbus.mapped.layout import RegisterMap
    from device_drivers.modbus.transport.endpoint import Endpoint
    from edge_ctrl.commission.scan import Found, SeveralMapsError


def finite(_context: click.Context, _option: click.Parameter, value: float | None) -> float | None:
    if value is not None and math.isnan(value):
        raise click.BadParameter("nan is not a number.")
    return value


_OPTIONS = (
    click.option(
        "--unit",
        "units",
        metavar="N",
        multiple=True,
        help="A unit id, range or list, such as 1-10,126. By default the first of the usual ones in use.",
    ),
    click.option(
        "--register-map",
        metavar="MAP",
        help='A map file, or a shipped map such as "huawei". By default the make is recognised.',
    ),
    click.option(
        "--timeout",
        "timeout_s",
        metavar="S",
        type=click.FloatRange(0.01, 60),
        callback=finite,
        help="Seconds to wait for each reply. By default 1, or 2 for the first unit over TCP.",
    ),
    click.option(
        "--connect-delay",
        "connect_delay_s",
        metavar="S",
        type=click.FloatRange(0, 60),
        callback=finite,
        help="Seconds to wait after connecting, for a device that ignores early requests.",
    ),
)


def scan_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def named_map(option: str | None) -> tuple[str | None, "RegisterMap | None"]:
    """The map that --register-map names, and how a site file would name it."""
    from device_drivers.profiles import shipped_maps
    from edge_ctrl.config.connections.register_map import read_register_map, shipped_map

    if option is None:
        return None, None
    if (name := option.strip().lower()) in shipped_maps():
        return name, shipped_map(name)
    path = Path(option).absolute()
    if not (path.suffix or path.exists()):
        mend = suggest(option, shipped_maps(), f"Choose from {', '.join(shipped_maps())}.")
        raise InputError(
            Problem("--register-map", "", f'"{option}" is neither a shipped map nor a file', mend)
        )
    return str(path), read_register_map(path)


def scan_address(
    url: str,
    endpoint: "Endpoint",
    unit_ids: Sequence[int],
    register_map: str | None,
    timeout_s: float | None,
    connect_delay_s: float | None,
) -> tuple[list["Found"], dict[str, str | float]]:
    """The devices found, and the keys that their entries share. RunError if there is none."""
    import asyncio

    from device_drivers.modbus.transport.unit import UnitSettings
    from edge_ctrl.commission.scan import is_plain_silence, scan

    register_map, layout = named_map(register_map)
    settings = UnitSettings(timeout_s, connect_delay_s=connect_delay_s or 0.0)
    try:
        inventory = asyncio.run(
            scan(
                endpoint,
                unit_ids,
                settings,
                layout,
                lambda unit: _progress(f"Asking unit {unit}"),
                _ask_which_map,
            )
        )
    finally:
        _progress("")
    for unit, error in inventory.failures.items():
        if not is_plain_silence(error):
            click.echo(printable(f"Unit {unit} is left out: {error}."), err=True)

    given = {"register_map": register_map, "timeout_s": timeout_s, "connect_delay_s": connect_delay_s}
    connection = {"driver": "registers" if layout else "sunspec", "url": url}
    return inventory.found, {**connection, **{key: value for key, value in given.items() if value}}


def _ask_which_map(unsure: "SeveralMapsError") -> "Found | None":
    """Only a person at a terminal is asked. Otherwise the error lists the maps."""
    from edge_ctrl.commission.scan import live_values

    if not (sys.stdin.isatty() and sys.stderr.isatty()):
        return None
    by_name = {str(each.recognised_as): each for each in unsure.found}
    click.echo(f"Unit {unsure.found[0].unit} cannot be told for sure. Compare with its display:", err=True)
    for name, each in by_name.items():
        click.echo(f"  {name}: {live_values(each.reading)}", err=True)
    return by_name.get(click.prompt("Which map is right", type=click.Choice([*by_name, "none"]), err=True))


def _progress(text: str) -> None:
    if sys.stderr.isatty():
        click.echo(f"\r{text:16}\r", err=True, nl=False)
