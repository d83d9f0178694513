"""The real service on the test's own loop."""

import asyncio
from contextlib import AsyncExitStack
from unittest.mock import patch

from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.control_loop import ControlLoop
from edge_ctrl.runtime.loaded_site import load_site_files

_SAVED = ("journal.json", "*.npz")


def slow_latch(interval_s):
    """A context for long runs in virtual time, where five looks a second at the latch cost the most."""
    return patch("edge_ctrl.runtime.state.site_lock._LATCH_POLL_S", interval_s)


class RunningService:
    """Leaving is a clean stop."""

    def __init__(self, site_path, observers=()):
        self.site_path = site_path
        self.alarms = AlarmBoard()
        self.service = ControlLoop(load_site_files(site_path), self.alarms)
        self.record = None
        self.events = []
        self._observers = [self._observe, *observers]
        self._exits = AsyncExitStack()

    async def __aenter__(self):
        await self._exits.enter_async_context(self.service.pool)
        self._exits.push_async_callback(self.service.save_memories)
        self.cycling = asyncio.create_task(self.service.run(self._observers))
        self._exits.push_async_callback(self._end_cycles)
        return self

    async def __aexit__(self, *_):
        await self.stop()

    async def stop(self):
        await self._exits.aclose()

    async def kill(self):
        """In virtual time: end as by kill -9, with nothing more on the wire or on disk."""
        loop, state_dir = asyncio.get_running_loop(), self.service.loaded.site.state_dir
        on_disk = {path: path.read_bytes() for name in _SAVED for path in state_dir.glob(name)}
        loop.set_network(up=False)
        await self.stop()
        loop.set_network(up=True)
        for path in state_dir.glob("*.npz"):
            path.unlink()
        for path, content in on_disk.items():
            path.write_bytes(content)

    async def reload(self):
        await self.service.reload(load_site_files(self.site_path))

    def standing(self, kind):
        """The devices with that alarm; None stands for the site."""
        return {alarm.device for alarm in self.alarms.standing if alarm.kind == kind}

    def _observe(self, record):
        self.record = record
        self.events += record.events

    async def _end_cycles(self):
        self.cycling.cancel()
        await asyncio.wait([self.cycling])
        if not self.cycling.cancelled():
            self.cycling.result()
