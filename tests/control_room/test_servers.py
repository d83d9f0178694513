"""The SunSpec and IEC 104 servers, against independent clients and against bad ones."""

import asyncio
import gc
import logging
import random
import socket
import struct
import subprocess
import time
import tracemalloc
from contextlib import AsyncExitStack, suppress

import pytest

from edge_ctrl.config.control_room import Iec104Addresses
from edge_ctrl.runtime.control_room import tcp_server
from edge_ctrl.runtime.control_room.tcp_server import MOST_CLIENTS
from tests.control_room.clients import iec104_client, sunspec_models
from tests.control_room.rig import (
    HOST,
    LIMIT_ENABLE,
    connected,
    limits_kw,
    modbus_frame,
    server,
    serving,
    with_control_room,
)
from tests.support.programs import free_port, require_program
from tests.support.waiting import until

AT = Iec104Addresses()
READ_MARKER = modbus_frame(struct.pack(">BHH", 3, 40000, 2))
START_DATA = bytes.fromhex("680407000000")
GREETINGS = {"sunspec": (READ_MARKER, b"SunS"), "iec104": (START_DATA, bytes.fromhex("68040b000000"))}


@pytest.fixture
def port():
    return free_port()


async def is_answered(name, reader, writer):
    request, answer = GREETINGS[name]
    writer.write(request)
    with suppress(OSError, asyncio.IncompleteReadError):
        return bool(await asyncio.wait_for(reader.readuntil(answer), 20))
    return False


async def test_pysunspec2_sees_the_site_as_one_inverter(tmp_path, port):
    async with serving(tmp_path, server("sunspec", port)) as running:
        models = await asyncio.to_thread(sunspec_models, port)
    assert list(models) == [1, 701, 702, 704]
    given = {
        number: {key for key, value in points.items() if value is not None}
        for number, points in models.items()
    }
    assert given[704] - {"ID", "L"} == {
        *(f"WMaxLimPct{end}" for end in ("", "Ena", "Rvrt", "EnaRvrt", "RvrtTms", "RvrtRem", "_SF"))
    }
    assert not given[701] & {"A", "TotWhInj", "TmpCab", "WL1", "WL2", "WL3", "VarL3", "A_SF"}
    assert models[1]["Mn"] == "edge-ctrl"
    for watts in (models[701]["W"], models[702]["WMaxRtg"], models[702]["WMax"]):
        assert watts == pytest.approx(1000 * running.rated_kw, rel=0.01)
    assert models[701]["Hz"] == pytest.approx(50, abs=0.5)
    assert models[701]["LNV"] / models[702]["VNomRtg"] == pytest.approx(1.03, abs=0.005)
    assert (models[704]["WMaxLimPctEna"], models[704]["WMaxLimPct"]) == (0, 100)


async def test_the_revert_value_follows_the_timer(tmp_path, port):
    settings = {"WMaxLimPct": 40, "WMaxLimPctRvrt": 70, "WMaxLimPctEnaRvrt": 1, "WMaxLimPctRvrtTms": 1}
    async with serving(tmp_path, server("sunspec", port)) as running:
        await asyncio.to_thread(sunspec_models, port, **settings)
        assert not running.service.orders.table.orders
        await asyncio.to_thread(sunspec_models, port, WMaxLimPctEna=1)
        await until(lambda: limits_kw(running) == [pytest.approx(0.7 * running.rated_kw)], "the revert value")
        controls = (await asyncio.to_thread(sunspec_models, port))[704]
        assert [controls[f"WMaxLimPct{end}"] for end in ("Ena", "", "RvrtRem")] == [1, 70, 0]
        await asyncio.to_thread(sunspec_models, port, WMaxLimPctEna=0)
        await until(lambda: not limits_kw(running), "the end of the order")


async def test_mbpoll_sets_a_limit_and_is_refused_a_bad_one(tmp_path, port):
    program = require_program("mbpoll")

    async def mbpoll(address, *values, unit=1):
        command = [program, "-0", "-1", "-o", 5, "-a", unit, "-p", port, "-r", address, HOST, *values]
        done = await asyncio.to_thread(
            subprocess.run, list(map(str, command)), capture_output=True, text=True
        )
        return done.stdout + done.stderr

    async with serving(tmp_path, server("sunspec", port)) as running:
        assert "Written 2" in await mbpoll(LIMIT_ENABLE, 1, 250)
        assert "Illegal data value" in await mbpoll(LIMIT_ENABLE + 1, 1001)
        assert "Illegal data address" in await mbpoll(LIMIT_ENABLE - 1, 1, 1)
        assert "failed" in await mbpoll(LIMIT_ENABLE, 0, unit=2)
        assert "\t250" in await mbpoll(LIMIT_ENABLE + 1)
        await until(lambda: limits_kw(running) == [0.25 * running.rated_kw], "the order")


