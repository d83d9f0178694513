"""Keeps the page's port and the local socket open, through failures and reloads."""

import asyncio
import errno
import ipaddress
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from edge_ctrl.config.http import split_listen
from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.status.address import local_socket, page_url, short_form
from edge_ctrl.observe.web.hosts import allows_host
from edge_ctrl.observe.web.server import Response, Server

log = logging.getLogger("edge_ctrl")

_ALARM = "http"
_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 5.0
_LOOKUP_TIME_S = 1.0


class Listeners:
    def __init__(self, site: Site, route: Callable[[str], Response], alarms: AlarmBoard) -> None:
        self.page_url: str | None = None
        self._site, self._route, self._alarms = site, route, alarms
        self._changed = asyncio.Event()
        self._listen = "off"
        self._port: Server | None = None
        self._address: str | None = None
        self._local: Server | None = None

    def follow(self, site: Site) -> None:
        if site is not self._site:
            self._site = site
            self._changed.set()

    async def keep_open(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            missing = (self._listen != "off" and not self._port) or (self._address and not self._local)
            with suppress(TimeoutError):
                async with asyncio.timeout(retry_s if missing else None):
                    await self._changed.wait()
            self._changed.clear()
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
            await self.open()

    async def open(self) -> None:
        """Try once to listen where the site now asks."""
        listen, address = self._site.http.listen, local_socket(self._site)
        if address != self._address:
            await self._close_local()
            self._address = address
        if address and not self._local:
            # A failure needs no alarm, because `edge-ctrl status` then uses the port.
            with suppress(OSError):
                self._local = Server(_bind_local(address), self._route)
        if listen != self._listen:
            await self._close_port()
            self._alarms.clear(_ALARM, f"the status page is no longer wanted on {self._listen}")
            self._listen = listen
        if listen != "off" and not self._port:
            await self._open_port()

    async def close(self) -> None:
        await self._close_port()
        await self._close_local()

    async def _open_port(self) -> None:
        try:
            listener = await _bind_port(*split_listen(self._listen))
        except (OSError, UnicodeError) as error:
            self._alarms.set(
                _ALARM,
                f"the status page cannot listen on {self._listen} ({_cause(error)}). "
                "Control goes on, and the port is tried again; or change listen under [http]",
            )
            return
        address, port = listener.getsockname()[:2]
        self.page_url = page_url(address, port)
        self._port = Server(listener, self._route, partial(self._allows_host, address))
        log.info("the status page is at %s", self.page_url)
        self._alarms.clear(_ALARM, f"the status page can listen on {self._listen} again")

    def _allows_host(self, bound_to: str, header: str, arrived_at: str) -> bool:
        return allows_host(self._site.http, header, bound_to=bound_to, arrived_at=arrived_at)

    async def _close_port(self) -> None:
        server, self._port, self.page_url = self._port, None, None
        if server:
            await server.close()

    async def _close_local(self) -> None:
        server, self._local = self._local, None
        if server and self._address:
            _remove_socket_file(self._address)
            await server.close()


async def _bind_port(host: str, port: int) -> socket.socket:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        async with asyncio.timeout(_LOOKUP_TIME_S):
            found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        host = str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])
    return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)


def _cause(error: Exception) -> str:
    cause = getattr(error, "strerror", None) or "the name cannot be looked up"
    return str(cause).partition(" (while attempting")[0]


def _bind_local(address: str) -> socket.socket:
    with short_form(address) as short:
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(short) == errno.ECONNREFUSED:
                _remove_socket_file(address)
        listener = socket.create_server(short, family=socket.AF_UNIX)
    if not address.startswith("\0"):
        # Connecting to a socket needs write permission. We give it to everyone who may read the socket, since
        # they can read the history too.
        with suppress(OSError):
            mode = Path(address).stat().st_mode & 0o777
            Path(address).chmod(mode | (mode & 0o444) >> 1)
    return listener


def _remove_socket_file(address: str) -> None:
    with suppress(OSError):
        if not address.startswith("\0") and Path(address).is_socket():
            Path(address).unlink()
