from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@click.option("--only", multiple=True, metavar="NAME", help="Resume just this inverter. May be repeated.")
@json_option
def command(site_path: Path, only: tuple[str, ...], as_json: bool) -> None:
    """End every `release`, so that the service may command the inverters again."""
    from edge_ctrl.runtime.dispatch.release import resume

    was_released = resume(site_path, only)
    if as_json:
        print_json({"released": False, "was_released": was_released, "only": only})
    else:
        click.echo("Resumed." if was_released else "No release was in force.")
