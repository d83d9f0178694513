"""One unit id on a link: checked reads and writes, and the back-off that protects its neighbours."""

import asyncio
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from device_drivers.contract import DeviceError, DeviceRefusedError
from device_drivers.modbus.errors import LostWriteError, NoReplyError, RejectedError
from device_drivers.modbus.gaps import Gaps
from device_drivers.modbus.registers import LONGEST_READ, READ_HOLDING
from device_drivers.modbus.transport.connection import Connection
from device_drivers.modbus.transport.framing import EXCEPTION_BIT, Request
from device_drivers.modbus.transport.link import ModbusLink
from device_drivers.modbus.transport.outcome import Outcome

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
WRITE_ONE, WRITE_MANY = 6, 16
_BUSY_CODES = (5, 6)
_GATEWAY_CODES = (10, 11)
_CODE_NAMES = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}
_BUSY_PAUSES_S = (0.05, 0.1, 0.2)
_PDU_HEAD = struct.Struct(">BHH")

_TIMEOUT_ALONE_S, _TIMEOUT_SHARED_S = 2.0, 1.0
_SHORTEST_PROBE_S = 0.1
_SHORTEST_TRY_S = 0.2
_FULL_PROBE_EVERY = 16
# A silent unit rests nine times as long as we waited, so such units take a tenth of the link's time.
_REST_PER_WAIT = 9
_LONGEST_REST_S = 30.0


class _MisfitError(DeviceError):
    """A reply that is neither an answer to the request nor an exception."""


@dataclass(frozen=True, slots=True)
class UnitSettings:
    timeout_s: float | None = None
    """The default is shorter on a bus or a shared link, where a wait also holds up the other units."""
    request_gap_s: float = 0.0
    connect_delay_s: float = 0.0
    max_read_registers: int = LONGEST_READ


