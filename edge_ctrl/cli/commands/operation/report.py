import sys
import time
from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.cli.period import from_option, to_option


@click.command()
@click.argument("site_file", metavar="SITE", type=ANY_PATH)
@from_option
@to_option
@click.option("--out", type=ANY_PATH, metavar="FILE", help="Write the page here, not to standard output.")
@click.option("--only", metavar="NAME", help="Write a statement on this inverter, with no other's data.")
@json_option
def command(
    site_file: Path, start: str | None, end: str | None, out: Path | None, only: str | None, as_json: bool
) -> None:
    """Write an HTML report on a period of the history.

    It gives the time outside the band, each device's ten-minute means, the energy lost by each
    inverter and why, and the orders; after shadow running, what would have been commanded.
    A terminal gets the main figures in place of the page. The service may be running or not.
    """
    from edge_ctrl.config.site import load_site
    from edge_ctrl.observe.history.reader import open_history
    from edge_ctrl.observe.history.time_range import parse_period
    from edge_ctrl.observe.report import page, statement
    from edge_ctrl.observe.report.figures import build_report
    from edge_ctrl.observe.report.layout import period_text
    from edge_ctrl.saving import check_output, write_output

    period, site = parse_period(start, end, time.time()), load_site(site_file)
    with open_history(site, site_file) as history:
        if out:
            check_output(out, history.inputs)
        report = build_report(history, period, only)
    html = (
        page.report_page(report, site.title(site_file)) if only is None else statement.statement_page(report)
    )
    headlines = page.headlines if only is None else statement.headlines
    if out:
        write_output(out, html)
    if as_json:
        print_json(report.figures | {"file": out and str(out)})
    elif out or sys.stdout.isatty():
        click.echo(period_text(report.figures))
        for label, value, remark in headlines(report.figures):
            click.echo(f"{label:<24}{value} ({remark})")
        click.echo("Wrote the page." if out else "Add --out report.html for the whole page.", err=True)
    else:
        sys.stdout.buffer.write(html.encode())
        sys.stdout.flush()
