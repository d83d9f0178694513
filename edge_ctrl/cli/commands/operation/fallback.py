from pathlib import Path

import click

from edge_ctrl.cli.logs import log_to_stderr
from edge_ctrl.cli.output import ANY_PATH
from edge_ctrl.problems import RunError


@click.command(hidden=True)
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@click.option("--after-hang", is_flag=True, hidden=True)
def command(site_path: Path, after_hang: bool) -> None:
    """Apply the site's fallback after the service has crashed. The systemd unit calls this."""
    import asyncio

    from edge_ctrl.runtime.dispatch.release import apply_fallback
    from edge_ctrl.runtime.state.handover import pending_handover
    from edge_ctrl.runtime.state.last_run import find_last_run

    log_to_stderr()
    if not after_hang and pending_handover(find_last_run(site_path).folders):
        click.echo("A restart is under way, so the setpoints stay in force.", err=True)
    elif unreturned := asyncio.run(apply_fallback(site_path)):
        raise RunError(f"The fallback did not reach {', '.join(unreturned)}.")
    if after_hang:
        raise RunError("The control loop hung. The inverters have their fallback.")
