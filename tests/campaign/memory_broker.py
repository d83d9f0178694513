"""A broker in memory, since the MQTT library needs real sockets and so the real clock.

It replaces the two classes that hold a connection. The driver's link and devices, and the simulated
devices' messages and faults, stay as they are.
"""

import asyncio
from collections import defaultdict, deque
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

from device_drivers.contract import DeviceError
from simulators.mqtt.dialect import Publication

URL = "mqtt://127.0.0.1:1883"
_PORT = 1883
_ROUND_TRIP_S = 0.002


@contextmanager
def memory_broker():
    broker = _Broker()
    with (
        patch("device_drivers.mqtt.link.Session", partial(_DriverSession, broker)),
        patch("edge_ctrl.lab.bench.mqtt.Client", partial(_DeviceClient, broker)),
    ):
        yield broker


class _Broker:
    def __init__(self):
        self.retained = {}
        self.listeners = defaultdict(dict)
        self.on_heard = lambda message: None
        """Called with each message that has reached a subscriber as it was published."""
        self._under_way = deque()

    async def open(self):
        await asyncio.get_running_loop().create_server(asyncio.Protocol, "127.0.0.1", _PORT)

    def publish(self, message):
        if not self._under_way:
            asyncio.get_running_loop().call_soon(self._deliver)
        self._under_way.append(message)

    def _deliver(self):
        while self._under_way:
            message = self._under_way.popleft()
            if message.retain:
                self.retained[message.topic] = message
            for listener in list(self.listeners[message.topic].values()):
                listener(message._replace(retain=False))
                self.on_heard(message)

    def subscribe(self, owner, topic, listener):
        self.listeners[topic][owner] = listener
        if topic in self.retained:
            listener(self.retained[topic])

    def drop(self, owner):
        for listeners in self.listeners.values():
            listeners.pop(owner, None)


class _DriverSession(asyncio.Protocol):
    """Holds one of the loop's pipes, which carries nothing but fails with the network."""

    def __init__(self, broker, _address, _will, on_message, on_loss):
        self._broker, self._on_message, self._on_loss = broker, on_message, on_loss
        self._pipe = None

    @property
    def is_lost(self):
        return self._pipe.is_closing()

    def connection_lost(self, exc):
        self._broker.drop(self)
        self._on_loss()

    async def log_in(self):
        try:
            self._pipe, _ = await asyncio.get_running_loop().create_connection(lambda: self, "", _PORT)
        except OSError as error:
            raise DeviceError(str(error)) from None

    def send(self, topic, payload, *, retain):
        self._broker.publish(Publication(topic, payload.decode(), retain))

    async def listen_to(self, topics):
        await self.round_trip()
        for topic in topics:
            self._broker.subscribe(self, topic, self._hear)
        return set()

    def _hear(self, message):
        self._on_message(message.topic, message.payload.encode(), message.retain)

    async def round_trip(self):
        await asyncio.sleep(_ROUND_TRIP_S)
        if self.is_lost:
            raise DeviceError("the connection was lost")

    log_out = round_trip

    async def discard(self):
        if self._pipe:
            self._pipe.close()


class _DeviceClient:
    def __init__(self, broker, station, _address, period_s):
        self._broker, self._station, self._period_s = broker, station, period_s
        self._dialect, self._device = station.dialect, station.dialect.device
        self._is_connected = False

    async def start(self):
        self._device.on_fault_change.append(self._follow_faults)
        self._follow_faults()
        self._tasks = [asyncio.create_task(job) for job in (self._report(), self._speak())]

    async def close(self):
        self._station.drop_pending()
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    def _follow_faults(self):
        if self._device.is_online == self._is_connected:
            return
        self._is_connected = self._device.is_online
        if self._is_connected:
            for topic in self._dialect.command_topics:
                self._broker.subscribe(self, topic, self._station.receive)
        else:
            self._broker.drop(self)
            self._station.drop_pending()
        if message := self._dialect.greeting if self._is_connected else self._dialect.will:
            self._broker.publish(message)

    async def _report(self):
        while True:
            self._station.report()
            await asyncio.sleep(self._period_s)

    async def _speak(self):
        while True:
            self._broker.publish(await self._station.outbox.get())
