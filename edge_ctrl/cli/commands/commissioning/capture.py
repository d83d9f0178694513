from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH
from edge_ctrl.cli.scanning import finite, named_map, scan_options
from edge_ctrl.problems import InputError, Problem, first_few, printable


@click.command()
@click.argument("url")
@click.option(
    "--out", "out_path", metavar="FILE", type=ANY_PATH, required=True, help="The JSON file to write."
)
@scan_options
@click.option(
    "--registers",
    "ranges",
    metavar="RANGE",
    multiple=True,
    help="More to read, such as holding:0-124 or input:3000-3124. May be repeated.",
)
@click.option(
    "--seconds",
    "duration_s",
    metavar="S",
    type=click.FloatRange(0, 600),
    default=10.0,
    callback=finite,
    help="How long the trace lasts. By default 10.",
)
@click.option(
    "--request-gap",
    "request_gap_s",
    metavar="S",
    type=click.FloatRange(0, 60),
    default=0.0,
    callback=finite,
    help="Seconds between requests, for an unknown device that needs them.",
)
def command(
    url: str,
    out_path: Path,
    units: tuple[str, ...],
    register_map: str | None,
    timeout_s: float | None,
    connect_delay_s: float | None,
    ranges: tuple[str, ...],
    duration_s: float,
    request_gap_s: float,
) -> None:
    """Save the registers of an unknown or misbehaving Modbus device, with a short trace. Never writes.

    The file leaves out the address, serial numbers and unexplained text. The bench can serve it.
    """
    import asyncio

    from device_drivers.modbus.transport.unit import UnitSettings
    from edge_ctrl.commission.capture.file import write_capture
    from edge_ctrl.commission.capture.record import parse_range, record
    from edge_ctrl.commission.scan import parse_target
    from edge_ctrl.saving import check_output

    endpoint, unit_ids = parse_target(url, units)
    if len(unit_ids) > 1:
        raise InputError(Problem("--unit", "", "a capture holds one unit", "Give one unit id."))
    extra = [register for text in ranges for register in parse_range(text)]
    _, layout = named_map(register_map)
    check_output(out_path)
    settings = UnitSettings(timeout_s, request_gap_s, connect_delay_s or 0.0)
    capture = asyncio.run(record(endpoint, next(iter(unit_ids), None), settings, layout, extra, duration_s))
    write_capture(out_path, capture)
    counts = f"{len(capture.words())} registers of unit {capture.unit} and {len(capture.trace)} more readings"
    click.echo(printable(f"Saved {counts} in {out_path}. Masked: {first_few(capture.masked) or 'nothing'}."))
    if extra:
        click.echo(
            "A serial number or PIN in those ranges stays unless it is text. Look before you share it."
        )
