"""Runs the link layer of hat-drivers on one of our paced connections.

Its own listener takes any number of clients, and works through a flood without yielding to the cycle.
"""

import asyncio
import logging

from hat import aio
from hat.drivers import iec104, net
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci import common, encoder

from edge_ctrl.runtime.control_room.tcp_server import Client

# It logs a traceback for each malformed frame, so a client could fill the journal.
logging.getLogger("hat").setLevel(logging.CRITICAL + 1)

_HEAD_BYTES = 2
_QUEUED_MESSAGES = 64


class _Transport:
    """What `apci.Connection` needs of its transport."""

    def __init__(self, client: Client) -> None:
        self._client, self._is_started = client, False
        self._writing = asyncio.Lock()
        self.async_group = aio.Group()
        self.info = net.TcpConnectionInfo(None, net.TcpAddress("", 0), net.TcpAddress("", 0))

    async def read(self) -> common.APDU:
        frame = await self._client.read_frame(
            _HEAD_BYTES, lambda head: encoder.get_next_apdu_size(head) - _HEAD_BYTES
        )
        apdu = encoder.decode(frame)
        if isinstance(apdu, common.APDUU) and apdu.function is common.ApduFunction.STARTDT_ACT:
            self._is_started = True
        if self._is_started:
            self._client.note_valid_request()
        return apdu

    async def write(self, apdu: common.APDU) -> None:
        async with self._writing:
            await self._client.write_frame(encoder.encode(apdu))


def connection_over(client: Client) -> iec104.Connection:
    """It has the standard's default timers and windows: t1, t2, t3, k and w."""
    link = apci.Connection(
        _Transport(client),
        always_enabled=False,
        response_timeout=15,
        supervisory_timeout=10,
        test_timeout=20,
        send_window_size=12,
        receive_window_size=8,
        send_queue_size=_QUEUED_MESSAGES,
        receive_queue_size=_QUEUED_MESSAGES,
    )
    return iec104.Connection(link)
