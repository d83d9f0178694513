"""A serial port as an asyncio transport."""

import asyncio
import os

import serial

from device_drivers.modbus.transport.connection import Connection
from device_drivers.modbus.transport.endpoint import SerialEndpoint

_READ_BYTES = 1024


class SerialPort(asyncio.Transport):
    """pyserial only opens and locks it: its reads use `select`, which fails beyond descriptor 1023."""

    def __init__(self, endpoint: SerialEndpoint, connection: Connection) -> None:
        super().__init__()
        self._loop, self._connection = asyncio.get_running_loop(), connection
        self._port = serial.Serial(
            endpoint.place, endpoint.baud, parity=endpoint.parity, stopbits=endpoint.stop_bits, exclusive=True
        )
        self._loop.add_reader(self._port.fileno(), self._receive)
        connection.connection_made(self)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        """One short frame is out at a time, so a port that cannot take it whole has stopped sending."""
        try:
            is_sent = os.write(self._port.fileno(), data) == len(data)
        except OSError:
            is_sent = False
        if not is_sent:
            self._connection.connection_lost(None)

    def abort(self) -> None:
        if self._port.is_open:
            self._loop.remove_reader(self._port.fileno())
            self._port.close()

    def _receive(self) -> None:
        try:
            data = os.read(self._port.fileno(), _READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._connection.data_received(data)
        else:
            self._connection.connection_lost(None)
