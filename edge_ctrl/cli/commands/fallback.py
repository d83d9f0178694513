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

    from edge_ctrl.config.site import load_site
    from edge_ctrl.runtime.hand_back import apply_fallback

    log_to_stderr()
    if unreturned := asyncio.run(apply_fallback(load_site(site_path))):
        raise RunError(f"The fallback did not reach {', '.join(unreturned)}.")
    if after_hang:
        raise RunError("The control loop hung. The inverters have their fallback.")
