"""One connection to a broker, from login to loss.

Only this module reaches into aiomqtt and paho, and it is why pyproject.toml bounds both versions.
"""

import asyncio
import contextlib
import secrets
import socket
import struct
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import Client as Paho
from paho.mqtt.client import MQTTMessage

from device_drivers.contract import DeviceError
from device_drivers.mqtt.broker import Broker
from device_drivers.mqtt.payloads import LARGEST_PAYLOAD_BYTES

_KEEPALIVE_S = 5
_LONGEST_TOPIC_BYTES = 65535
_LARGEST_BACKLOG_BYTES = 256 * 1024
_UNUSED_TOPIC = "edge-ctrl/round-trip"

_T = TypeVar("_T")


class Session(aiomqtt.Client):
    """Used once, with a clean session, so that nothing sent on it can be sent again."""

    def __init__(
        self,
        broker: Broker,
        will: aiomqtt.Will | None,
        on_message: Callable[[str, bytes, bool], None],
        on_loss: Callable[[], None],
    ) -> None:
        super().__init__(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password() if broker.password else None,
            identifier=f"edgectrl{secrets.token_hex(7)}",
            will=will,
            clean_session=True,
            timeout=broker.timeout_s,
            keepalive=_KEEPALIVE_S,
            tls_context=broker.tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._client.connect_timeout = broker.timeout_s
        self._deliver = on_message
        self._report_loss = on_loss
        self._backlog_bytes = 0
        self._bug: Exception | None = None
        self._lost: asyncio.Future[None] = self._loop.create_future()
        self._disconnected.add_done_callback(self._note_loss)
        self._receive = self._client._sock_recv
        self._client._sock_recv = self._receive_bounded  # type: ignore[method-assign,assignment]

    @property
    def is_lost(self) -> bool:
        return self._lost.done()

    async def log_in(self) -> None:
        # Connecting runs in a thread, which a cancellation would leave to open a socket that nobody owns.
        login = asyncio.ensure_future(self.__aenter__())
        try:
            await asyncio.shield(login)
        except asyncio.CancelledError:
            await asyncio.gather(login, return_exceptions=True)
            raise
        except MqttConnectError as error:
            raise DeviceError(f"the login was refused ({error.rc})") from None
        except aiomqtt.MqttError as error:
            raise DeviceError(str(error)) from None

    def send(self, topic: str, payload: bytes, *, retain: bool) -> None:
        """Publish at QoS 0. A broker would keep anything higher for a device that is away."""
        if not self._client.want_write():
            self._backlog_bytes = 0
        if self._backlog_bytes > _LARGEST_BACKLOG_BYTES:
            raise DeviceError("it has stopped taking messages")
        self._backlog_bytes += len(topic) + len(payload)
        self._client.publish(topic, payload, qos=0, retain=retain)

    async def listen_to(self, topics: Sequence[str]) -> set[str]:
        """Subscribe, and return the topics that the broker refused."""
        codes = await self._answer(self.subscribe([(topic, 0) for topic in topics]))
        return {topic for topic, code in zip(topics, codes, strict=False) if code != 0}

    async def round_trip(self) -> None:
        """A broker takes packets in order, so any answer shows that it has all sent before."""
        await self._answer(self.unsubscribe(_UNUSED_TOPIC))

    async def log_out(self) -> None:
        # Closing with unread input resets the connection, which could lose the last commands.
        await self.round_trip()
        self._client.disconnect()
        await asyncio.wait([self._lost], timeout=self.timeout)

    async def discard(self) -> None:
        """Drop the connection with whatever is unsent, and raise a listener's exception, if any."""
        if isinstance(sock := self._client.socket(), socket.socket):
            # After a plain close the kernel would still deliver old commands once the network is back.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._client._sock_close()
        if self._misc_task is not None:
            self._misc_task.cancel()
            await asyncio.gather(self._misc_task, return_exceptions=True)
        if self._bug is not None:
            raise self._bug

    async def _answer(self, request: Coroutine[Any, Any, _T]) -> _T:
        # aiomqtt would wait out its timeout on a connection that it knows to be gone.
        answer = asyncio.ensure_future(request)
        either: list[asyncio.Future[Any]] = [answer, self._lost]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if answer.done() and not self.is_lost:
                return answer.result()
        except aiomqtt.MqttError:
            raise DeviceError(f"no answer within {self.timeout:g} s") from None
        finally:
            answer.cancel()
            await asyncio.gather(answer, return_exceptions=True)
        raise DeviceError("the connection was lost")

    def _note_loss(self, cause: asyncio.Future[None] | None = None) -> None:
        if cause is not None and not cause.cancelled():
            cause.exception()
        if not self._lost.done():
            self._lost.set_result(None)
            self._report_loss()

    def _receive_bounded(self, size: int) -> bytes:
        # paho would gather up to 256 MiB. What is kept of such a message is still too large to be parsed.
        del self._client._in_packet["packet"][2 * _LONGEST_TOPIC_BYTES + LARGEST_PAYLOAD_BYTES :]
        return self._receive(min(size, LARGEST_PAYLOAD_BYTES))

    def _on_message(self, client: Paho, userdata: Any, message: MQTTMessage) -> None:
        # Handed over at once: aiomqtt's queue either grows without bound or drops the newest message.
        try:
            topic = message.topic
        except UnicodeDecodeError:
            return
        try:
            self._deliver(topic, bytes(message.payload), bool(message.retain))
        except Exception as bug:  # aiomqtt would pass it off as a lost connection.
            self._bug = bug
            self._note_loss()

    def _on_socket_close(self, client: Paho, userdata: Any, sock: Any) -> None:
        super()._on_socket_close(client, userdata, sock)
        if not self._connected.done():
            cause = "it hung up before the login; check mqtt:// against mqtts://, and the client certificate"
            self._connected.set_exception(aiomqtt.MqttError(cause))
            self._connected.exception()
        self._note_loss()

    def _on_socket_register_write(self, client: Paho, userdata: Any, sock: Any) -> None:
        def write() -> None:
            with contextlib.suppress(OSError):
                client.loop_write()

        def watch() -> None:
            # aiomqtt would watch a descriptor that was closed, or reused, in the meantime.
            if (current := client.socket()) is not None and current is sock:
                self._loop.add_writer(current.fileno(), write)

        self._loop.call_soon_threadsafe(watch)
