"""Runs edge-ctrl, and makes it hang on a signal. It says so on the notify socket, which keeps the order.

SIGUSR1 blocks the event loop. SIGUSR2 leaves the loop running, but no cycle ever finishes.
"""

import asyncio
import logging
import signal
import threading

from edge_ctrl.cli.main import main
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.process.systemd import notify


class NeverPrinted:
    def __str__(self):
        notify("HUNG")
        threading.Event().wait()


def block(*_):
    """In the middle of a log line: the worst place, since the hang has to be logged too."""
    logging.getLogger("edge_ctrl").warning("%s", NeverPrinted())


async def never_read(_):
    notify("HUNG")
    await asyncio.Event().wait()


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, block)
    signal.signal(signal.SIGUSR2, lambda *_: setattr(DevicePool, "read", never_read))
    main()
