import gc
from contextlib import AsyncExitStack
from pathlib import Path

import click

from edge_ctrl.cli.abandon import abandon
from edge_ctrl.cli.logs import log_to_stderr
from edge_ctrl.cli.output import ANY_PATH

# A request in flight holds a dozen objects. With Python's usual 700, every cycle of a large site
# would set the garbage collector off several times, to find nothing.
_NEW_OBJECTS_PER_COLLECTION = 20_000


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
def command(site_path: Path) -> None:
    """Run the controller until it is stopped.

    SIGTERM or Ctrl-C applies the fallback and exits. SIGHUP reloads the site file.
    """
    gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)

    import asyncio

    log_to_stderr()
    asyncio.run(_serve(site_path))


async def _serve(site_path: Path) -> None:
    from edge_ctrl.observe.alarms import AlarmBoard
    from edge_ctrl.observe.observers import open_observers
    from edge_ctrl.runtime.plan import load_plan
    from edge_ctrl.runtime.service import Service
    from edge_ctrl.runtime.supervisor import Supervisor

    # Code lives as long as the process, so no collection need stall a cycle to look through it.
    gc.freeze()
    plan, alarms = load_plan(site_path), AlarmBoard()
    service = Service(plan, alarms)
    supervisor = Supervisor(service, site_path, alarms)
    with supervisor.handling_signals():
        async with (
            service.station,
            open_observers(plan.site, alarms) as observing,
            AsyncExitStack() as extras,
        ):
            observers = list(observing.observers)
            if plan.site.mqtt:
                from edge_ctrl.runtime.status_topic import StatusTopic

                status_topic = await extras.enter_async_context(StatusTopic(plan.site.mqtt, alarms))
                observers.append(status_topic.observe)
            await supervisor.run(observers, lambda stack: abandon(site_path, stack))