@pytest.mark.parametrize("time_tags", [False, True])
async def test_c104_interrogates_sets_and_sees_the_echo(tmp_path, port, time_tags):
    keys = {"common_address": 7, "time_tags": time_tags, "addresses": {"set_production_max_kw": 42}}

    def talk(rated_kw):
        with iec104_client(port, 7) as client:
            # c104 ties an address to one type, and the answer to an interrogation has no time tags.
            if not time_tags:
                client.interrogate()
            client.wait_for(AT.production_kw, pytest.approx(rated_kw, rel=0.01))
            client.wait_for(AT.in_control, True)
            assert client.station.get_point(AT.export_kw).quality == client.c104.Quality.Invalid
            assert client.send(42, 500.0, "C_SE_TC_1" if time_tags else "C_SE_NC_1")
            client.wait_for(AT.echo_production_max_kw, 500)
            client.wait_for(AT.production_kw, pytest.approx(500, rel=0.05))
            for address, value in (
                (42, -1.0),
                (AT.set_production_max_pct, 101.0),
                (AT.set_export_max_kw, 5.0),
            ):
                assert not client.send(address, value)
            assert client.send(AT.set_production_max_pct, 60.0, selects=True)
            client.wait_for(AT.production_limit_kw, pytest.approx(0.6 * rated_kw))
            assert client.send(AT.cancel_orders, True, "C_SC_NA_1")
            client.wait_for(AT.order_in_force, False)
            running.bench.start_fault("pv01", "disconnect")
            client.wait_for(AT.device_unreachable, True)

    async with serving(tmp_path, server("iec104", port, **keys)) as running:
        loop, start_fault = asyncio.get_running_loop(), running.bench.start_fault
        running.bench.start_fault = lambda *arguments: loop.call_soon_threadsafe(start_fault, *arguments)
        await asyncio.to_thread(talk, running.rated_kw)


@pytest.mark.parametrize("name", GREETINGS)
async def test_only_allowed_clients_are_served_and_keep_the_link_alive(tmp_path, port, name):
    keys = {"allowed_clients": ["127.0.0.2"], "link_timeout_s": 1, "default_production_max_kw": 100}
    async with serving(tmp_path, server(name, port, **keys)) as running:
        await until(lambda: limits_kw(running) == [100], "the default")
        async with connected(port) as stranger:
            assert not await is_answered(name, *stranger)
        await until(lambda: any(each.kind == "client_refused" for each in running.events), "the event")
        assert running.standing(f"{name}_link")
        async with connected(port, local_addr=("127.0.0.2", 0)) as control_room:
            assert await is_answered(name, *control_room)
            await until(lambda: not limits_kw(running), "the end of the default")


@pytest.mark.parametrize("is_busy", [False, True], ids=["calm", "busy"])
@pytest.mark.parametrize("name", GREETINGS)
async def test_idle_clients_do_not_push_out_the_control_room(tmp_path, port, monkeypatch, name, is_busy):
    if is_busy:
        # On a busy machine the pause is over before a dropped client has finished closing.
        monkeypatch.setattr(tcp_server, "_BETWEEN_ACCEPTS_S", 0)
    async with serving(tmp_path, server(name, port)), AsyncExitStack() as stack:
        control_room = await stack.enter_async_context(connected(port))
        assert await is_answered(name, *control_room)
        idle = await asyncio.gather(
            *(stack.enter_async_context(connected(port)) for _ in range(2 * MOST_CLIENTS))
        )
        await until(
            lambda: sum(reader.at_eof() for reader, _ in idle) > MOST_CLIENTS, "the idle to be dropped"
        )
        assert await is_answered(name, *control_room)


async def test_a_taken_port_is_tried_again_and_a_reload_keeps_it(tmp_path, port):
    with socket.create_server((HOST, port)) as squatter:
        async with serving(tmp_path, server("sunspec", port)) as running:
            assert running.standing("sunspec_port")
            squatter.close()
            await until(lambda: not running.standing("sunspec_port"), "the port")
            with_control_room(running.site_path, server("sunspec", port, link_timeout_s=99))
            await running.reload()
            cycle = running.record.cycle
            await until(lambda: running.record.cycle > cycle + 3, "the new server")
            async with connected(port) as client:
                assert await is_answered("sunspec", *client)
    assert [each.change for each in running.events if each.kind == "sunspec_port"] == ["raised", "cleared"]


async def test_an_iec104_command_that_is_cut_short_only_closes_its_connection(tmp_path, port, caplog):
    async with serving(tmp_path, server("iec104", port)) as running:
        for kind in (*range(45, 52), *range(58, 65)):
            async with connected(port) as (reader, writer):
                body = struct.pack("<HHBBBBH", 0, 0, kind, 1, 6, 0, 1) + (5001).to_bytes(3, "little")
                writer.write(START_DATA + bytes([0x68, len(body)]) + body)
                with suppress(ConnectionResetError):
                    await asyncio.wait_for(reader.read(), 10)
        assert not running.service.orders.table.orders
    assert [each.getMessage() for each in caplog.records if each.levelno >= logging.ERROR] == []


