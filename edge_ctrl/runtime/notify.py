"""systemd's notify protocol."""

import os
import socket
from contextlib import suppress


def notify(*assignments: str) -> None:
    """Tell systemd, if it is listening. Never blocks and never fails."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender:
        sender.sendto("\n".join(assignments).encode(), "\0" + address[1:] if address[0] == "@" else address)
