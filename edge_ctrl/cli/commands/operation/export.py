import sys
import time
from collections import deque
from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.cli.period import from_option, to_option


@click.command()
@click.argument("site_file", metavar="SITE", type=ANY_PATH)
@from_option
@to_option
@click.option("--out", type=ANY_PATH, metavar="FILE", help="Write the CSV here, not to standard output.")
@click.option("--setpoints", is_flag=True, help="Write each inverter's setpoints and their reasons instead.")
@json_option
def command(
    site_file: Path, start: str | None, end: str | None, out: Path | None, setpoints: bool, as_json: bool
) -> None:
    """Write the history as a CSV log, which `identify --log` reads.

    Each row holds the means of one recording interval. The service may be running or not.
    With --json, standard output gets a summary in place of the CSV.
    """
    from edge_ctrl.config.site import load_site
    from edge_ctrl.observe.export import Export
    from edge_ctrl.observe.history.device_list import DeviceList
    from edge_ctrl.observe.history.reader import open_history
    from edge_ctrl.observe.history.time_range import parse_period, time_text
    from edge_ctrl.saving import check_output, write_output

    period, site = parse_period(start, end, time.time()), load_site(site_file)
    with open_history(site, site_file) as history:
        export = Export(history, period, DeviceList.of(site))
        lines = export.decision_lines() if setpoints else export.log_lines()
        if out:
            check_output(out, history.inputs)
            write_output(out, lines)
        elif as_json:
            deque(lines, maxlen=0)
        else:
            sys.stdout.buffer.writelines(line.encode() for line in lines)
            sys.stdout.flush()
    summary = export.summary()
    if as_json:
        print_json(summary | {"file": out and str(out)})
        return
    span = f"{time_text(summary['from_s'])} to {time_text(summary['to_s'])}"
    damage = f"; {summary['damaged_blocks']} damaged blocks are left out" if summary["damaged_blocks"] else ""
    click.echo(f"Exported {summary['intervals']:,} intervals, {span}{damage}.", err=True)