@pytest.mark.parametrize(
    ("common_address", "address", "type_id", "element", "cause", "why"),
    [
        (2, 5001, 50, bytes(5), 46, "it is for common address 2, and this station has 1"),
        (1, 1001, 50, bytes(5), 47, "1001 is not the address of a setpoint or a command"),
        (1, 5001, 49, bytes(3), 44, "set_production_max_kw takes only type 50 or 63"),
        (1, 5004, 46, bytes([2]), 44, "cancel_orders takes only type 45 or 58"),
    ],
    ids=["station", "address", "scaled", "double"],
)
async def test_a_misdirected_iec104_command_is_refused_and_the_log_says_why(
    tmp_path, port, common_address, address, type_id, element, cause, why
):
    def asdu(cause):
        head = struct.pack("<BBBBH", type_id, 1, cause, 0, common_address)
        return head + address.to_bytes(3, "little") + element

    async with serving(tmp_path, server("iec104", port)) as running, connected(port) as (reader, writer):
        body = bytes(4) + asdu(6)
        writer.write(START_DATA + bytes([0x68, len(body)]) + body)
        await asyncio.wait_for(reader.readuntil(asdu(0x40 | cause)), 20)
        cycle = running.record.cycle
        await until(lambda: running.record.cycle > cycle + 1, "the next cycles")
        assert not running.service.orders.table.orders
    notes = [each.text for each in running.events if each.kind == "order_refused"]
    assert notes == [f"an order from iec104 is refused, because {why}"]


def random_modbus(chance):
    while True:
        function, count = (
            chance.choice([3, 6, 16, chance.randrange(256)]),
            chance.choice([0, 1, 2, 6, 125, 65535]),
        )
        address = chance.choice([chance.randrange(39990, 40400), LIMIT_ENABLE + chance.randrange(-1, 7)])
        request = struct.pack(">BHH", function, address, count)
        if function == 16:
            request += bytes([2 * count % 256]) + chance.randbytes(min(2 * count, 200))
        yield modbus_frame(request[: chance.choice([1, 4, 999, 999, 999, 999])])


def random_iec104(chance):
    yield START_DATA
    sizes = {
        45: 1,
        46: 1,
        48: 3,
        50: 5,
        58: 8,
        63: 12,
        100: 1,
        101: 1,
        102: 0,
        103: 7,
        105: 1,
        107: 9,
        112: 5,
    }
    for number in range(2**15):
        kind = chance.choice(list(sizes)) if chance.random() < 0.98 else chance.randrange(256)
        cause = chance.choice([6, 6, 6, 5, 8, chance.randrange(256)])
        address = chance.choice([0, 1001, 5001, 5002, 5003, 5004]).to_bytes(3, "little")
        head = struct.pack("<HHBBBBH", 2 * number, 0, kind, 1, cause, 0, chance.choice([1, 1, 1, 9, 65535]))
        body = head + address + chance.randbytes(sizes.get(kind, 3))
        yield bytes([0x68, len(body)]) + body


def bad_stream(name, chance):
    """Noise, or frames that are nearly right, perhaps damaged or cut off."""
    frames = (random_modbus if name == "sunspec" else random_iec104)(chance)
    stream = bytearray(b"".join(next(frames) for _ in range(chance.choice([2, 10, 500]))))
    for _ in range(chance.choice([0, 0, 1, 10])):
        stream[chance.randrange(len(stream))] = chance.randrange(256)
    return chance.choice([stream, stream, stream[: chance.randrange(len(stream))], chance.randbytes(2000)])


@pytest.mark.parametrize("name", GREETINGS)
async def test_random_input_floods_and_slow_clients_cost_neither_cycles_nor_memory(
    tmp_path, port, name, caplog
):
    chance = random.Random(104)
    streams = [bad_stream(name, chance) for _ in range(100)]
    flood = GREETINGS[name][0] * 200_000

    async def send(streams):
        async with AsyncExitStack() as stack:
            # These never read an answer.
            for stream in (flood, flood, *streams):
                with suppress(OSError):
                    _, writer = await stack.enter_async_context(connected(port))
                    writer.transport.pause_reading()
                    writer.write(stream)
                await asyncio.sleep(0.025)

    def used_bytes():
        gc.collect()
        ours = [tracemalloc.Filter(True, pattern) for pattern in ("*/control_room/*", "*/hat/*")]
        snapshot = tracemalloc.take_snapshot().filter_traces([*ours, tracemalloc.Filter(False, "*/tests/*")])
        return sum(each.size for each in snapshot.traces)

    # The loop's own CPU time is measured, since a busy machine may delay any cycle.
    async def longest_stall_s(work):
        longest_s = 0.0
        while not work.done():
            started_s = time.thread_time()
            await asyncio.sleep(0.005)
            longest_s = max(longest_s, time.thread_time() - started_s)
        return longest_s

    async with serving(tmp_path, server(name, port)):
        gc.collect()
        gc.freeze()
        try:
            assert await longest_stall_s(asyncio.create_task(send(streams[:70]))) < 0.05
            tracemalloc.start()
            await send(streams[70:])
            async with connected(port) as client:
                assert await is_answered(name, *client)
            assert used_bytes() < 1_000_000
        finally:
            tracemalloc.stop()
            gc.unfreeze()
    assert [each.getMessage() for each in caplog.records if each.levelno >= logging.ERROR] == []
