from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@click.argument("manager_command", metavar="[-- COMMAND...]", nargs=-1)
@json_option
def command(site_path: Path, manager_command: tuple[str, ...], as_json: bool) -> None:
    """Restart the running controller or relay, while the inverters keep their setpoints.

    The service replaces itself with a new process. If COMMAND is given, that is run
    instead to stop and start it, as in: -- systemctl restart edge-ctrl

    If no new service takes over, this applies the fallback and exits 1.
    """
    from edge_ctrl.cli.moving import run_and_release
    from edge_ctrl.runtime.process.restart import restart

    run_and_release(restart(site_path, manager_command))
    if as_json:
        print_json({"restarted": True})
    else:
        click.echo("Restarted.")
