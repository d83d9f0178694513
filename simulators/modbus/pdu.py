"""Answers one request, whatever frame it came in."""

import struct
from enum import IntEnum
from typing import Protocol, runtime_checkable

READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY = 3, 4, 6, 16
MAX_READ_REGISTERS = 125
MAX_WRITE_REGISTERS = 123
_ADDRESS_AND_COUNT = struct.Struct(">HH")


class Code(IntEnum):
    ILLEGAL_FUNCTION = 1
    ILLEGAL_ADDRESS = 2
    ILLEGAL_VALUE = 3
    DEVICE_FAILURE = 4
    BUSY = 6
    NO_SUCH_UNIT = 11


class RefusedError(Exception):
    def __init__(self, code: Code) -> None:
        self.code = code


class Registers(Protocol):
    """A device's holding registers. Both methods may raise RefusedError."""

    def read(self, address: int, count: int) -> bytes: ...

    def write(self, address: int, words: bytes, function: int) -> None: ...


@runtime_checkable
class InputRegisters(Protocol):
    """The second table, which only some makes have."""

    def read_input(self, address: int, count: int) -> bytes: ...


def refusal(request: bytes, code: Code) -> bytes:
    return bytes((request[0] | 0x80, code))


def answer(registers: Registers, request: bytes, *, drop_writes: bool = False) -> bytes:
    function = request[0]
    try:
        if function == READ_HOLDING:
            words = registers.read(*_read_range(request))
            return bytes((function, len(words))) + words
        if function == READ_INPUT and isinstance(registers, InputRegisters):
            words = registers.read_input(*_read_range(request))
            return bytes((function, len(words))) + words
        if function in (WRITE_ONE, WRITE_MANY):
            words = _written_words(request)
            if not drop_writes:
                registers.write(int.from_bytes(request[1:3]), words, function)
            return request[:5]
    except RefusedError as error:
        return refusal(request, error.code)
    return refusal(request, Code.ILLEGAL_FUNCTION)


def _read_range(request: bytes) -> tuple[int, int]:
    if len(request) == 5:
        address, count = _ADDRESS_AND_COUNT.unpack_from(request, 1)
        if 1 <= count <= MAX_READ_REGISTERS:
            return address, count
    raise RefusedError(Code.ILLEGAL_VALUE)


def _written_words(request: bytes) -> bytes:
    if request[0] == WRITE_ONE and len(request) == 5:
        return request[3:]
    if request[0] == WRITE_MANY and len(request) > 6:
        count = int.from_bytes(request[3:5])
        if count <= MAX_WRITE_REGISTERS and request[5] == 2 * count == len(request) - 6:
            return request[6:]
    raise RefusedError(Code.ILLEGAL_VALUE)


def garbled(reply: bytes) -> bytes:
    """A well-formed reply to another question: one register short, or the echo of another address."""
    if reply[0] in (READ_HOLDING, READ_INPUT):
        return bytes((reply[0], reply[1] - 2)) + reply[2:-2]
    if reply[0] in (WRITE_ONE, WRITE_MANY):
        return reply[:2] + bytes((reply[2] ^ 1,)) + reply[3:]
    return reply
