"""Puts a request in a frame, and finds its reply, and no other, in what comes back.

pymodbus builds and checks RTU frames. Its client is not used: it takes a late, short or misaddressed reply
for the answer, and costs several times the CPU.
"""

import struct
from typing import NamedTuple

EXCEPTION_BIT = 0x80
_LONGEST_PDU = 253
_EXCEPTION_LENGTH = 3
_LONGEST_RTU_FRAME = 256
_MBAP = struct.Struct(">HHHB")


class Request(NamedTuple):
    unit: int
    pdu: bytes
    reply_start: bytes
    """The function and byte count of a read's reply, or the whole echo of a write."""
    reply_size: int


class FramingError(Exception):
    """What arrives can no longer be matched to requests, so the connection has to go."""


class TcpFraming:
    """Matches a reply to its request by the transaction id."""

    def __init__(self) -> None:
        self._pending = b""
        self._padding = 0
        """How many more bytes the last exception claimed to have. They may or may not have come."""
        self._transaction = 0
        self._abandoned: dict[int, int] = {}
        self._foreign_transaction: int | None = None

    def frame(self, request: Request) -> bytes:
        self._transaction = self._transaction % 0xFFFF + 1
        self._foreign_transaction = None
        if len(self._pending) <= self._padding:
            self._pending = b""
        return _MBAP.pack(self._transaction, 0, 1 + len(request.pdu), request.unit) + request.pdu

    def reply(self, data: bytes, request: Request | None) -> bytes | None:
        """Take in `data`, and return the reply's PDU once it is whole."""
        data = self._pending + data
        found = None
        while len(data) > _MBAP.size:
            transaction, protocol, length, unit = _MBAP.unpack_from(data)
            padding = 0
            if data[_MBAP.size] & EXCEPTION_BIT and length <= _LONGEST_PDU + 1:
                # Some devices misstate the length of an exception, which is always the same.
                length, padding = _EXCEPTION_LENGTH, length - _EXCEPTION_LENGTH
            if protocol or not 3 <= length <= _LONGEST_PDU + 1:
                raise FramingError("the reply is not Modbus TCP; a transparent gateway needs rtu+tcp://")
            end = 6 + length
            if len(data) < end:
                break
            if request and (
                (transaction == self._transaction and unit == request.unit)
                or self._answers_all_the_same(transaction, unit, request)
            ):
                found = data[_MBAP.size : end]
            data, self._padding = data[end:], padding
        self._pending = data
        return found

    def _answers_all_the_same(self, transaction: int, unit: int, request: Request) -> bool:
        if transaction == self._transaction:
            raise FramingError(f"unit {unit} answered a request for unit {request.unit}")
        if unit != request.unit:
            return False
        if transaction == 0:
            # Some peers always answer with 0, which is safe until one of their replies is overdue.
            if unit in self._abandoned:
                raise FramingError("a reply without a transaction id may be a late one")
            return True
        if transaction != self._abandoned.get(unit):
            self._foreign_transaction = transaction
        return False

    def abandon(self, request: Request) -> str:
        """Give up on `request`, and say what came instead of its reply, if anything."""
        self._abandoned[request.unit] = self._transaction
        if self._foreign_transaction is None:
            return ""
        return (
            f"a reply had transaction id {self._foreign_transaction} instead of {self._transaction}; "
            "if that persists, set the gateway to transparent mode and use rtu+tcp://"
        )


class RtuFraming:
    """Has no transaction id, so it matches by unit, function, length and checksum."""

    def __init__(self) -> None:
        # Importing pymodbus takes 1.5 MiB, which a site without RTU need not spend.
        from pymodbus.framer import FramerRTU
        from pymodbus.pdu import DecodePDU

        self._framer = FramerRTU(DecodePDU(is_server=False))
        self._pending = b""

    def frame(self, request: Request) -> bytes:
        self._pending = b""
        return self._framer.encode(request.pdu, request.unit, 0)

    def reply(self, data: bytes, request: Request | None) -> bytes | None:
        if request is None:
            return None
        data = self._pending + data
        self._pending = data[-_LONGEST_RTU_FRAME:]
        unit = bytes([request.unit])
        exception_start = unit + bytes([request.pdu[0] | EXCEPTION_BIT])
        answer = self._hunt(data, unit + request.reply_start, request.reply_size)
        return answer or self._hunt(data, exception_start, 2)

    def abandon(self, request: Request) -> str:
        if not self._pending:
            return ""
        return "what came was garbled or answered another request; check baud, parity and wiring"

    def _hunt(self, data: bytes, start: bytes, pdu_size: int) -> bytes | None:
        """Skips noise, an adapter's echo and other units' late replies."""
        at = data.find(start)
        while at >= 0 and (crc_at := at + 1 + pdu_size) + 2 <= len(data):
            if self._framer.check_CRC(data[at:crc_at], int.from_bytes(data[crc_at : crc_at + 2])):
                return data[at + 1 : crc_at]
            at = data.find(start, at + 1)
        return None
