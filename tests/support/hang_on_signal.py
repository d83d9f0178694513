"""Runs edge-ctrl, and makes it hang on a signal. It says so on the notify socket, which keeps the order.

SIGUSR1 blocks the event loop. SIGUSR2 leaves the loop running, but no cycle ever finishes.
"""

import asyncio
import signal
import threading

from edge_ctrl.cli.main import main
from edge_ctrl.runtime.notify import notify
from edge_ctrl.runtime.station import Station


def block(*_):
    notify("HUNG")
    threading.Event().wait()


async def never_read(_):
    notify("HUNG")
    await asyncio.Event().wait()


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, block)
    signal.signal(signal.SIGUSR2, lambda *_: setattr(Station, "read", never_read))
    main()
