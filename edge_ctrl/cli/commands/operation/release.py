from pathlib import Path

import click

from edge_ctrl.cli.logs import log_to_stderr
from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import RunError


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@click.option("--only", multiple=True, metavar="NAME", help="Release just this inverter. May be repeated.")
@json_option
def command(site_path: Path, only: tuple[str, ...], as_json: bool) -> None:
    """Hand every inverter back to its own settings, until `resume`.

    Works whether or not the service is running, and stays in force across restarts.
    It goes by what the service recorded, so the site file need not be valid.
    """
    import asyncio

    from edge_ctrl.runtime.dispatch.release import release

    log_to_stderr()
    unreturned = asyncio.run(release(site_path, only))
    if as_json:
        print_json({"released": True, "unreturned": unreturned, "only": only})
    elif not unreturned:
        what = f"sent to {', '.join(only)}" if only else "commanded"
        click.echo(f"Released. Nothing is {what} until `edge-ctrl resume`.")
    if unreturned:
        raise RunError(
            f"The release is in force, but {', '.join(unreturned)} did not confirm it. "
            "A command on an inverter with a revert timer ends with its lease."
        )
