"""Keeps one device connected to the broker, with a connection and a last will of its own."""

import asyncio
import logging
import socket
import ssl
from dataclasses import dataclass, field

import aiomqtt

from simulators.mqtt.dialect import Publication
from simulators.mqtt.station import MqttEndpoint

_RETRY_S = 0.5
_TIMEOUT_S = 10.0
_KEEPALIVE_S = 15

# The library would log each failed attempt of each device.
_QUIET = logging.Logger(__name__, logging.CRITICAL + 1)


@dataclass(frozen=True, slots=True)
class BrokerAddress:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)


class BrokerError(Exception):
    """The first connection failed."""


class Client:
    def __init__(self, station: MqttEndpoint, broker: BrokerAddress, period_s: float) -> None:
        self._station, self._broker, self._period_s = station, broker, period_s
        self._dialect, self._device = station.dialect, station.dialect.device
        self._changed = asyncio.Event()
        self._closing = False
        self._started: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._task: asyncio.Task[None] | None = None
        self._device.on_fault_change.append(self._changed.set)

    async def start(self) -> None:
        """Returns once the device listens for commands. Later losses are mended in silence."""
        self._task = asyncio.create_task(self._stay_connected(), name=f"simulated {self._device.name}")
        if self._device.is_online:
            await asyncio.wait((self._started, self._task), return_when=asyncio.FIRST_COMPLETED)
            if self._task.done():
                task, self._task = self._task, None
                task.result()

    async def close(self) -> None:
        self._closing = True
        self._changed.set()
        if self._task:
            await self._task

    @property
    def _wanted(self) -> bool:
        return self._device.is_online and not self._closing

    async def _stay_connected(self) -> None:
        must_succeed = self._wanted
        while not self._closing:
            try:
                if self._wanted:
                    await self._converse()
            except aiomqtt.MqttError as error:
                if must_succeed and not self._started.done():
                    raise BrokerError(str(error)) from None
            finally:
                self._station.drop_pending()
            if not self._closing:
                await self._pause(_RETRY_S)

    async def _converse(self) -> None:
        async with self._new_connection() as client:
            for topic in self._dialect.command_topics:
                await client.subscribe(topic, qos=1)
            if greeting := self._dialect.greeting:
                await _publish(client, greeting)
            if not self._started.done():
                self._started.set_result(None)
            tasks = [
                asyncio.create_task(job)
                for job in (self._listen(client), self._speak(client), self._report())
            ]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
            finally:
                await _end(tasks)
            # A clean goodbye makes the broker drop the will.
            if will := self._dialect.will:
                await _publish(client, will)

    def _new_connection(self) -> aiomqtt.Client:
        broker, will = self._broker, self._dialect.will
        return aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            will=aiomqtt.Will(will.topic, will.payload, retain=will.retain) if will else None,
            timeout=_TIMEOUT_S,
            keepalive=_KEEPALIVE_S,
            logger=_QUIET,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            payload = message.payload.decode(errors="replace")
            self._station.receive(Publication(message.topic.value, payload, message.retain))

    async def _speak(self, client: aiomqtt.Client) -> None:
        while True:
            await _publish(client, await self._station.outbox.get())

    async def _report(self) -> None:
        loop = asyncio.get_running_loop()
        due_s = loop.time()
        while self._wanted:
            if loop.time() >= due_s - 1e-6:
                self._station.report()
                due_s = max(due_s + self._period_s, loop.time())
            await self._pause(due_s - loop.time())

    async def _pause(self, duration_s: float) -> None:
        """Cut short by a change of faults, and by closing."""
        alarm = asyncio.get_running_loop().call_later(duration_s, self._changed.set)
        try:
            await self._changed.wait()
        finally:
            alarm.cancel()
            self._changed.clear()


async def _publish(client: aiomqtt.Client, message: Publication) -> None:
    await client.publish(message.topic, message.payload, retain=message.retain)


async def _end(tasks: list[asyncio.Task[None]]) -> None:
    # On Python 3.11 the library's `wait_for` can swallow a cancellation, so it is repeated.
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=0.05)
    await asyncio.gather(*tasks, return_exceptions=True)
