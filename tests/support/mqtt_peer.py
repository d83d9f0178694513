"""The other side of the broker: a plain aiomqtt client."""

import asyncio
import contextlib
import json
import socket

import aiomqtt

from tests.support.broker import HOST
from tests.support.waiting import until


class Peer:
    """Publishes as a device would, and keeps all that it hears."""

    def __init__(self, client):
        self.client = client
        self.heard = []

    async def publish(self, topic, payload, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        await self.client.publish(topic, payload, qos=1, retain=retain)

    def payloads(self, topic):
        return [message.payload.decode() for message in self.heard if message.topic.value == topic]

    def documents(self, topic):
        return [json.loads(payload) for payload in self.payloads(topic)]

    async def catch_up(self):
        """Return once all that the broker has taken so far has been heard."""
        count = len(self.payloads("mark"))
        await self.publish("mark", "")
        await until(lambda: len(self.payloads("mark")) > count, "the peer's own message")

    async def _listen(self):
        with contextlib.suppress(aiomqtt.MqttError):
            async for message in self.client.messages:
                self.heard.append(message)


@contextlib.asynccontextmanager
async def peer_of(broker, **options):
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client(HOST, broker.port, socket_options=no_delay, **options) as client:
        peer = Peer(client)
        await client.subscribe("#", qos=1)
        listening = asyncio.create_task(peer._listen())
        try:
            yield peer
        finally:
            listening.cancel()
            await asyncio.gather(listening, return_exceptions=True)
