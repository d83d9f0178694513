"""A GET-only HTTP server whose clients cannot take the control loop's time or memory."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus

import h11

log = logging.getLogger("edge_ctrl")

MOST_CLIENTS = 32
_CLIENT_TIME_S = 10.0
_LONGEST_REQUEST_BYTES = 16 * 1024
# Each connection carries one request, so this pause limits how much of the event loop's time a flood can
# take.
_BETWEEN_ACCEPTS_S = 0.005

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_HEADERS = [
    ("Allow", "GET, HEAD"),
    ("Cache-Control", "no-store"),
    ("Connection", "close"),
    ("Content-Security-Policy", _POLICY),
    ("Referrer-Policy", "no-referrer"),
    ("X-Content-Type-Options", "nosniff"),
]


@dataclass(frozen=True, slots=True)
class Response:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


def refusal(status: HTTPStatus) -> Response:
    return Response(f"{status.phrase}\n".encode(), status=status)


_FOREIGN_HOST = Response(
    b"This host name is not allowed. Add it to allowed_hosts under [http] in the site file.\n",
    status=HTTPStatus.FORBIDDEN,
)


class Server:
    """Takes over a listening socket, and answers each path with `route`.

    `allows_host` is given a request's Host header, and the address at which the request arrived.
    """

    def __init__(
        self,
        listener: socket.socket,
        route: Callable[[str], Response],
        allows_host: Callable[[str, str], bool] | None = None,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._listener, self._route, self._allows_host = listener, route, allows_host
        self._clients: dict[asyncio.Task[None], None] = {}
        self._logged_a_bug = False
        listener.setblocking(False)
        self._next_accept: asyncio.Handle = self._loop.call_soon(self._await_client)

    async def close(self) -> None:
        self._next_accept.cancel()
        self._loop.remove_reader(self._listener.fileno())
        self._listener.close()
        for client in self._clients:
            client.cancel()
        if self._clients:
            await asyncio.wait(self._clients)

    def _await_client(self) -> None:
        self._loop.add_reader(self._listener.fileno(), self._accept)

    def _accept(self) -> None:
        self._loop.remove_reader(self._listener.fileno())
        self._next_accept = self._loop.call_later(_BETWEEN_ACCEPTS_S, self._await_client)
        try:
            connection, _ = self._listener.accept()
        except OSError:
            return
        if len(self._clients) >= MOST_CLIENTS:
            # The oldest client is dropped, so that stalled clients cannot lock out a health check.
            next(iter(self._clients)).cancel()
        connection.setblocking(False)
        client = self._loop.create_task(self._serve(connection))
        self._clients[client] = None
        client.add_done_callback(self._clients.pop)
        client.add_done_callback(lambda _: connection.close())

    async def _serve(self, connection: socket.socket) -> None:
        with suppress(OSError):
            async with asyncio.timeout(_CLIENT_TIME_S):
                await self._exchange(connection)
                # Closing with bytes unread would reset the connection, and could lose the response.
                connection.shutdown(socket.SHUT_WR)
                await self._loop.sock_recv(connection, 4 * _LONGEST_REQUEST_BYTES)

    async def _exchange(self, connection: socket.socket) -> None:
        parser = h11.Connection(h11.SERVER, max_incomplete_event_size=_LONGEST_REQUEST_BYTES)
        try:
            while (request := parser.next_event()) is h11.NEED_DATA:
                parser.receive_data(await self._loop.sock_recv(connection, 4096))
            if not isinstance(request, h11.Request):
                return
            response, with_body = self._answer(request, connection), request.method != b"HEAD"
        except h11.RemoteProtocolError as error:
            response, with_body = refusal(HTTPStatus(error.error_status_hint)), True
        headers = [("Content-Type", response.content_type), ("Content-Length", str(len(response.body)))]
        head = h11.Response(
            status_code=response.status, reason=response.status.phrase, headers=headers + _HEADERS
        )
        await self._loop.sock_sendall(connection, parser.send(head))
        if with_body:
            await self._loop.sock_sendall(connection, response.body)

    def _answer(self, request: h11.Request, connection: socket.socket) -> Response:
        # Only HTTP/1.0 may leave the header out, and no browser does.
        host = dict(request.headers).get(b"host")
        if (
            host
            and self._allows_host
            and not self._allows_host(host.decode("latin-1"), connection.getsockname()[0])
        ):
            return _FOREIGN_HOST
        if request.method not in (b"GET", b"HEAD"):
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        try:
            return self._route(request.target.decode("latin-1").partition("?")[0])
        except Exception:
            # A bug in a page must not stop control. It is logged only once, since a client could repeat the
            # request without end.
            if not self._logged_a_bug:
                log.exception("the status page failed")
            self._logged_a_bug = True
            return refusal(HTTPStatus.INTERNAL_SERVER_ERROR)
