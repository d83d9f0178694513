"""Starts and stops all that watches the service: the history, the page and the metrics."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.history.aggregation import Consumer, Tally
from edge_ctrl.observe.history.recorder import Recorder
from edge_ctrl.observe.record import CycleRecord, Observer
from edge_ctrl.observe.status.live import Live
from edge_ctrl.observe.status.recent import Recent
from edge_ctrl.observe.web.listeners import Listeners
from edge_ctrl.observe.web.routes import Routes


class Observing:
    def __init__(self, observers: list[Observer], listeners: Listeners) -> None:
        self.observers = observers
        self._listeners = listeners

    @property
    def page_url(self) -> str | None:
        """None while the page is switched off, or its port is taken."""
        return self._listeners.page_url


@asynccontextmanager
async def open_observers(
    site: Site, alarms: AlarmBoard, site_path: Path = Path("site.toml")
) -> AsyncIterator[Observing]:
    """Start the observers, and stop them on leaving. The caller must hold the site's lock.

    They learn of a reload from the `site` in each record. A port that is taken or a failing disk raises an
    alarm, never an exception. On leaving, the rest of the history is saved, for which the disk gets a few
    seconds at most.
    """
    recent = Recent(site)
    consumers: list[Consumer] = [recent.add_cycles]
    tally = Tally(consumers)
    live = Live(site, site_path, recent, tally.catch_up)
    listeners = Listeners(site, Routes(live), alarms)

    def observe(record: CycleRecord) -> None:
        tally.add(record)
        live.add(record)
        listeners.follow(record.site)

    observers: list[Observer] = [observe]
    async with AsyncExitStack() as stack:
        if site.state_dir is not None:
            recorder = Recorder(site.state_dir, alarms, tally.catch_up)
            stack.push_async_callback(recorder.close)
            consumers.append(recorder.add_cycles)
            observers.append(recorder.add)
        stack.push_async_callback(listeners.close)
        await listeners.open()
        stack.push_async_callback(_end, asyncio.create_task(listeners.keep_open(), name="listeners"))
        yield Observing(observers, listeners)


async def _end(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])
