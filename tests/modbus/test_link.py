"""The link: sharing, pacing, back-off, and replies that are late, wrong or missing."""

import asyncio
import os
import resource
import socket
from contextlib import ExitStack, asynccontextmanager, suppress
from itertools import pairwise

import pytest

from device_drivers.contract import DeviceError, DeviceRefusedError
from device_drivers.modbus.transport.deadlines import Deadlines
from device_drivers.modbus.transport.endpoint import parse_endpoint
from device_drivers.modbus.transport.link import ModbusLink
from device_drivers.modbus.transport.unit import Unit, UnitSettings
from tests.contract.clock import skip_ahead
from tests.contract.rig import bench_rig
from tests.modbus.images import device_on, image_of, site_of
from tests.modbus.peer import SILENCE, crc, refusal, serving
from tests.support.virtual_time import in_virtual_time
from tests.support.waiting import until

BOTH_FRAMINGS = pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])


@asynccontextmanager
async def units_on(count=1, *, rtu=False, **settings):
    """Each register holds its address plus 1000 times its unit id."""
    ids = range(1, count + 1)
    async with serving({each: {at: 1000 * each + at for at in range(200)} for each in ids}, rtu=rtu) as peer:
        link = ModbusLink(parse_endpoint(peer.url))
        units = [Unit(link, each, UnitSettings(**settings)) for each in ids]
        try:
            await asyncio.gather(*(unit.open() for unit in units))
            yield peer, *units
        finally:
            await link.close()


async def word(unit, address):
    return int.from_bytes(await unit.read(address, 1))


def now_s():
    return asyncio.get_running_loop().time()


@BOTH_FRAMINGS
@in_virtual_time
async def test_units_share_one_connection_with_one_request_in_flight(rtu):
    async with units_on(5, rtu=rtu) as (peer, *units):
        peer.delay_s = lambda asked: 0.002
        assert await asyncio.gather(*(word(unit, 7) for unit in units)) == [1007, 2007, 3007, 4007, 5007]
        assert (len(peer.connected_at_s), peer.most_unanswered) == (1, 1)
        for unit in units[1:]:
            await unit.close()
        assert await word(units[0], 1) == 1001
        await units[0].close()
        await until(lambda: not peer.writers, "the last unit to hang up")


@BOTH_FRAMINGS
@in_virtual_time
async def test_a_cancelled_request_keeps_the_line_until_it_is_answered(rtu):
    async with units_on(rtu=rtu) as (peer, unit):
        peer.delay_s = lambda asked: 0.05
        sent, queued = (asyncio.create_task(word(unit, address)) for address in (1, 2))
        await until(lambda: peer.asked, "the first request")
        for task in (sent, queued):
            task.cancel()
        assert await word(unit, 3) == 1003
        assert peer.most_unanswered == 1


@in_virtual_time
async def test_requests_wait_after_connecting_and_between_each_other():
    started_s = now_s()
    async with units_on(3, connect_delay_s=0.1, request_gap_s=0.03) as (peer, *units):
        await asyncio.gather(*(word(unit, 0) for unit in units))
    assert peer.asked[0].at_s - started_s >= 0.099
    assert min(second.at_s - first.at_s for first, second in pairwise(peer.asked)) >= 0.029


@in_virtual_time
async def test_a_device_that_ignores_early_requests_is_not_hung_up_on():
    async with device_on(image_of(), timeout_s=0.05) as (peer, device):
        peer.script = lambda asked: SILENCE
        for _ in range(4):
            with pytest.raises(DeviceError):
                await device.connect()
        peer.script = lambda asked: None
        await device.connect()
        assert len(peer.connected_at_s) == 1


@in_virtual_time
async def test_a_silent_write_is_sent_once_and_a_mute_connection_is_replaced():
    async with units_on(timeout_s=0.1) as (peer, unit):
        await word(unit, 0)
        peer.script = lambda asked: SILENCE
        for address in (1, 2):
            with pytest.raises(DeviceError, match=r"a request to unit 1 timed out after 0\.1 s"):
                await unit.write(address, b"\0\5")
        await until(lambda: not peer.writers, "the mute connection to be closed")
        assert peer.writes == [(1, 5), (2, 5)]
        peer.script = lambda asked: None
        await unit.open()
        assert await word(unit, 3) == 1003


async def test_after_a_reconnect_every_unit_must_be_discovered_again():
    async with site_of({1: image_of(), 2: image_of()}) as (peer, build):
        first, second = build(unit=1), build(unit=2)
        await asyncio.gather(first.connect(), second.connect())
        peer.hang_up()
        with pytest.raises(DeviceError, match="lost"):
            await first.read()
        await first.connect()
        with pytest.raises(DeviceError, match="lost"):
            await second.read()
        await second.connect()
        assert (await second.read()).p_kw == 7
        assert len(peer.connected_at_s) == 2


