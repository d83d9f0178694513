"""The relay as a process."""

import json
import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from edge_ctrl.config.relay import RelayFile
from edge_ctrl.config.site import Site
from edge_ctrl.runtime.loaded_site import load_relay_files
from edge_ctrl.runtime.process.daemon import Daemon
from edge_ctrl.runtime.relay.forwarding import Relay
from edge_ctrl.runtime.state.state_dir import open_as_owner

log = logging.getLogger("edge_ctrl")

# A relay's own lease is short, and the controller may not repeat a command before it ends.
_HANDED_OVER = "handover-commands.json"


class RelayProcess(Daemon):
    is_relay = True

    def load(self, recorded: Site | None) -> None:
        file = recorded if isinstance(recorded, RelayFile) else load_relay_files(self.site_path)
        self._relay = Relay(file, self.alarms, self.folders_for(file))
        self.pool = self._relay.pool

    @asynccontextmanager
    async def working(self) -> AsyncIterator[None]:
        commands = {}
        for folder in self.pool.site_lock.folders:
            with suppress(OSError, ValueError):
                commands = json.loads((folder.path / _HANDED_OVER).read_bytes())
                (folder.path / _HANDED_OVER).unlink()
        if self.is_successor:
            self._relay.take_over(commands)
        # This comes after the lock, since a second relay must not touch the first one's status.
        async with self._relay.status:
            yield

    async def cycle(self, on_cycle: Callable[[], None]) -> None:
        await self._relay.run(on_cycle)

    async def reload(self) -> None:
        log.warning("a relay does not reload its file; restart it")

    async def stop(self) -> None:
        for folder in self.pool.site_lock.folders if self.handover else ():
            with suppress(OSError):
                descriptor = open_as_owner(folder.path / _HANDED_OVER, os.O_WRONLY | os.O_TRUNC)
                with os.fdopen(descriptor, "w") as file:
                    json.dump(self._relay.commands(), file)
        log.info("stopped for a restart" if self.handover else "stopped")

    def summary(self) -> str:
        file = self._relay.file
        return f"{file.mode} mode, relaying {len(file.devices)} devices under {file.mqtt.topic}"
