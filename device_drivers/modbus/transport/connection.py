"""One open connection: requests take turns, are paced, and time out."""

import asyncio
from typing import cast

from device_drivers.contract import DeviceError
from device_drivers.modbus.errors import NoReplyError
from device_drivers.modbus.transport.deadlines import Deadlines
from device_drivers.modbus.transport.endpoint import Endpoint, SerialEndpoint
from device_drivers.modbus.transport.framing import FramingError, Request, RtuFraming, TcpFraming
from device_drivers.modbus.transport.outcome import Outcome

_MISSES_WHEN_MUTE = 2
# Some devices ignore requests for up to 5 s after connecting; hanging up on them would loop for ever.
_PATIENCE_AFTER_CONNECT_S = 6.0
_RTU_OVERHEAD_BYTES = 6
# The longest frame fits, and Python serves so small a block from its own pools.
_READ_BYTES = 384

_Turn = tuple[Request, float, asyncio.Future[bytes] | Outcome]


class Connection(asyncio.Protocol):
    """Callbacks drive it, so a cancelled caller's request still keeps the line until its reply or timeout."""

    def __init__(
        self,
        endpoint: Endpoint,
        request_gap_s: float,
        connect_delay_s: float,
        deadlines: Deadlines | None = None,
    ) -> None:
        self._loop, self._deadlines = asyncio.get_running_loop(), deadlines or Deadlines()
        self._framing = RtuFraming() if endpoint.rtu_framing else TcpFraming()
        serial = endpoint if isinstance(endpoint, SerialEndpoint) else None
        self._character_s = serial.character_s if serial else 0.0
        self._gap_s = max(request_gap_s, serial.frame_gap_s if serial else 0.0)
        self._connect_delay_s = connect_delay_s
        self._transport: asyncio.Transport | None = None
        self._waiting: list[_Turn] = []
        self._in_flight: _Turn | None = None
        self._pause: asyncio.TimerHandle | None = None
        """Ends the pause before the next request."""
        self._sent_at_s = self._free_at_s = self._patient_until_s = 0.0
        self._misses = 0
        self.ended: str | None = None
        """Why the connection is closed."""
        self.answering: set[int] = set()
        """The units whose last request was answered."""
        self.slowest_reply_s = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # asyncio otherwise allocates 256 KiB for each read.
        transport.max_size = _READ_BYTES  # type: ignore[attr-defined]
        self._free_at_s = self._loop.time() + self._connect_delay_s
        self._patient_until_s = self._free_at_s + _PATIENCE_AFTER_CONNECT_S

    def connection_lost(self, exc: Exception | None) -> None:
        if not self._patient_until_s or self._misses:
            self.close("the connection was lost")
        else:
            self.close("the device hung up before it answered; it may serve only one client at a time")

    def close(self, reason: str) -> None:
        if self.ended is not None:
            return
        self.ended = reason
        if self._pause:
            self._pause.cancel()
        if self._in_flight:
            self._deadlines.discard(self._time_out)
            self._waiting.insert(0, self._in_flight)
        self._pause = self._in_flight = None
        while self._waiting:
            future = self._waiting.pop(0)[2]
            if not future.done():
                future.set_exception(DeviceError(reason))
        if self._transport:
            self._transport.abort()

    def pause_left_s(self) -> float:
        return max(self._free_at_s - self._loop.time(), 0.0)

    def slow_down(self, request_gap_s: float) -> None:
        if request_gap_s > self._gap_s:
            self._gap_s = request_gap_s
            self._free_at_s = max(self._free_at_s, self._loop.time() + request_gap_s)

    def ask(self, request: Request, timeout_s: float) -> asyncio.Future[bytes]:
        """Queue a request, and return a future of its reply. `timeout_s` counts from when it is sent."""
        future: asyncio.Future[bytes] = self._loop.create_future()
        self.queue(request, timeout_s, future)
        return future

    def queue(self, request: Request, timeout_s: float, future: asyncio.Future[bytes] | Outcome) -> None:
        if self.ended is not None:
            raise DeviceError(self.ended)
        self._waiting.append((request, timeout_s, future))
        if self._in_flight is None and self._pause is None:
            self._send_next()

    def _send_next(self) -> None:
        now_s = self._loop.time()
        if now_s < self._free_at_s:
            self._pause = self._loop.call_at(self._free_at_s, self._end_pause)
            return
        while self._waiting and self._transport:
            request, timeout_s, future = turn = self._waiting.pop(0)
            if future.done():
                continue
            if self._character_s:
                timeout_s += self._character_s * (len(request.pdu) + request.reply_size + _RTU_OVERHEAD_BYTES)
            self._in_flight, self._sent_at_s = turn, now_s
            self._deadlines.add(self._time_out, now_s + timeout_s)
            self._transport.write(self._framing.frame(request))
            return

    def _end_pause(self) -> None:
        self._pause, self._free_at_s = None, 0.0
        self._send_next()

    def data_received(self, data: bytes) -> None:
        turn = self._in_flight
        try:
            reply = self._framing.reply(data, turn[0] if turn else None)
        except FramingError as error:
            self.close(str(error))
            return
        if reply is None or turn is None:
            return
        request, _, future = turn
        now_s = self._loop.time()
        if now_s - self._sent_at_s > self.slowest_reply_s:
            self.slowest_reply_s = now_s - self._sent_at_s
        self._misses, self._patient_until_s = 0, 0.0
        self.answering.add(request.unit)
        if not future.done():
            future.set_result(reply)
        self._end_turn(now_s)

    def _time_out(self) -> None:
        assert self._in_flight is not None
        request, timeout_s, future = self._in_flight
        instead = self._framing.abandon(request)
        if not future.done():
            silence = f"a request to unit {request.unit} timed out after {timeout_s:.2g} s"
            future.set_exception(NoReplyError(silence, instead))
        self._misses += 1
        self.answering.discard(request.unit)
        now_s = self._loop.time()
        if self._misses >= _MISSES_WHEN_MUTE and not self.answering and now_s >= self._patient_until_s:
            self.close("nothing answers on the connection")
        else:
            self._end_turn(now_s)

    def _end_turn(self, now_s: float) -> None:
        self._deadlines.discard(self._time_out)
        self._in_flight = None
        if self._gap_s:
            self._free_at_s = now_s + self._gap_s
        if self._waiting:
            self._send_next()
