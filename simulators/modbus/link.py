"""The devices behind one port or serial line, and a client's conversation with them.

Nothing here knows of sockets: a `Session` is an asyncio protocol, and works on any transport.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import cast

from simulators.devices.device import SimulatedDevice
from simulators.devices.faults import Fault, FaultKind
from simulators.modbus.framing import Frame, NotModbusError, ServerRtuFraming, ServerTcpFraming
from simulators.modbus.pdu import WRITE_MANY, WRITE_ONE, Code, Registers, answer, garbled, refusal

_BITS_PER_CHARACTER = 10
_GAP_CHARACTERS = 3.5
_RTU_OVERHEAD = 3
# A silence this long ends an unfinished RTU frame. A real line needs less, but has no scheduler to wait for.
_RTU_SILENCE_S = 0.25
_MOST_WAITING_REPLIES = 64


@dataclass(frozen=True, slots=True)
class ServedUnit:
    device: SimulatedDevice
    registers: Registers
    answers_any_id: bool = False
    one_connection: bool = False
    on_request: Callable[[], None] | None = None
    silent_after_connect_s: float = 0.0
    other_units: Mapping[int, Registers] = field(default_factory=dict)
    """Further unit ids at which the same device answers, unless another device on the link has them."""


class ServedLink:
    def __init__(self, units: dict[int, ServedUnit], *, rtu: bool = False, baud: int | None = None) -> None:
        """With `baud`, the link is a serial line: exchanges take their time, and nothing can be closed."""
        self.units = units
        self._other_units = {
            unit_id: ServedUnit(unit.device, registers)
            for unit in units.values()
            for unit_id, registers in unit.other_units.items()
        }
        self.rtu = rtu
        self.baud = baud
        self.framing = ServerRtuFraming() if rtu else ServerTcpFraming()
        self.sessions: set[ClientConnection] = set()
        self.receive_buffer = memoryview(bytearray(1024))
        alone = next(iter(units.values())) if len(units) == 1 else None
        self._catch_all = alone if alone and alone.answers_any_id and not rtu else None
        for unit in units.values():
            unit.device.on_fault_change.append(self._faults_changed)

    def new_session(self) -> "ClientConnection":
        return ClientConnection(self)

    def unit(self, unit_id: int) -> ServedUnit | None:
        return self.units.get(unit_id) or self._other_units.get(unit_id, self._catch_all)

    def fault(self, kind: FaultKind) -> Fault | None:
        """A fault of the connection itself, which any device behind it may bring."""
        return next(filter(None, (unit.device.faults.get(kind) for unit in self.units.values())), None)

    @property
    def is_down(self) -> bool:
        return self.baud is None and not any(unit.device.is_online for unit in self.units.values())

    def admits_another(self) -> bool:
        serves_one = self.fault("one_connection") or any(unit.one_connection for unit in self.units.values())
        return not self.is_down and not (serves_one and self.sessions)

    def wire_time_s(self, request: bytes, reply: bytes) -> float:
        if self.baud is None:
            return 0.0
        characters = len(request) + len(reply) + 2 * _RTU_OVERHEAD + _GAP_CHARACTERS
        return characters * _BITS_PER_CHARACTER / self.baud

    def hang_up(self) -> None:
        for session in list(self.sessions):
            session.hang_up()

    def _faults_changed(self) -> None:
        if self.is_down:
            self.hang_up()
        for session in list(self.sessions):
            session.watch_idleness()


class ClientConnection(asyncio.BufferedProtocol):
    """Replies leave in the order of their requests, so a late one holds up those behind it."""

    def __init__(self, link: ServedLink) -> None:
        self._link = link
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.WriteTransport | None = None
        self._received = bytearray()
        self._waiting: deque[tuple[float, bytes]] = deque()
        self._send_timer: asyncio.TimerHandle | None = None
        self._idle_timer: asyncio.TimerHandle | None = None
        self._opened_at_s = self._heard_at_s = self._loop.time()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.WriteTransport, transport)
        if self._link.admits_another():
            self._link.sessions.add(self)
            self.watch_idleness()
        else:
            self.hang_up()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._link.sessions.discard(self)
        for timer in (self._send_timer, self._idle_timer):
            if timer:
                timer.cancel()

    def hang_up(self) -> None:
        if transport := self._transport:
            self.connection_lost(None)
            transport.abort()

    def pause_writing(self) -> None:
        # The client asks without ever reading.
        self.hang_up()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._link.receive_buffer

    def buffer_updated(self, nbytes: int) -> None:
        self.data_received(self._link.receive_buffer[:nbytes])

    def data_received(self, data: bytes | memoryview) -> None:
        now_s = self._loop.time()
        if self._link.rtu and now_s - self._heard_at_s > _RTU_SILENCE_S:
            self._received.clear()
        self._heard_at_s = now_s
        self._received += data
        try:
            while self._transport and (request := self._link.framing.take(self._received)):
                self._serve(request)
        except NotModbusError:
            self.hang_up()

    def watch_idleness(self) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
        if self._link.baud is None and (fault := self._link.fault("idle_close")):
            left_s = self._heard_at_s + fault.delay_s - self._loop.time()
            if left_s > 1e-6:
                self._idle_timer = self._loop.call_later(left_s, self.watch_idleness)
            else:
                self.hang_up()

    def _serve(self, request: Frame) -> None:
        unit = self._link.unit(request.unit)
        if unit is None:
            self._report_absence(request)
            return
        if request.pdu[0] in (WRITE_ONE, WRITE_MANY):
            unit.device.counts.writes += 1
        else:
            unit.device.counts.reads += 1
        if self._link.baud is None and self._heard_at_s - self._opened_at_s < unit.silent_after_connect_s:
            return
        if unit.device.faults:
            self._serve_with_faults(unit, request)
        else:
            self._reply(request, _answer(unit, request.pdu))

    def _serve_with_faults(self, unit: ServedUnit, request: Frame) -> None:
        faults = unit.device.faults
        if not unit.device.is_online:
            self._report_absence(request)
            return
        if "hang" in faults or self._heard_at_s - self._opened_at_s < faults.delay_s("slow_start"):
            return
        if faults.strikes("resets"):
            if self._link.baud is None:
                self.hang_up()
            return
        lost = faults.strikes("loss")
        # Half the losses are of the reply, so that a write may take effect unacknowledged.
        if lost and unit.device.chance.random() < 0.5:
            return
        reply = refusal(request.pdu, Code.BUSY) if faults.strikes("busy") else _answer(unit, request.pdu)
        if faults.strikes("garbled_replies"):
            reply = garbled(reply)
        if "wrong_transaction_id" in faults:
            request = request._replace(transaction=request.transaction ^ 0x4000)
        if not lost:
            self._reply(request, reply, faults.delay_s("delay") + faults.delay_s("late_replies"))

    def _report_absence(self, request: Frame) -> None:
        if not self._link.rtu:
            self._reply(request, refusal(request.pdu, Code.NO_SUCH_UNIT))

    def _reply(self, request: Frame, reply: bytes, delay_s: float = 0.0) -> None:
        frame = self._link.framing.wrap(Frame(request.transaction, request.unit, reply))
        delay_s += self._link.wire_time_s(request.pdu, reply)
        if not delay_s and not self._waiting:
            self._write(frame)
        elif len(self._waiting) < _MOST_WAITING_REPLIES:
            self._waiting.append((self._heard_at_s + delay_s, frame))
            if len(self._waiting) == 1:
                self._send_timer = self._loop.call_at(self._waiting[0][0], self._send_next)

    def _send_next(self) -> None:
        self._write(self._waiting.popleft()[1])
        if self._waiting and self._transport:
            self._send_timer = self._loop.call_at(self._waiting[0][0], self._send_next)

    def _write(self, frame: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(frame)


def _answer(unit: ServedUnit, request: bytes) -> bytes:
    if unit.on_request:
        unit.on_request()
    reply = answer(unit.registers, request, drop_writes="ignored_writes" in unit.device.faults)
    if reply[0] & 0x80 and request[0] in (WRITE_ONE, WRITE_MANY):
        unit.device.counts.refused_writes += 1
    return reply