async def test_a_refused_connection_is_tried_again():
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        link = ModbusLink(parse_endpoint(f"tcp://127.0.0.1:{port.getsockname()[1]}"))
        unit = Unit(link, 1, UnitSettings())
        with pytest.raises(DeviceError, match="connection refused"):
            await unit.open()
        port.listen()
        await unit.open()
        await link.close()


async def test_a_device_that_serves_another_client_is_explained():
    async with bench_rig("kaco") as rig:
        await rig.device.connect()
        second = Unit(ModbusLink(parse_endpoint(rig.bench.entry("pv01")["url"])), 1, UnitSettings())
        await second.open()
        with pytest.raises(DeviceError, match="one client at a time"):
            await word(second, 40000)
        await second.close()


@pytest.mark.parametrize(
    "answer", [lambda asked: SILENCE, lambda asked: refusal(asked, 11)], ids=["mute", "11"]
)
@in_virtual_time
async def test_a_dead_unit_is_rested_and_leaves_the_connection_to_its_neighbours(answer):
    async with units_on(2, timeout_s=0.1) as (peer, alive, dead):
        peer.script = lambda asked: answer(asked) if asked.unit == 2 else None
        peer.delay_s = lambda asked: 0.05 if asked.unit == 2 else 0
        for _ in range(6):
            for _ in range(10):
                assert await word(alive, 1) == 1001
                with pytest.raises(DeviceError, match=r"unit 2 timed out|cannot reach unit 2") as raised:
                    await word(dead, 1)
                assert not isinstance(raised.value, DeviceRefusedError)
            skip_ahead(1)
        assert 6 <= sum(asked.unit == 2 for asked in peer.asked) < 20
        peer.script, peer.delay_s = lambda asked: None, lambda asked: 0
        assert await word(dead, 1) == 2001
        assert len(peer.connected_at_s) == 1


@in_virtual_time
async def test_a_slow_unit_is_waited_for_by_default():
    async with units_on(2) as (peer, slow, _):
        peer.delay_s = lambda asked: 0.65
        assert await word(slow, 1) == 1001


@BOTH_FRAMINGS
@pytest.mark.parametrize("mishap", [SILENCE, b"\3\0"], ids=["lost", "garbled"])
@in_virtual_time
async def test_one_bad_reply_to_a_read_is_forgiven(rtu, mishap):
    async with units_on(rtu=rtu, timeout_s=0.1) as (peer, unit):
        peer.script = lambda asked: mishap if len(peer.asked) == 2 else None
        assert [await word(unit, 1), await word(unit, 2)] == [1001, 1002]
        assert len(peer.asked) == 3


@in_virtual_time
async def test_busy_is_retried_a_few_times():
    async with units_on() as (peer, unit):
        peer.script = lambda asked: refusal(asked, 6) if len(peer.asked) < 3 else None
        assert await word(unit, 1) == 1001


@BOTH_FRAMINGS
async def test_an_exception_reply_is_a_refusal(rtu):
    async with units_on(rtu=rtu) as (_, unit):
        with pytest.raises(DeviceRefusedError, match=r"write at 500: exception 2 \(illegal address\)"):
            await unit.write(500, b"\0\1")
        assert await word(unit, 1) == 1001


@pytest.mark.parametrize("framing", ["tcp", "rtu", "transaction-0"])
@in_virtual_time
async def test_a_late_reply_is_never_taken_for_the_next(framing):
    async with units_on(rtu=framing == "rtu", timeout_s=0.2) as (peer, unit):
        if framing == "transaction-0":
            peer.tamper = lambda frame: b"\0\0" + frame[2:]
        assert await word(unit, 0) == 1000
        peer.delay_s = lambda asked: {2: 0.25, 3: 0.02, 4: 0.08}.get(len(peer.asked), 0)
        answers = {}
        for address in range(1, 5):
            await unit.open()
            with suppress(DeviceError):
                answers[address] = await word(unit, address)
        assert all(value == 1000 + address for address, value in answers.items())
        assert 4 in answers


async def test_rtu_skips_noise_and_replies_for_other_requests():
    async with units_on(rtu=True) as (peer, unit):
        strays = [b"\2\3\2\0\7", b"\1\3\4\0\7\0\7", b"\1\x10\0\1\0\1"]
        noise = b"\xff\1\3\2" + b"".join(stray + crc(stray) for stray in strays)
        peer.tamper = lambda frame: noise + frame
        assert await word(unit, 5) == 1005


@BOTH_FRAMINGS
@pytest.mark.parametrize(
    ("is_write", "reply"),
    [(False, b"\3\2\0\1"), (False, b"\3\4\0\1"), (False, b"\4\4\0\1\0\1"), (True, b"\x10\0\x09\0\1")],
    ids=["short", "cut", "function", "echo"],
)
@in_virtual_time
async def test_a_reply_that_does_not_fit_is_no_success(rtu, is_write, reply):
    async with units_on(rtu=rtu, timeout_s=0.05 if rtu else 5) as (peer, unit):
        peer.script = lambda asked: reply
        with pytest.raises(DeviceError, match=r"does not fit|timed out") as raised:
            await (unit.write(1, b"\0\1") if is_write else unit.read(1, 2))
        assert not isinstance(raised.value, DeviceRefusedError)


