import click

from edge_ctrl.cli.output import json_option, print_json
from edge_ctrl.cli.scanning import scan_address, scan_options


@click.command()
@click.argument("url")
@scan_options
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
    from edge_ctrl.commission import scan_report
    from edge_ctrl.commission.scan import parse_target

    found, keys = scan_address(url, *parse_target(url, units), register_map, timeout_s, connect_delay_s)
    if as_json:
        print_json(scan_report.as_json(found, keys))
    else:
        click.echo(scan_report.as_toml(found, keys))
