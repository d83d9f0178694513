"""The yardsticks: loops that poll the inverters once a period, and do nothing with the answers.

Takes a job as JSON on standard input, and prints the CPU seconds per transaction.
"""

import asyncio
import json
import resource
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

from pymodbus.client import AsyncModbusTcpClient

_WARM_UP_CYCLES = 3
# No limit is enabled, so any value that the register takes will do.
_RAW_LIMIT = 100


class Target(NamedTuple):
    port: int
    unit: int
    read_at: int
    read_count: int
    write_at: int


class Job:
    def __init__(self, targets: list[dict], period_s: float, cycles: int, writes_per_read: float) -> None:
        self.targets = [Target(**target) for target in targets]
        self._period_s, self._cycles = period_s, cycles
        self._writes = round(writes_per_read * len(targets))
        self.cpu_per_transaction_s = 0.0

    def cycles(self) -> Iterator[tuple[float, int]]:
        """For each cycle, the pause before it, and how many inverters get a write after their read."""
        started_s, cpu_s = time.monotonic(), 0.0
        for cycle in range(_WARM_UP_CYCLES + self._cycles):
            if cycle == _WARM_UP_CYCLES:
                cpu_s = time.process_time()
            yield max(started_s + cycle * self._period_s - time.monotonic(), 0.0), self._writes
        transactions = self._cycles * (len(self.targets) + self._writes)
        self.cpu_per_transaction_s = (time.process_time() - cpu_s) / transactions


async def poll_with_pymodbus(job: Job) -> None:
    async def serve(client: AsyncModbusTcpClient, target: Target, *, writes: bool) -> None:
        reply = await client.read_holding_registers(
            target.read_at, count=target.read_count, device_id=target.unit
        )
        if writes and not reply.isError():
            reply = await client.write_registers(target.write_at, [_RAW_LIMIT], device_id=target.unit)
        if reply.isError():
            raise ConnectionError(f"{target} refused a request")

    clients = [AsyncModbusTcpClient("127.0.0.1", port=target.port, retries=0) for target in job.targets]
    await asyncio.gather(*(client.connect() for client in clients))
    pairs = list(enumerate(zip(clients, job.targets, strict=True)))
    for pause_s, writes in job.cycles():
        await asyncio.sleep(pause_s)
        await asyncio.gather(*(serve(*pair, writes=index < writes) for index, pair in pairs))
    for client in clients:
        client.close()


def poll_with_sockets(job: Job) -> None:
    poller, sockets, reads, writes = select.epoll(), {}, [], []
    for target in job.targets:
        client = socket.create_connection(("127.0.0.1", target.port))
        poller.register(client, select.EPOLLIN)
        sockets[client.fileno()] = client
        read = struct.pack(">HHHBBHH", 1, 0, 6, target.unit, 3, target.read_at, target.read_count)
        write = struct.pack(">HHHBBHHBH", 1, 0, 9, target.unit, 16, target.write_at, 1, 2, _RAW_LIMIT)
        reads.append((client, read))
        writes.append((client, write))

    def exchange(requests: list[tuple[socket.socket, bytes]]) -> None:
        for client, request in requests:
            client.send(request)
        awaited = len(requests)
        while awaited:
            for descriptor, _ in poller.poll():
                if sockets[descriptor].recv(512)[7] & 0x80:
                    raise ConnectionError("a device refused a request")
                awaited -= 1

    for pause_s, write_count in job.cycles():
        time.sleep(pause_s)
        exchange(reads)
        exchange(writes[:write_count])


def main() -> None:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    job = Job(**json.load(sys.stdin))
    if sys.argv[1] == "pymodbus":
        asyncio.run(poll_with_pymodbus(job))
    else:
        poll_with_sockets(job)
    print(job.cpu_per_transaction_s)


if __name__ == "__main__":
    main()
