"""Seeded garbage for the frame, chain and register parsers, and for the encoder."""

import math
import random
from contextlib import suppress
from dataclasses import astuple
from itertools import combinations, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_drivers.contract import RELEASE, DeviceError, Lease, Setpoint
from device_drivers.modbus.commands.control_point import ControlPoint, Range
from device_drivers.modbus.registers import FORMATS, Number
from device_drivers.modbus.sunspec.chain import MOST_MODELS
from device_drivers.modbus.sunspec.models import POINTS
from device_drivers.modbus.transport.endpoint import parse_endpoint
from device_drivers.modbus.transport.framing import FramingError, Request, RtuFraming, TcpFraming
from tests.modbus.images import DER, LEGACY, device_on, image_of
from tests.modbus.peer import crc

EDGES = (0, 1, 2, 10, 0x7FFF, 0x8000, 0xFFFF, 0xFFFE, 0xFFF6, 0x7F80, 0x7FC0, 0xFF80, *POINTS)
REQUEST = Request(1, b"\3\0\0\0\1", b"\3\2", 4)


def word(chance):
    return chance.choice(EDGES) if chance.random() < 0.7 else chance.randrange(0x10000)


async def exercise(device):
    """Only DeviceError may come out, and nothing that is not finite."""
    description = await device.connect()
    reading, in_force, ratings = await device.read(), await device.read_in_force(), description.ratings
    numbers = (*reading.phase_voltages_v, reading.p_kw, reading.q_kvar, *astuple(ratings), *astuple(in_force))
    assert all(math.isfinite(number) for number in numbers if not isinstance(number, str | None))
    assert all(volts > 0 for volts in reading.phase_voltages_v)
    assert all(rating is None or rating >= 0 for rating in astuple(ratings))
    setpoint = Setpoint(
        ratings.rated_kw if description.p_control else None,
        -(ratings.q_absorb_kvar or 0) if description.q_control else None,
    )
    await device.command(setpoint, Lease(60, setpoint), RELEASE)
    await device.command(RELEASE, Lease(60), setpoint)


@pytest.mark.parametrize("models", [LEGACY, DER, (1, 113, *LEGACY[2:], *DER[1:])], ids=["1xx", "7xx", "both"])
async def test_garbage_in_sunspec_models(models):
    sound, finished = image_of(models), 0
    headers = {start + offset for start in sound.starts.values() for offset in (0, 1)} | {40000, 40001}
    registers = dict(sound)
    async with device_on(registers) as (peer, device):
        for seed in range(50):
            chance = random.Random(seed)
            share, spared = chance.choice((0.02, 0.2, 1)), headers if seed % 3 else {40000, 40001}
            for address, value in sound.items():
                registers[address] = (
                    word(chance) if address not in spared and chance.random() < share else value
                )
            peer.asked.clear()
            with suppress(DeviceError):
                await exercise(device)
                finished += 1
            assert len(peer.asked) < 2 * MOST_MODELS
    assert finished > 25


async def test_garbage_in_a_register_map():
    registers = {}
    async with device_on(registers, driver="registers", register_map="sma", q_max_kvar=3) as (_, device):
        for seed in range(30):
            chance = random.Random(seed)
            for start in (30231, 30775, 40022, 40200, 41193):
                registers.update({address: word(chance) for address in range(start, start + 40)})
            # Any other mode is someone else's, and then nothing would be commanded.
            registers.update({40200: 0, 40201: 303, 40210: 0, 40211: 303})
            await exercise(device)


@pytest.mark.parametrize("header", [(1, 0), (103, 0), (7, 0xFFFF), (103, 0x3000)])
async def test_an_endless_chain_is_left(header):
    registers = {address: header[address % 2] for address in range(0x10000)} | {40000: 0x5375, 40001: 0x6E53}
    async with device_on(registers) as (peer, device):
        with suppress(DeviceError):
            await exercise(device)
    assert 0 < len(peer.asked) <= MOST_MODELS + 10


@pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])
def test_garbage_on_the_wire_is_never_hoarded_and_never_passes_for_a_reply(rtu):
    for seed in range(200):
        chance, framing = random.Random(seed), RtuFraming() if rtu else TcpFraming()
        framing.frame(REQUEST)
        with suppress(FramingError):
            for _ in range(20):
                size = chance.randrange(3, 255)
                header = bytes([9, 9, 0, 0, 0, size, 1]) if seed % 2 else b"\1\3\2"
                assert framing.reply(header + chance.randbytes(size - 1), REQUEST) is None
                assert len(framing._pending) <= 260


@pytest.mark.parametrize("rtu", [False, True])
def test_a_reply_is_found_however_it_is_cut_up(rtu):
    body = b"\1\3\2\xab\xcd"
    frame = body + crc(body) if rtu else b"\0\1\0\0\0\5" + body
    for cuts in (each for count in range(7) for each in combinations(range(1, 7), count)):
        framing = RtuFraming() if rtu else TcpFraming()
        framing.frame(REQUEST)
        pieces = [frame[start:end] for start, end in pairwise([0, *cuts, None])]
        assert [framing.reply(piece, REQUEST) for piece in pieces] == [None] * len(cuts) + [body[1:]]


@given(st.sampled_from(["tcp://", "rtu+tcp://", "rtu://", "rtu:///a?baud="]), st.text("[]:/@.%?=&#²0 a\0é"))
def test_garbage_in_a_url(start, rest):
    with suppress(ValueError):
        assert parse_endpoint(start + rest).place.isprintable()


@given(
    st.sampled_from(["int16", "int32", "float32"]),
    st.floats(1e-7, 10),
    st.floats(0.01, 1e5),
    st.floats(-1, 1),
    st.booleans(),
)
def test_encoding_never_wraps_and_never_rounds_outwards(kind, step, rating, share, inverted):
    register, value = Number(0, kind), share * rating
    knob = ControlPoint(register, step, step, neutral=0, inverted=inverted)
    raw = register.decode(register.encode(knob.raw(value, Range(-rating, rating), register)))
    sent = raw * step * (-1 if inverted else 1)
    assert sent * value >= 0
    assert abs(sent) <= abs(value) * (1 + 1e-7) + 1e-6 * step
    assert abs(value - sent) <= step + 1e-7 * rating or abs(raw) == FORMATS[kind].highest


@given(st.floats(0.001, 0.1), st.floats(0.1, 5), st.floats(0, 1))
def test_a_limit_never_rounds_under_its_floor(step, floor_kw, share):
    register = Number(0)
    raw = ControlPoint(register, step, step, neutral=100).raw(
        floor_kw + share * step, Range(floor_kw, 10), register
    )
    assert floor_kw - 1e-6 <= raw * step <= floor_kw + 2 * step


@pytest.mark.parametrize(
    ("kind", "raw"), [("uint16", -1), ("uint16", 0xFFFF), ("int16", 0.5), ("float32", math.nan)]
)
def test_a_register_refuses_what_it_cannot_hold(kind, raw):
    with pytest.raises(ValueError, match="does not fit"):
        Number(0, kind).encode(raw)
