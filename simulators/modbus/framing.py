"""Cuts a byte stream into requests, and wraps replies."""

import struct
from typing import NamedTuple

_HEADER = struct.Struct(">HHHB")
_LONGEST_PDU = 253


class Frame(NamedTuple):
    transaction: int
    unit: int
    pdu: bytes


class NotModbusError(Exception):
    """The stream cannot be followed any further."""


class ServerTcpFraming:
    def take(self, buffer: bytearray) -> Frame | None:
        """Remove the first request from `buffer`, if it is all there."""
        if len(buffer) < _HEADER.size:
            return None
        transaction, protocol, length, unit = _HEADER.unpack_from(buffer)
        if protocol != 0 or not 2 <= length <= _LONGEST_PDU + 1:
            raise NotModbusError
        end = _HEADER.size + length - 1
        if len(buffer) < end:
            return None
        pdu = bytes(buffer[_HEADER.size : end])
        del buffer[:end]
        return Frame(transaction, unit, pdu)

    def wrap(self, frame: Frame) -> bytes:
        return _HEADER.pack(frame.transaction, 0, len(frame.pdu) + 1, frame.unit) + frame.pdu


class ServerRtuFraming:
    """Without a line's timing, a request's end follows from its function code."""

    def take(self, buffer: bytearray) -> Frame | None:
        if len(buffer) < 4:
            return None
        end = _request_length(buffer)
        if len(buffer) < end:
            return None
        request = bytes(buffer[:end])
        if crc(request[:-2]) != request[-2:]:
            buffer.clear()
            return None
        del buffer[:end]
        return Frame(0, request[0], request[1:-2])

    def wrap(self, frame: Frame) -> bytes:
        body = bytes((frame.unit,)) + frame.pdu
        return body + crc(body)


def _request_length(buffer: bytearray) -> int:
    if 1 <= buffer[1] <= 6:
        return 8
    if buffer[1] in (15, 16):
        return 9 + (buffer[6] if len(buffer) > 6 else 0)
    return len(buffer)


def _remainder(byte: int) -> int:
    for _ in range(8):
        byte = (byte >> 1) ^ (0xA001 if byte & 1 else 0)
    return byte


_REMAINDERS = [_remainder(byte) for byte in range(256)]


def crc(body: bytes) -> bytes:
    value = 0xFFFF
    for byte in body:
        value = (value >> 8) ^ _REMAINDERS[(value ^ byte) & 0xFF]
    return value.to_bytes(2, "little")
