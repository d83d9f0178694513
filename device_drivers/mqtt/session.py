"""One connection to a broker, from login to loss, with paho running on the event loop."""

import asyncio
import contextlib
import secrets
import socket
import ssl
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from device_drivers.contract import DeviceError
from device_drivers.mqtt.broker import Broker
from device_drivers.mqtt.payloads import LARGEST_PAYLOAD_BYTES

_KEEPALIVE_S = 5
_KEEPALIVE_CHECK_S = 1.0
_LONGEST_TOPIC_BYTES = 65535
_LARGEST_PACKET_BYTES = 2 * _LONGEST_TOPIC_BYTES + LARGEST_PAYLOAD_BYTES
_LARGEST_BACKLOG_BYTES = 256 * 1024
_UNUSED_TOPIC = "edge-ctrl/round-trip"
_LOGIN_ID = 0
"""Stands for the login among the requests, whose packet identifiers begin at 1."""
_HUNG_UP = "it hung up before the login; check mqtt:// against mqtts://, and the client certificate"


class Farewell(NamedTuple):
    """A retained message that marks the end of the connection, however it ends."""

    topic: str
    payload: bytes


class _BoundedClient(Client):
    """Keeps only the start of an oversized message, which is then still too large to be parsed.

    paho would gather up to 256 MiB, and has no public way to limit that. This is the only use of its
    private parts. Should a later version rename them, the limit is lost and all else keeps working.
    """

    def _sock_recv(self, bufsize: int) -> bytes:
        if bufsize > LARGEST_PAYLOAD_BYTES:
            with contextlib.suppress(AttributeError, LookupError, TypeError):
                del self._in_packet["packet"][_LARGEST_PACKET_BYTES:]
        return super()._sock_recv(min(bufsize, LARGEST_PAYLOAD_BYTES))


