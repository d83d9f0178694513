"""systemd's notify protocol."""

import os
import socket
from contextlib import suppress

from edge_ctrl.problems import printable

_PERIODS_PER_WATCHDOG = 3


def notify(*assignments: str) -> None:
    """Tell systemd, if it is listening. This never blocks and never fails."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender:
        sender.sendto("\n".join(assignments).encode(), "\0" + address[1:] if address[0] == "@" else address)


def notify_ready(status: str, period_s: float) -> None:
    """Only a finished cycle feeds the watchdog, so a long period lengthens the unit's WatchdogSec."""
    assignments = ["READY=1", f"STATUS={printable(status)}"]
    configured_us = os.environ.get("WATCHDOG_USEC", "")
    if configured_us.isdecimal() and int(configured_us):
        needed_us = round(_PERIODS_PER_WATCHDOG * period_s * 1e6)
        assignments.append(f"WATCHDOG_USEC={max(int(configured_us), needed_us)}")
    notify(*assignments)
