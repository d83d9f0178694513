"""Answers Modbus TCP requests for the SunSpec models.

pymodbus has a server too, but it can neither limit its clients nor pace them.
"""

import struct

from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.runtime.control_room.interface import Service
from edge_ctrl.runtime.control_room.sunspec import models
from edge_ctrl.runtime.control_room.sunspec.controls import LENGTH, WRITABLE, Controls
from edge_ctrl.runtime.control_room.tcp_server import Client, TcpServer
from edge_ctrl.runtime.orders.totals import summed_ratings_kw

_BASE_ADDRESS = 40000
_MARKER, _END = [0x5375, 0x6E53], [0xFFFF, 0]
_HEAD = struct.Struct(">HHHB")
"""The transaction, the protocol, the length and the unit."""
_READ, _WRITE_ONE, _WRITE_MANY = 3, 6, 16
_MOST_READ, _MOST_WRITTEN, _LONGEST_REQUEST_BYTES = 125, 123, 253
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _NO_SUCH_UNIT = 1, 2, 3, 11


class _ModbusError(Exception):
    """Its argument is the exception code for the reply."""


class SunSpecServer:
    takes_orders = True

    def __init__(self, record: CycleRecord, service: Service) -> None:
        book, alarms = service.book, service.alarms
        config = record.site.control_room.sunspec
        assert config
        self._unit, self._book, self._controls = config.unit, book, Controls(book)
        self._server = TcpServer("sunspec", config, alarms, self._serve)
        self.observe(record)

    def observe(self, record: CycleRecord) -> None:
        self._record = record
        self._read_only: list[int] = []

    async def run(self) -> None:
        await self._server.run()

    async def _serve(self, client: Client) -> None:
        while True:
            frame = await client.read_frame(_HEAD.size, _request_bytes)
            (transaction, _, _, unit), request = _HEAD.unpack_from(frame), frame[_HEAD.size :]
            try:
                if unit != self._unit:
                    raise _ModbusError(_NO_SUCH_UNIT)
                reply = self._answer(request)
            except _ModbusError as error:
                reply = bytes([request[0] | 0x80, error.args[0]])
            else:
                client.note_valid_request()
                self._book.hear("sunspec")
                if request[0] != _READ:
                    await self._book.saved()
            await client.write_frame(_HEAD.pack(transaction, 0, len(reply) + 1, unit) + reply)

    def _answer(self, request: bytes) -> bytes:
        function = request[0]
        if function not in (_READ, _WRITE_ONE, _WRITE_MANY):
            raise _ModbusError(_ILLEGAL_FUNCTION)
        if len(request) < 5 or (function != _WRITE_MANY and len(request) > 5):
            raise _ModbusError(_ILLEGAL_VALUE)
        address, number = struct.unpack_from(">HH", request, 1)
        if function == _READ:
            return struct.pack(f">BB{number}H", function, 2 * number, *self._read(address, number))
        if function == _WRITE_ONE:
            self._write(address, (number,))
        elif 0 < number <= _MOST_WRITTEN and len(request) == 6 + 2 * number and request[5] == 2 * number:
            self._write(address, struct.unpack_from(f">{number}H", request, 6))
        else:
            raise _ModbusError(_ILLEGAL_VALUE)
        return request[:5]

    def _read(self, address: int, count: int) -> list[int]:
        if not 0 < count <= _MOST_READ:
            raise _ModbusError(_ILLEGAL_VALUE)
        registers, first = self._registers(), address - _BASE_ADDRESS
        if not 0 <= first <= len(registers) - count:
            raise _ModbusError(_ILLEGAL_ADDRESS)
        return registers[first : first + count]

    def _write(self, address: int, values: tuple[int, ...]) -> None:
        controls_address = _BASE_ADDRESS + len(self._registers()) - len(_END) - (2 + LENGTH)
        offset = address - controls_address
        if offset not in WRITABLE or offset + len(values) - 1 not in WRITABLE:
            raise _ModbusError(_ILLEGAL_ADDRESS)
        if not self._controls.write(offset, values, summed_ratings_kw(self._record)):
            raise _ModbusError(_ILLEGAL_VALUE)

    def _registers(self) -> list[int]:
        if not self._read_only:
            record = self._record
            identity = models.identity(record, self._unit)
            self._read_only = [*_MARKER, *identity, *models.measurements(record), *models.ratings(record)]
        return self._read_only + self._controls.read() + _END


def _request_bytes(head: bytes) -> int:
    _, protocol, length, _ = _HEAD.unpack(head)
    if protocol != 0 or not 0 < length - 1 <= _LONGEST_REQUEST_BYTES:
        raise ConnectionAbortedError("this is not Modbus TCP")
    return int(length) - 1
