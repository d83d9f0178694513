"""A site with a control room, and the control room's side of each protocol."""

import asyncio
import json
import struct
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

from edge_ctrl.config.toml.writer import toml_line
from edge_ctrl.runtime.control_room.interfaces import Interfaces
from tests.process.running import QUICK
from tests.support.bench import make_bench, make_plant
from tests.support.service import RunningService
from tests.support.waiting import until

HOST = "127.0.0.1"
LIMIT_ENABLE = 40291
"""WMaxLimPctEna. The limit, the revert limit, its enable and the revert time follow it."""


def server(name, port, **keys):
    return {name: {"listen": f"{HOST}:{port}", **keys}}


def with_control_room(site, control_room):
    """Replace the site file's tables under [control_room]."""

    def lines(heading, table):
        yield f"[{heading}]"
        yield from (toml_line(key, value) for key, value in table.items() if not isinstance(value, dict))
        for key, value in table.items():
            if isinstance(value, dict):
                yield from lines(f"{heading}.{key}", value)

    if control_room:
        rest = site.read_text().partition("[control_room]")[0]
        site.write_text("\n".join([rest, *lines("control_room", control_room), ""]))
    return site


def sunny_bench():
    """Three inverters in full sun, and a voltage that needs no control."""
    return make_bench(plant=make_plant(3, v_peak_pu=1.03))


@asynccontextmanager
async def with_interfaces(site):
    """The service and its interfaces on the test's loop."""
    running = RunningService(site, [lambda record: interfaces.observe(record)])
    interfaces = Interfaces(site, running.service.orders, running.alarms)
    try:
        async with running:
            await until(lambda: running.record and running.record.cycle > 2, "the first cycles")
            yield running
    finally:
        await interfaces.close()


@asynccontextmanager
async def serving(folder, control_room, **keys):
    """The same on a quick bench, for tests in real time."""
    async with sunny_bench() as bench:
        site = with_control_room(bench.write_site(folder, control=QUICK, **keys), control_room)
        async with with_interfaces(site) as running:
            running.bench, running.rated_kw = bench, sum(each.rated_kw for each in bench.inverters)
            yield running


def limits_kw(running):
    return [each.limit_kw for each in running.record.orders]


@asynccontextmanager
async def connected(port, **options):
    reader, writer = await asyncio.open_connection(HOST, port, **options)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()
        with suppress(OSError):
            await writer.wait_closed()


def modbus_frame(request, unit=1):
    return struct.pack(">HHHB", 1, 0, len(request) + 1, unit) + request


async def _ask(port, request):
    async with connected(port) as (reader, writer):
        writer.write(modbus_frame(request))
        reply = await reader.readexactly((await reader.readexactly(7))[5] - 1)
    assert reply[0] == request[0], f"Modbus exception {reply[1]}"
    return reply


async def read_register(port, address):
    return int.from_bytes((await _ask(port, struct.pack(">BHH", 3, address, 1)))[2:])


async def write_registers(port, address, *values):
    count = len(values)
    await _ask(port, struct.pack(f">BHHB{count}H", 16, address, count, 2 * count, *values))


@asynccontextmanager
async def webhook_receiver(statuses=(), tls=None):
    """Answers with these statuses in turn, and then with 200. `taken` holds the posts that got a 200."""
    receiver, statuses = SimpleNamespace(posts=[], taken=[]), list(statuses)

    async def serve(reader, writer):
        with suppress(OSError, asyncio.IncompleteReadError):
            request, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
            headers = dict(line.split(": ", 1) for line in lines)
            body = (await reader.readexactly(int(headers["Content-Length"]))).decode()
            post = SimpleNamespace(request=request, headers=headers, text=body, json=lambda: json.loads(body))
            status = statuses.pop(0) if statuses else 200
            receiver.posts.append(post)
            receiver.taken += [post] if status == 200 else []
            writer.write(f"HTTP/1.1 {status} Status\r\nContent-Length: 0\r\n\r\n".encode())
        writer.close()

    async with await asyncio.start_server(serve, HOST, 0, ssl=tls) as server:
        receiver.url = f"http{'s' if tls else ''}://{HOST}:{server.sockets[0].getsockname()[1]}"
        yield receiver
