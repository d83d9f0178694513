import logging
import os
import sys
from pathlib import Path

import click

from edge_ctrl.cli.logs import flush_logs, log_to_stderr
from edge_ctrl.cli.output import ANY_PATH

log = logging.getLogger("edge_ctrl")


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
def command(site_path: Path) -> None:
    """Run the controller until it is stopped.

    SIGTERM or Ctrl-C applies the fallback and exits. SIGHUP reloads the site file.
    """
    import asyncio

    log_to_stderr()
    asyncio.run(_serve(site_path))


async def _serve(site_path: Path) -> None:
    from edge_ctrl.observe.alarms import AlarmBoard
    from edge_ctrl.observe.observers import open_observers
    from edge_ctrl.runtime.plan import load_plan
    from edge_ctrl.runtime.service import Service
    from edge_ctrl.runtime.supervisor import Supervisor

    plan, alarms = load_plan(site_path), AlarmBoard()
    service = Service(plan, alarms)
    supervisor = Supervisor(service, site_path, alarms)
    with supervisor.handling_signals():
        async with service.station, open_observers(plan.site, alarms) as observing:
            await supervisor.run(observing.observers, lambda stack: _abandon(site_path, stack))


def _abandon(site_path: Path, stack: str) -> None:
    """Become a fresh process that applies the fallback: that frees the lock and every connection."""
    log.critical("the control loop has hung, so the service applies the fallback and exits. It was at:")
    for line in stack.splitlines():
        log.critical("%s", line)
    flush_logs()
    os.execv(
        sys.executable, [sys.executable, "-m", "edge_ctrl", "fallback", "--after-hang", "--", str(site_path)]
    )
