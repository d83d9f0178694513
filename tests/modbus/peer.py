"""A scriptable Modbus server over plain register values, which records all that it is asked."""

import asyncio
import struct
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple


class Asked(NamedTuple):
    unit: int
    function: int
    address: int
    count: int
    values: tuple = ()
    at_s: float = 0.0


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = (value >> 1) ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


def refusal(asked, code):
    return bytes([asked.function | 0x80, code])


SILENCE = object()


class Peer:
    """`script(asked)` may return a PDU to send instead, or SILENCE. An unknown unit is silent."""

    def __init__(self, units, *, rtu=False):
        self.units = units
        self.rtu = rtu
        self.url = ""
        self.asked = []
        self.script = lambda asked: None
        self.delay_s = lambda asked: 0
        self.tamper = lambda frame: frame
        self.connected_at_s = []
        self.writers = set()
        self.unanswered = self.most_unanswered = 0
        self.timers = []

    @property
    def writes(self):
        return [(asked.address, *asked.values) for asked in self.asked if asked.values]

    def hang_up(self):
        for writer in self.writers:
            writer.transport.abort()

    async def converse(self, reader, writer):
        self.connected_at_s.append(asyncio.get_running_loop().time())
        self.writers.add(writer)
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                self._serve(writer, *await self._receive(reader))
        self.writers.discard(writer)
        writer.transport.abort()

    async def _receive(self, reader):
        transaction = b"" if self.rtu else (await reader.readexactly(6))[:2]
        frame = await reader.readexactly(6)
        unit, function, address, count = struct.unpack(">BBHH", frame)
        values = (count,) if function == 6 else ()
        if function == 16:
            frame += await reader.readexactly(1 + 2 * count)
            values = struct.unpack(f">{count}H", frame[7:])
        if self.rtu:
            assert await reader.readexactly(2) == crc(frame)
        now_s = asyncio.get_running_loop().time()
        return transaction, Asked(unit, function, address, len(values) or count, values, now_s)

    def _serve(self, writer, transaction, asked):
        self.asked.append(asked)
        pdu = self.script(asked) or self.answer(asked)
        if pdu is SILENCE:
            return
        body = bytes([asked.unit]) + pdu
        frame = self.tamper(body + crc(body) if self.rtu else transaction + len(body).to_bytes(4) + body)
        self.unanswered += 1
        self.most_unanswered = max(self.most_unanswered, self.unanswered)
        if delay_s := self.delay_s(asked):
            self.timers.append(asyncio.get_running_loop().call_later(delay_s, self._send, writer, frame))
        else:
            self._send(writer, frame)

    def _send(self, writer, frame):
        self.unanswered -= 1
        if not writer.is_closing():
            writer.write(frame)

    def answer(self, asked):
        registers = self.units.get(asked.unit)
        if registers is None:
            return SILENCE
        addresses = range(asked.address, asked.address + asked.count)
        if any(address not in registers for address in addresses):
            return refusal(asked, 2)
        if not asked.values:
            words = [registers[address] for address in addresses]
            return struct.pack(f">BB{asked.count}H", asked.function, 2 * asked.count, *words)
        registers.update(zip(addresses, asked.values, strict=True))
        return echo(asked)


def echo(asked):
    return struct.pack(
        ">BHH", asked.function, asked.address, asked.values[0] if asked.function == 6 else asked.count
    )


@asynccontextmanager
async def serving(units, *, rtu=False):
    peer, talks = Peer(units, rtu=rtu), []
    server = await asyncio.start_server(
        lambda *streams: talks.append(asyncio.create_task(peer.converse(*streams))), "127.0.0.1", 0
    )
    peer.url = f"{'rtu+tcp' if rtu else 'tcp'}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    try:
        yield peer
    finally:
        # A connection that was just accepted needs a few turns to reach its handler.
        for _ in range(5):
            await asyncio.sleep(0)
        server.close()
        peer.hang_up()
        for timer in peer.timers:
            timer.cancel()
        await asyncio.gather(*talks)