@pytest.mark.parametrize(
    ("rtu", "tamper", "message"),
    [
        (False, lambda frame: b"\x40" + frame[1:], r"transaction id 16385 instead of 1.*rtu\+tcp"),
        (False, lambda frame: frame[:6] + b"\7" + frame[7:], "unit 7 answered"),
        (False, lambda frame: b"HTTP/1.1 400 Bad Request\r\n", "not Modbus TCP"),
        (True, lambda frame: frame[:-1] + bytes([frame[-1] ^ 1]), "garbled"),
    ],
)
@in_virtual_time
async def test_a_wrong_frame_is_explained(rtu, tamper, message):
    async with units_on(rtu=rtu, timeout_s=0.2) as (peer, unit):
        peer.tamper = tamper
        with pytest.raises(DeviceError, match=message):
            await word(unit, 1)


async def test_a_serial_line_keeps_its_gap_and_reports_a_missing_busy_or_unplugged_port():
    far, near = os.openpty()
    os.set_blocking(far, False)
    url, heard_at_s = f"rtu://{os.ttyname(near)}?baud=1200", []

    def answer():
        os.read(far, 64)
        heard_at_s.append(now_s())
        os.write(far, b"\1\3\2\0\7" + crc(b"\1\3\2\0\7"))

    unit, rival, absent = (
        Unit(ModbusLink(parse_endpoint(each)), 1, UnitSettings())
        for each in (url, url, url.replace("?", "x?"))
    )
    await unit.open()
    asyncio.get_running_loop().add_reader(far, answer)
    try:
        assert [await word(unit, 0), await word(unit, 0)] == [7, 7]
        assert heard_at_s[1] - heard_at_s[0] >= 3.4 * 10 / 1200
        with pytest.raises(DeviceError, match="another program"):
            await rival.open()
        with pytest.raises(DeviceError, match="no such file"):
            await absent.open()
    finally:
        asyncio.get_running_loop().remove_reader(far)
        os.close(far)
        os.close(near)
    with pytest.raises(DeviceError, match="lost"):
        await word(unit, 0)
    await unit.close()


async def test_a_serial_line_works_beside_a_thousand_sockets():
    with ExitStack() as stack:
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
        for _ in range(1024):
            stack.enter_context(socket.socket())
        async with bench_rig("sunspec", transport="rtu") as rig:
            await rig.device.connect()
            assert (await rig.device.read()).phase_voltages_v


async def begun(unit, request):
    """Begin a read without a task, and wait for its end."""
    ended = asyncio.Event()
    assert unit.begin_fetch(request, ended.set)
    await ended.wait()
    return unit.take_reply(request)


@BOTH_FRAMINGS
@in_virtual_time
async def test_a_read_is_begun_without_a_task_only_while_the_unit_answers(rtu):
    async with units_on(rtu=rtu) as (peer, unit):
        request = unit.read_request(7, 1)
        assert not unit.begin_fetch(request, pytest.fail)
        await word(unit, 1)
        assert (await begun(unit, request))[2:] == (1007).to_bytes(2)
        assert len(peer.asked) == 2


@BOTH_FRAMINGS
@pytest.mark.parametrize("trouble", [lambda asked: SILENCE, lambda asked: refusal(asked, 6)])
@in_virtual_time
async def test_a_begun_read_that_fails_counts_as_the_first_attempt(rtu, trouble):
    async with units_on(rtu=rtu) as (peer, unit):
        await word(unit, 1)
        request, peer.script = unit.read_request(7, 1), trouble
        assert await begun(unit, request) is None
        with pytest.raises(DeviceError):
            await unit.fetch(request)
        after_begun = len(peer.asked)
    async with units_on(rtu=rtu) as (peer, unit):
        await word(unit, 1)
        peer.script = trouble
        with pytest.raises(DeviceError):
            await unit.fetch(request)
        assert len(peer.asked) == after_begun


@in_virtual_time
async def test_closing_a_unit_cancels_its_begun_read():
    async with units_on(2) as (peer, unit, other):
        await word(unit, 1)
        peer.delay_s, ends = lambda asked: 0.05, []
        assert unit.begin_fetch(unit.read_request(7, 1), lambda: ends.append(now_s()))
        await unit.close()
        assert (await word(other, 3), ends) == (2003, [])


@in_virtual_time
async def test_shared_deadlines_expire_each_at_its_own_time():
    deadlines, expired_s = Deadlines(), {}
    calls = {name: lambda name=name: expired_s.setdefault(name, now_s()) for name in "abcd"}
    for name, at_s in zip("abcd", (3, 1, 2, 0.5), strict=True):
        deadlines.add(calls[name], at_s)
    deadlines.discard(calls["d"])
    deadlines.add(calls["c"], 4)
    await asyncio.sleep(10)
    assert expired_s == pytest.approx({"a": 3, "b": 1, "c": 4}, abs=1e-4)
