"""Plays systemd's part: starts a unit's command in the unit's environment, and listens to it."""

import asyncio
import os
import socket
import tempfile
from contextlib import asynccontextmanager, suppress

from tests.deploy.unit_files import arguments, environment
from tests.support.programs import EDGE_CTRL, started
from tests.support.waiting import until

_PATIENCE_S = 60


class Managed:
    def __init__(self, process, listener):
        self.process, self._listener = process, listener
        self.heard = []
        """Every assignment so far, in order."""

    def listen(self):
        with suppress(BlockingIOError):
            while True:
                self.heard += self._listener.recv(4096).decode().splitlines()

    async def hear(self, assignment, times=1):
        await until(lambda: self.heard.count(assignment) >= times, f"{assignment} {times} times", _PATIENCE_S)

    async def exit_status(self):
        await asyncio.wait_for(self.process.wait(), _PATIENCE_S)
        self.listen()
        return self.process.returncode


@asynccontextmanager
async def managed(unit, config, *, key="ExecStart", program=EDGE_CTRL, abstract=False):
    # A test's own folder may have too long a path for a socket.
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener,
    ):
        path = f"{folder}/notify"
        listener.bind("\0" + path if abstract else path)
        listener.setblocking(False)
        from_systemd = {"NOTIFY_SOCKET": "@" + path if abstract else path, "WATCHDOG_USEC": "30000000"}
        from_systemd["RUNTIME_DIRECTORY"] = str(config.with_name("run"))
        config.with_name("run").mkdir(exist_ok=True)
        variables = os.environ | environment(unit) | from_systemd
        async with started(*program, *arguments(unit, key, config), env=variables) as process:
            service, loop = Managed(process, listener), asyncio.get_running_loop()
            loop.add_reader(listener, service.listen)
            try:
                yield service
            finally:
                loop.remove_reader(listener)
