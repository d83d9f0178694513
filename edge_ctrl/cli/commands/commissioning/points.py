from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import InputError, Problem


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@json_option
def command(site_path: Path, as_json: bool) -> None:
    """Print the IEC 60870-5-104 server's point list as CSV, for the control room's engineers."""
    import csv
    import io

    from edge_ctrl.config.site import load_site
    from edge_ctrl.runtime.control_room.iec104.points import point_list

    config = load_site(site_path).control_room.iec104
    if config is None:
        mend = 'Add the table [control_room.iec104], with listen = "127.0.0.1:2404".'
        raise InputError(Problem(site_path, "", "has no IEC 60870-5-104 server", mend))
    points = list(point_list(config))
    if as_json:
        print_json({"points": points})
        return
    text = io.StringIO()
    writer = csv.DictWriter(text, list(points[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(points)
    click.echo(text.getvalue(), nl=False)
