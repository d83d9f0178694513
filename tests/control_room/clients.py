"""Independent clients of the two servers. They block, so call them through `asyncio.to_thread`."""

import time
from contextlib import contextmanager

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from tests.control_room.rig import HOST


def sunspec_models(port, **settings):
    """Write these points of model 704 one by one, and then read every model."""
    device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr=HOST, ipport=port, timeout=10)
    try:
        device.scan()
        for name, value in settings.items():
            point = device.models[704][0].points[name]
            point.cvalue = value
            point.write()
        if settings:
            device.models[704][0].read()
        return {
            number: {name: point.cvalue for name, point in models[0].points.items()}
            for number, models in device.models.items()
            if isinstance(number, int)
        }
    finally:
        device.close()


class Iec104Client:
    def __init__(self, c104, connection, common_address):
        self.c104, self.connection = c104, connection
        self.station = connection.add_station(common_address=common_address)

    def send(self, address, value, type_name="C_SE_NC_1", *, selects=False):
        """Whether the server confirmed the command."""
        c104 = self.c104
        point = self.station.get_point(address) or self.station.add_point(
            io_address=address, type=getattr(c104.Type, type_name)
        )
        point.command_mode = c104.CommandMode.SELECT_AND_EXECUTE if selects else c104.CommandMode.DIRECT
        point.value = value
        return point.transmit(cause=c104.Cot.ACTIVATION)

    def interrogate(self):
        assert self.connection.interrogation(common_address=self.station.common_address)

    def wait_for(self, address, value):
        def has_it():
            point = self.station.get_point(address)
            return point is not None and point.value == value

        _wait(has_it, f"{value} at {address}")


@contextmanager
def iec104_client(port, common_address=1):
    c104 = pytest.importorskip("c104")

    def add_point(client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type) -> None:
        station.add_point(io_address=io_address, type=point_type)

    client = c104.Client(tick_rate_ms=50, command_timeout_ms=5000)
    client.on_new_point(callable=add_point)
    connection = client.add_connection(ip=HOST, port=port, init=c104.Init.MUTED)
    peer = Iec104Client(c104, connection, common_address)
    client.start()
    try:
        # Left to itself, c104 now and then connects and never sends STARTDT.
        _wait(lambda: connection.state == c104.ConnectionState.OPEN_MUTED, "the connection")
        connection.unmute()
        _wait(lambda: connection.state == c104.ConnectionState.OPEN, "the confirmation of STARTDT")
        yield peer
    finally:
        client.stop()


def _wait(condition, what):
    deadline_s = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline_s, f"waited for {what}"
        time.sleep(0.01)
