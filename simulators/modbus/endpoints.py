"""Puts a link on a TCP port or on a pseudo-terminal."""

import asyncio
import os
import tty
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

from simulators.modbus.link import ServedLink


@asynccontextmanager
async def tcp_port(link: ServedLink, host: str, port: int) -> AsyncIterator[int]:
    """Listen, and give the port. Port 0 is any free one."""
    server = await asyncio.get_running_loop().create_server(link.new_session, host, port)
    try:
        yield port or server.sockets[0].getsockname()[1]
    finally:
        server.close()
        link.hang_up()


@contextmanager
def serial_line(link: ServedLink) -> Iterator[str]:
    """Open a pseudo-terminal, and give the path that a client opens."""
    loop = asyncio.get_running_loop()
    # Both ends stay open, so that clients may come and go.
    our_end, client_end = os.openpty()
    session = link.new_session()

    def receive() -> None:
        with suppress(BlockingIOError):
            session.data_received(os.read(our_end, 1024))

    try:
        tty.setraw(client_end)
        os.set_blocking(our_end, False)
        session.connection_made(_Line(our_end))
        loop.add_reader(our_end, receive)
        yield os.ttyname(client_end)
    finally:
        session.connection_lost(None)
        loop.remove_reader(our_end)
        os.close(our_end)
        os.close(client_end)


class _Line(asyncio.WriteTransport):
    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor

    def is_closing(self) -> bool:
        return False

    def write(self, data: bytes | bytearray | memoryview) -> None:
        # As on a real line, what nobody listens to is lost.
        with suppress(BlockingIOError):
            os.write(self._descriptor, data)
