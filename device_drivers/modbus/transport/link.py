"""The one connection to an endpoint, which every unit behind it shares."""

import asyncio
import os
import termios

from device_drivers.modbus.errors import UnreachableError
from device_drivers.modbus.transport.connection import Connection
from device_drivers.modbus.transport.deadlines import Deadlines
from device_drivers.modbus.transport.endpoint import Endpoint, SerialEndpoint

# Long enough for TCP to send a lost SYN again.
_SHORTEST_CONNECT_TIMEOUT_S = 3.0


class ModbusLink:
    """Opens when the first unit needs it, and closes when the last has left."""

    def __init__(
        self, endpoint: Endpoint, turnstile: asyncio.Lock | None = None, deadlines: Deadlines | None = None
    ) -> None:
        """A site's links share their `deadlines`, and a `turnstile` that spreads out their units' starts."""
        self.endpoint = endpoint
        self._turnstile, self._deadlines = turnstile or asyncio.Lock(), deadlines
        self.unit_ids: set[int] = set()
        self.silent_unit_ids: set[int] = set()
        self.request_gap_s = self._connect_delay_s = 0.0
        self._users: set[object] = set()
        self._connection: Connection | None = None
        self._opening = asyncio.Lock()
        self._failures = 0
        self._last_failure = ""

    def enrol(self, unit_id: int, request_gap_s: float, connect_delay_s: float) -> None:
        """The link keeps to the slowest pace that any of its units asks for."""
        self.unit_ids.add(unit_id)
        self.request_gap_s = max(self.request_gap_s, request_gap_s)
        self._connect_delay_s = max(self._connect_delay_s, connect_delay_s)
        if self._connection is not None:
            self._connection.slow_down(request_gap_s)

    async def join(self, user: object, timeout_s: float) -> Connection:
        self._users.add(user)
        failures = self._failures
        # Only one unit starts in each turn of the event loop, because a thousand discoveries at once
        # would starve every other task. No I/O happens under this lock, so a dead device delays nobody.
        async with self._turnstile:
            await asyncio.sleep(0)
        async with self._opening:
            if self._connection is not None and self._connection.ended is None:
                return self._connection
            # If an attempt failed while we waited for the lock, we report that instead of trying again.
            if self._failures == failures:
                try:
                    self._connection = await self._open(timeout_s)
                except (OSError, ValueError, termios.error) as error:
                    self._failures += 1
                    self._last_failure = f"cannot open {self.endpoint.place}: {_cause(error)}"
                else:
                    return self._connection
            raise UnreachableError(self._last_failure)

    async def leave(self, user: object) -> None:
        self._users.discard(user)
        if not self._users:
            await self.close()

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close("the connection was closed")
            # asyncio closes the socket on the loop's next turn.
            await asyncio.sleep(0)

    async def _open(self, timeout_s: float) -> Connection:
        loop, endpoint = asyncio.get_running_loop(), self.endpoint
        connection = Connection(endpoint, self.request_gap_s, self._connect_delay_s, self._deadlines)
        if isinstance(endpoint, SerialEndpoint):
            # A site without a serial line does not spend the memory that pyserial takes.
            from device_drivers.modbus.transport.serial_port import SerialPort

            SerialPort(endpoint, connection)
        else:
            async with asyncio.timeout(max(timeout_s, _SHORTEST_CONNECT_TIMEOUT_S)):
                await loop.create_connection(lambda: connection, endpoint.host, endpoint.port)
        return connection


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if "exclusively lock" in str(error):
        return "another program is using the port"
    number = error.args[0] if error.args else None
    if isinstance(number, int) and number > 0:
        return os.strerror(number).lower()
    return str(getattr(error, "strerror", None) or error)