class Unit:
    """It never reconnects by itself, because after a reconnect the device has to be discovered again."""

    def __init__(self, link: ModbusLink, unit_id: int, settings: UnitSettings) -> None:
        link.enrol(unit_id, settings.request_gap_s, settings.connect_delay_s)
        self.id = unit_id
        self.max_read_registers = settings.max_read_registers
        self._link = link
        self._given_timeout_s = settings.timeout_s
        self._timeout_s = _TIMEOUT_ALONE_S
        self._connection: Connection | None = None
        self._begun: Outcome | None = None
        """The outcome of `begin_fetch`, until it is taken."""
        self.has_needed_repeats = False
        """Whether a read has had to be sent again."""
        self._misses = 0
        self._last_miss = ""
        self._quiet_until_s = self._rest_until_s = 0.0
        self.gaps = Gaps(self.ask)

    async def open(self) -> None:
        self._drop_begun()
        self.gaps.clear()
        is_shared = len(self._link.unit_ids) > 1 or self._link.endpoint.rtu_framing
        self._timeout_s = self._given_timeout_s or (_TIMEOUT_SHARED_S if is_shared else _TIMEOUT_ALONE_S)
        self._connection = await self._link.join(self, self._timeout_s)

    @property
    def request_gap_s(self) -> float:
        return self._link.request_gap_s

    def pause_left_s(self) -> float:
        return self._connection.pause_left_s() if self._connection else 0.0

    def slow_down(self, request_gap_s: float = 0.0, connect_delay_s: float = 0.0) -> None:
        """Keep at least to this pace from now on. It is for a scan, which learns the make as it goes."""
        self._link.enrol(self.id, request_gap_s, connect_delay_s)

    async def close(self) -> None:
        self._drop_begun()
        if self._connection is not None:
            self._connection.answering.discard(self.id)
        self._connection = None
        await self._link.leave(self)

    def read_request(
        self, address: int, count: int, function: int = READ_HOLDING, unit_id: int | None = None
    ) -> Request:
        """Here and below, `unit_id` names a second unit id at which the same device answers."""
        return _read_request(unit_id or self.id, function, address, count)

    async def read(
        self, address: int, count: int, function: int = READ_HOLDING, unit_id: int | None = None
    ) -> bytes:
        return (await self.fetch(self.read_request(address, count, function, unit_id)))[2:]

    async def try_read(self, request: Request) -> bytes | None:
        """Read from a unit id that may not exist, and return None if it rejects the read.

        The wait is short, and a silence raises NoReplyError without counting against this unit.
        """
        connection = self._connected()
        timeout_s = min(self._timeout_s, max(4 * connection.slowest_reply_s, _SHORTEST_TRY_S))
        try:
            reply = await connection.ask(request, timeout_s)
        finally:
            self._forget_second_id(connection, request)
        if _fits(request, reply):
            return reply[2:]
        if len(reply) == 2 and reply[1] in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE):
            return None
        raise NoReplyError(f"unit {request.unit} gave no usable reply")

    async def write(
        self, address: int, data: bytes, function: int = WRITE_MANY, unit_id: int | None = None
    ) -> None:
        """A value of two registers always goes in one request, so that it is never half written."""
        if function == WRITE_ONE and len(data) == 2:
            pdu = echo = _PDU_HEAD.pack(WRITE_ONE, address, int.from_bytes(data))
        else:
            echo = _PDU_HEAD.pack(WRITE_MANY, address, len(data) // 2)
            pdu = echo + bytes([len(data)]) + data
        was_answering = self._is_answering()
        try:
            await self.ask(Request(unit_id or self.id, pdu, echo, len(echo)))
        except (NoReplyError, _MisfitError) as error:
            if was_answering:
                raise LostWriteError(str(error)) from error
            raise

    async def fetch(self, request: Request) -> bytes:
        """Like `ask`, but repeats the request once, because a failure would cost a whole discovery.

        Use it only for reads. A write that is sent twice may be stored twice.
        """
        begun, self._begun = self._begun, None
        was_answering = begun is not None or self._is_answering()
        try:
            return await self.ask(request, begun)
        except (NoReplyError, _MisfitError):
            if not was_answering:
                raise
        self.has_needed_repeats = True
        return await self.ask(request)

    def begin_fetch(self, request: Request, on_end: Callable[[], None]) -> bool:
        """Send a read to this unit's own id, but only if all is well with it. Return whether it was sent.

        After `on_end`, call `take_reply`, and if that gives nothing, `fetch` with the same request.
        """
        connection = self._connection
        if connection is None or connection.ended is not None:
            return False
        if self._misses or self.id not in connection.answering or not self.gaps.is_empty:
            return False
        self._begun = Outcome(on_end)
        connection.queue(request, self._timeout_s, self._begun)
        return True

    def take_reply(self, request: Request) -> bytes | None:
        if self._begun is None or not _fits(request, reply := self._begun.reply):
            return None
        self._begun = None
        return reply

    def _drop_begun(self) -> None:
        if self._begun:
            self._begun.cancel()
            self._begun = None

    def _is_answering(self) -> bool:
        return self._connection is not None and self.id in self._connection.answering

    async def ask(self, request: Request, begun: Outcome | None = None) -> bytes:
        """Send a request, and return its reply without the frame. Any other reply raises an error.

        If the request has been sent already, `begun` is the outcome of that first attempt.
        """
        connection, retries = self._connected(), 0
        while True:
            timeout_s = await self._prepare_probe(connection) if self._misses else self._timeout_s
            try:
                reply = begun.result() if begun and not retries else await connection.ask(request, timeout_s)
            except NoReplyError as error:
                self._note_miss(connection, str(error), timeout_s)
                raise
            finally:
                if request.unit != self.id:
                    self._forget_second_id(connection, request)
            if _fits(request, reply):
                if self._misses:
                    self._note_answer()
                return reply
            self._raise_unless_busy(connection, request, reply, timeout_s)
            if retries == len(_BUSY_PAUSES_S):
                raise DeviceRefusedError(f"unit {self.id} stays busy")
            await asyncio.sleep(_BUSY_PAUSES_S[retries])
            retries += 1

    def _connected(self) -> Connection:
        if self._connection is None:
            raise DeviceError("not connected")
        return self._connection

    def _forget_second_id(self, connection: Connection, request: Request) -> None:
        """Nobody polls a second unit id, so its last answer would keep a dead connection open."""
        if request.unit not in self._link.unit_ids:
            connection.answering.discard(request.unit)

    def _raise_unless_busy(
        self, connection: Connection, request: Request, reply: bytes, wait_s: float
    ) -> None:
        function, address, _ = _PDU_HEAD.unpack_from(request.pdu)
        action = f"{'write' if function in (WRITE_ONE, WRITE_MANY) else 'read'} at {address}"
        if len(reply) != 2 or reply[0] != function | EXCEPTION_BIT:
            raise _MisfitError(f"unit {self.id} sent a reply that does not fit the {action}")
        code = reply[1]
        if code in _GATEWAY_CODES:
            cause = f"the gateway cannot reach unit {self.id}"
            connection.answering.discard(self.id)
            self._note_miss(connection, cause, min(wait_s, connection.slowest_reply_s))
            raise NoReplyError(cause)
        self._note_answer()
        if code not in _BUSY_CODES:
            name = _CODE_NAMES.get(code, "vendor's own")
            raise RejectedError(f"unit {request.unit} rejected the {action}: exception {code} ({name})", code)

    async def _prepare_probe(self, connection: Connection) -> float:
        """Wait until this silent unit may be asked again, and say how long to wait for its reply."""
        now_s = asyncio.get_running_loop().time()
        if connection.answering and now_s < self._rest_until_s:
            raise NoReplyError(self._last_miss)
        if now_s < self._quiet_until_s:
            await asyncio.sleep(self._quiet_until_s - now_s)
        if not connection.answering or self._misses % _FULL_PROBE_EVERY == 0:
            return self._timeout_s
        return min(self._timeout_s, max(4 * connection.slowest_reply_s, _SHORTEST_PROBE_S))

    def _note_miss(self, connection: Connection, cause: str, waited_s: float) -> None:
        now_s = asyncio.get_running_loop().time()
        self._misses += 1
        self._last_miss = cause
        self._link.silent_unit_ids.add(self.id)
        if self._link.endpoint.rtu_framing:
            # RTU cannot tell a late reply from the next one, so let it arrive while nothing is asked.
            self._quiet_until_s = now_s + 2 * self._timeout_s - waited_s
        if self._misses > 1 and connection.answering:
            rest_s = waited_s * _REST_PER_WAIT * len(self._link.silent_unit_ids)
            self._rest_until_s = now_s + min(rest_s, _LONGEST_REST_S)

    def _note_answer(self) -> None:
        self._misses, self._rest_until_s = 0, 0.0
        self._link.silent_unit_ids.discard(self.id)


@lru_cache(maxsize=1024)
def _read_request(unit_id: int, function: int, address: int, count: int) -> Request:
    """Like devices are asked the same, and can share the request."""
    pdu = _PDU_HEAD.pack(function, address, count)
    return Request(unit_id, pdu, bytes([function, 2 * count]), 2 + 2 * count)


def _fits(request: Request, reply: bytes) -> bool:
    return len(reply) == request.reply_size and reply.startswith(request.reply_start)