class Session:
    """Used once, with a clean session, so that nothing sent on it can be sent again."""

    def __init__(
        self,
        broker: Broker,
        will: Farewell | None,
        on_message: Callable[[str, bytes, bool], None],
        on_loss: Callable[[], None],
    ) -> None:
        self._broker = broker
        self._deliver = on_message
        self._report_loss = on_loss
        self._loop = asyncio.get_running_loop()
        self._client = _new_client(broker, will)
        self._answers: dict[int | None, asyncio.Future[Sequence[ReasonCode]]] = {}
        self._lost: asyncio.Future[None] = self._loop.create_future()
        self._descriptor: int | None = None
        self._keepalive_check: asyncio.TimerHandle | None = None
        self._backlog_bytes = 0
        self._bug: Exception | None = None

    @property
    def is_lost(self) -> bool:
        return self._lost.done()

    async def log_in(self) -> None:
        await self._open_socket()
        if not isinstance(sock := self._client.socket(), socket.socket):
            raise DeviceError(_HUNG_UP)
        self._watch(sock)
        try:
            [code] = await self._answer_to(_LOGIN_ID)
        except DeviceError:
            raise DeviceError(_HUNG_UP if self.is_lost else "the login timed out") from None
        if code.is_failure:
            raise DeviceError(f"the login was refused ({code})")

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
        _, packet_id = self._client.subscribe([(topic, 0) for topic in topics])
        codes = await self._answer_to(packet_id)
        return {topic for topic, code in zip(topics, codes, strict=False) if code.is_failure}

    async def round_trip(self) -> None:
        """A broker takes packets in order, so any answer shows that it has all sent before."""
        _, packet_id = self._client.unsubscribe(_UNUSED_TOPIC)
        await self._answer_to(packet_id)

    async def log_out(self) -> None:
        # Closing with unread input resets the connection, which could lose the last commands.
        await self.round_trip()
        self._client.disconnect()
        await asyncio.wait([self._lost], timeout=self._broker.timeout_s)

    async def discard(self) -> None:
        """Drop the connection with whatever is unsent, and raise a listener's exception, if any."""
        self._note_loss()
        if isinstance(sock := self._client.socket(), socket.socket):
            # After a plain close the kernel would still deliver old commands once the network is back.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            sock.close()
        if self._bug is not None:
            raise self._bug

    async def _open_socket(self) -> None:
        broker = self._broker
        opening = self._loop.run_in_executor(
            None, self._client.connect, broker.host, broker.port, _KEEPALIVE_S
        )
        try:
            await asyncio.shield(opening)
        except asyncio.CancelledError:
            # The thread cannot be stopped, and would go on to open a socket that nobody closes.
            await asyncio.gather(opening, return_exceptions=True)
            raise
        except (ConnectionResetError, ssl.SSLEOFError):
            raise DeviceError(_HUNG_UP) from None
        except OSError as error:
            raise DeviceError(str(error)) from None

    def _watch(self, sock: socket.socket) -> None:
        """Hand the socket to the event loop. No callback is set earlier, so none runs in the thread."""
        client = self._client
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = lambda _client, _data, _flags, code, _more: self._take_answer(_LOGIN_ID, [code])
        client.on_subscribe = lambda _client, _data, mid, codes, _more: self._take_answer(mid, codes)
        client.on_unsubscribe = lambda _client, _data, mid, codes, _more: self._take_answer(mid, codes)
        client.on_message = lambda _client, _data, message: self._take_message(message)
        client.on_socket_close = lambda *_: self._note_loss()
        client.on_socket_register_write = lambda *_: self._watch_for_room()
        client.on_socket_unregister_write = lambda *_: self._watch_for_room()
        self._descriptor = sock.fileno()
        self._loop.add_reader(self._descriptor, self._read, sock)
        self._watch_for_room()
        self._check_keepalive()

    def _watch_for_room(self) -> None:
        if self._descriptor is None:
            return
        if self._client.want_write():
            self._loop.add_writer(self._descriptor, self._client.loop_write)
        else:
            self._loop.remove_writer(self._descriptor)

    def _read(self, sock: socket.socket) -> None:
        try:
            self._client.loop_read()
            # What TLS has already decrypted does not make the socket readable again.
            while not self.is_lost and isinstance(sock, ssl.SSLSocket) and sock.pending():
                self._client.loop_read()
        except Exception:
            # paho raises all sorts of errors when the other side does not speak MQTT.
            self._note_loss()

    def _check_keepalive(self) -> None:
        self._keepalive_check = self._loop.call_later(_KEEPALIVE_CHECK_S, self._check_keepalive)
        self._client.loop_misc()

    async def _answer_to(self, packet_id: int | None) -> Sequence[ReasonCode]:
        answer: asyncio.Future[Sequence[ReasonCode]] = self._loop.create_future()
        self._answers[packet_id] = answer
        try:
            await asyncio.wait(
                (answer, self._lost), timeout=self._broker.timeout_s, return_when=asyncio.FIRST_COMPLETED
            )
        finally:
            del self._answers[packet_id]
        if answer.done():
            return answer.result()
        raise DeviceError(
            "the connection was lost" if self.is_lost else f"no answer within {self._broker.timeout_s:g} s"
        )

    def _take_answer(self, packet_id: int, codes: Sequence[ReasonCode]) -> None:
        if (answer := self._answers.get(packet_id)) and not answer.done():
            answer.set_result(codes)

    def _take_message(self, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            return
        try:
            self._deliver(topic, bytes(message.payload), bool(message.retain))
        except Exception as bug:  # It must not pass for a lost connection.
            self._bug = bug
            self._note_loss()

    def _note_loss(self) -> None:
        """Runs before the socket is closed, after which its descriptor may belong to another."""
        if self.is_lost:
            return
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._descriptor = None
        if self._keepalive_check is not None:
            self._keepalive_check.cancel()
        self._lost.set_result(None)
        self._report_loss()


def _new_client(broker: Broker, will: Farewell | None) -> Client:
    client = _BoundedClient(
        CallbackAPIVersion.VERSION2,
        client_id=f"edgectrl{secrets.token_hex(7)}",
        clean_session=True,
        reconnect_on_failure=False,
    )
    client.connect_timeout = broker.timeout_s
    if broker.username is not None:
        client.username_pw_set(broker.username, broker.password() if broker.password else None)
    if broker.tls is not None:
        client.tls_set_context(broker.tls)
    if will is not None:
        client.will_set(will.topic, will.payload, retain=True)
    return client
