"""A TCP server for a protocol without a login, whose clients cannot take the cycle's time or memory.

Nothing is read ahead, so a flood waits in the kernel's buffers, and TCP then slows its sender.
"""

import asyncio
import errno
import logging
import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from ipaddress import ip_address, ip_network

from edge_ctrl.config.control_room import LOOPBACK, ServerConfig, listen_address
from edge_ctrl.observe.alarms import AlarmBoard

log = logging.getLogger("edge_ctrl")

MOST_CLIENTS = 8
_BETWEEN_ACCEPTS_S = 0.02
# This pause is shared by all clients, so it bounds the server's part of the event loop's time.
_BETWEEN_FRAMES_S = 0.003
_FRAME_TIME_S = 10.0
_KERNEL_BUFFER_BYTES = 16 * 1024
_RETRY_PORT_S = 1.0


class Client:
    """One connection. Its methods raise OSError when it is closed or has stalled."""

    def __init__(self, connection: socket.socket, turn: asyncio.Lock) -> None:
        self._loop, self._connection, self._turn = asyncio.get_running_loop(), connection, turn
        self.rank = False, self._loop.time()
        """When the server is full, the client with the lowest rank is dropped."""

    def note_valid_request(self) -> None:
        self.rank = True, self._loop.time()

    async def read_frame(self, head_bytes: int, bytes_after: Callable[[bytes], int]) -> bytes:
        """A client may be silent between frames, but not inside one. `bytes_after` is given the head."""
        head = await self._read(1)
        async with asyncio.timeout(_FRAME_TIME_S):
            head += await self._read(head_bytes - 1)
            frame = head + await self._read(bytes_after(head))
        await self._await_turn()
        return frame

    async def write_frame(self, frame: bytes) -> None:
        async with asyncio.timeout(_FRAME_TIME_S):
            await self._loop.sock_sendall(self._connection, frame)
        await self._await_turn()

    async def _read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (more := await self._loop.sock_recv(self._connection, count - len(data))):
                raise ConnectionResetError
            data += more
        return data

    async def _await_turn(self) -> None:
        async with self._turn:
            await asyncio.sleep(_BETWEEN_FRAMES_S)


class TcpServer:
    def __init__(
        self, name: str, config: ServerConfig, alarms: AlarmBoard, serve: Callable[[Client], Awaitable[None]]
    ) -> None:
        self._name, self._listen, self._alarms, self._serve = name, config.listen, alarms, serve
        self._allowed = [ip_network(each) for each in config.allowed_clients] or LOOPBACK
        self._clients: dict[asyncio.Task[None], Client] = {}
        self._turn = asyncio.Lock()
        self._has_logged_a_bug = False

    async def run(self) -> None:
        """Serve until cancelled. A port that cannot be opened raises an alarm, and is tried again."""
        try:
            with await self._open_port() as listener:
                while True:
                    with suppress(OSError):
                        connection, (host, *_) = await asyncio.get_running_loop().sock_accept(listener)
                        self._admit(connection, host)
                    await asyncio.sleep(_BETWEEN_ACCEPTS_S)
        finally:
            self._alarms.clear(f"{self._name}_port", f"{self._listen} is no longer wanted")
            for task in self._clients:
                task.cancel()
            if self._clients:
                await asyncio.wait(self._clients)

    async def _open_port(self) -> socket.socket:
        host, port = listen_address(self._listen)
        while True:
            try:
                listener = socket.create_server(
                    (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
                )
                break
            except OSError as error:
                cause = os.strerror(error.errno or errno.EINVAL)
                text = (
                    f"the {self._name} server cannot listen on {self._listen} ({cause}), so it gets no orders"
                )
                self._alarms.set(f"{self._name}_port", text)
            await asyncio.sleep(_RETRY_PORT_S)
        listener.setblocking(False)
        # Each connection inherits these.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _KERNEL_BUFFER_BYTES)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _KERNEL_BUFFER_BYTES)
        log.info("the %s server listens on %s", self._name, self._listen)
        self._alarms.clear(f"{self._name}_port", f"the {self._name} server can listen again")
        return listener

    def _admit(self, connection: socket.socket, host: str) -> None:
        if not any(ip_address(host) in network for network in self._allowed):
            connection.close()
            text = f"the {self._name} server refused {host}, which is not in allowed_clients"
            self._alarms.note("client_refused", text)
            return
        # A dropped client takes a moment to close, and dropping it again would free no place.
        staying = [task for task in self._clients if not (task.cancelling() or task.done())]
        if len(staying) >= MOST_CLIENTS:
            # Connections that have sent nothing valid go first, so that the control room keeps its place.
            min(staying, key=lambda task: self._clients[task].rank).cancel()
        client = Client(connection, self._turn)
        task = asyncio.create_task(self._serve_safely(client))
        self._clients[task] = client
        task.add_done_callback(self._clients.pop)
        task.add_done_callback(lambda _: connection.close())

    async def _serve_safely(self, client: Client) -> None:
        try:
            await self._serve(client)
        except OSError:
            pass
        except Exception:
            # No request may stop control. It is logged only once, since a client could repeat it without end.
            if not self._has_logged_a_bug:
                log.exception("the %s server failed on a request", self._name)
            self._has_logged_a_bug = True
