"""Framing, gateways, and faults on the wire."""

import asyncio
import random
import struct
from contextlib import suppress

import pytest

from simulators.modbus.framing import crc
from tests.bench.wire import RefusedError, Wire, small_plant, wired
from tests.support.virtual_time import in_virtual_time

READ_MARKER = bytes.fromhex("03 9c40 0002")
MARKER = b"SunS"


def rtu(unit, pdu):
    return bytes([unit]) + pdu + crc(bytes([unit]) + pdu)


@in_virtual_time
async def test_requests_may_be_split_or_joined():
    async with wired() as (_, _, wire):
        stream = b"".join(struct.pack(">HHHB", number, 0, 6, 1) + READ_MARKER for number in range(3))
        for byte in stream:
            wire.session.data_received(bytes([byte]))
        wire.session.data_received(stream)
        assert wire.received == 2 * [struct.pack(">HHHBBB", n, 0, 7, 1, 3, 4) + MARKER for n in range(3)]
        wire.session.data_received(b"GET / HTTP/1.1\r\n")
        assert wire.closed


@in_virtual_time
async def test_a_serial_line_takes_its_time_and_ignores_what_is_not_for_it():
    async with wired(transport="rtu", baud=9600) as (_, _, wire):
        for ignored in (rtu(9, READ_MARKER), rtu(1, READ_MARKER)[:-1] + b"?", rtu(1, READ_MARKER)[:5]):
            wire.session.data_received(ignored)
        await asyncio.sleep(1)
        wire.session.data_received(rtu(1, READ_MARKER))
        await asyncio.sleep(0.021)
        assert wire.received == []
        await asyncio.sleep(0.001)
        assert wire.received == [rtu(1, b"\x03\x04" + MARKER)]


@in_virtual_time
async def test_a_gateway_outlives_one_of_its_units():
    async with wired(plant=small_plant(2), units_per_link=2) as (bench, _, first):
        second = Wire(bench, "pv2")
        bench.start_fault("pv1", "hang")
        assert (first.read(40000, 2), second.read(40000, 2)) == (None, MARKER)
        bench.start_fault("pv1", "disconnect")
        with pytest.raises(RefusedError, match="exception 11"):
            first.read(40000, 2)
        assert not first.closed
        bench.start_fault("pv2", "disconnect")
        assert (first.closed, second.closed, bench["pv1"].counts.reads) == (True, True, 2)


@in_virtual_time
async def test_a_late_reply_comes_before_the_next():
    async with wired() as (bench, _, wire):
        bench.start_fault("pv1", "late_replies", delay_s=2, probability=1)
        wire.send(READ_MARKER, transaction=1)
        bench.end_fault("pv1")
        await asyncio.sleep(1.9)
        wire.send(READ_MARKER, transaction=2)
        assert wire.received == []
        await asyncio.sleep(0.2)
        assert [frame[1] for frame in wire.received] == [1, 2]


@in_virtual_time
async def test_delayed_replies_do_not_pile_up_without_bound():
    async with wired(faults=[{"kind": "delay"}]) as (_, _, wire):
        for _ in range(500):
            wire.send(READ_MARKER)
        assert wire.received == []
        await asyncio.sleep(1)
        assert len(wire.received) == 64


@in_virtual_time
async def test_loss_takes_requests_and_replies_alike():
    async with wired() as (bench, inverter, wire):
        address = wire.address(123, "WMaxLimPct")
        bench.start_fault("pv1", "loss", probability=0.5)
        answered = sum(wire.store(address, b"\0\1") is not None for _ in range(400))
        assert inverter.counts.writes == 400
        assert 160 < answered < 240
        assert 260 < inverter.counts.writes_by_point["123.WMaxLimPct"] < 340


@in_virtual_time
async def test_faults_of_the_connection():
    async with wired() as (bench, _, wire):
        assert not Wire(bench, "pv1").closed
        bench.start_fault("pv1", "one_connection")
        assert Wire(bench, "pv1").closed
        bench.start_fault("pv1", "slow_start", delay_s=2)
        bench.start_fault("pv1", "idle_close", delay_s=5)
        assert wire.read(40000, 2) is None
        for _ in range(2):
            await asyncio.sleep(4)
            assert wire.read(40000, 2) == MARKER
        await asyncio.sleep(5.1)
        assert wire.closed
        bench.end_fault("pv1", "slow_start")
        bench.start_fault("pv1", "resets", probability=1)
        wire = Wire(bench, "pv1")
        assert (wire.closed, wire.read(40000, 2), wire.closed) == (False, None, True)


@in_virtual_time
async def test_wrong_replies():
    async with wired() as (bench, _, wire):
        address = wire.address(123, "WMaxLimPct")
        bench.start_fault("pv1", "garbled_replies", probability=1)
        bench.start_fault("pv1", "wrong_transaction_id")
        assert wire.read(40000, 2) == b"Su"
        assert wire.store(address, b"\0\1")[1:3] != address.to_bytes(2)
        assert wire.received[0][:2] != b"\0\7"
        bench.start_fault("pv1", "busy", probability=1)
        with pytest.raises(RefusedError, match="exception 6"):
            wire.read(40000, 2)


@pytest.mark.parametrize("kind", ["sunspec_1xx", "sunspec_7xx", "sma", "fronius", "kaco", "sma_native"])
@in_virtual_time
async def test_random_writes_leave_the_plant_within_its_ratings(kind):
    chance = random.Random(kind)
    async with wired(kind) as (bench, inverter, wire):
        if kind == "sma_native":
            addresses = [*range(40014, 40025), *range(40199, 40217), *range(41192, 41226)]
        else:
            start = wire.model_address(704 if kind == "sunspec_7xx" else 123)
            addresses = range(start, start + 60)
        for _ in range(30):
            for _ in range(60):
                words = chance.choices(
                    [0, 0, 1, 1, 2, 4, 500, 1079, 0x8000, 0xFF00, 0xFFFF], k=chance.randint(1, 3)
                )
                with suppress(RefusedError):
                    wire.store(chance.choice(addresses), struct.pack(f">{len(words)}H", *words))
                wire.send(chance.choice(b"\3\6\x10\x99").to_bytes() + chance.randbytes(chance.randrange(9)))
            await asyncio.sleep(0.3)
            assert 0 <= bench.plant.true.p_kw[0] <= 10
            assert abs(bench.plant.true.q_kvar[0]) <= 4
        assert inverter.counts.writes_by_point.total() > 10


@in_virtual_time
async def test_a_line_recovers_from_noise():
    chance = random.Random(1)
    async with wired(transport="rtu+tcp") as (_, _, wire):
        for _ in range(500):
            wire.session.data_received(chance.randbytes(chance.randrange(1, 300)))
        await asyncio.sleep(1)
        wire.session.data_received(rtu(1, READ_MARKER))
        assert wire.received[-1][3:7] == MARKER
