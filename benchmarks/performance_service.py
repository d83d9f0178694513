"""Runs `edge-ctrl run` in a process of its own against the bench in this one, and measures it."""

import asyncio
import json
import math
import os
import re
import socket
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from performance_feeder import Case, bare_targets, count_requests, make_bench, write_site

from edge_ctrl.config.site import load_site
from edge_ctrl.lab.bench.testbed import Bench
from edge_ctrl.observe.status.client import NoAnswer, ask_service
from simulators.plant.score import Score

_HERE = Path(__file__).parent
_LONGEST_START_S = 120.0
# Long enough for the band to be reached, and for the setpoints to come to rest.
_SETTLING_PERIODS = 120
_LONGEST_SETTLING_S = 20.0


class Yardstick(NamedTuple):
    loop: str
    share: float
    """Of the service's cycles."""
    environment: tuple[tuple[str, str], ...] = ()


# Left alone, glibc maps and unmaps asyncio's read buffer for every reply that pymodbus takes.
_TUNED_MALLOC = ("MALLOC_MMAP_THRESHOLD_", "1048576"), ("MALLOC_TRIM_THRESHOLD_", "4194304")
YARDSTICKS = {
    "pymodbus": Yardstick("pymodbus", 0.5),
    "pymodbus, tuned": Yardstick("pymodbus", 0.3, _TUNED_MALLOC),
    "Sockets": Yardstick("sockets", 0.15),
}


class Service:
    """The process as seen from outside."""

    def __init__(self, site_path: Path, pid: int, start_s: float) -> None:
        self.start_s = start_s
        """From before the process exists until it reports its first finished cycle."""
        self._site, self._proc = load_site(site_path), Path(f"/proc/{pid}")

    def cpu_s(self) -> float:
        """User and system time of all its threads."""
        return sum(int(path.read_text().split()[0]) for path in self._proc.glob("task/*/schedstat")) / 1e9

    def peak_mib(self) -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", (self._proc / "status").read_text())[0]) / 1024

    async def status(self) -> dict:
        status = await asyncio.to_thread(ask_service, self._site)
        if isinstance(status, NoAnswer):
            raise SystemExit(f"The service does not answer: {status.cause}")
        return status


@asynccontextmanager
async def running(site_path: Path) -> AsyncIterator[Service]:
    log_path, address = site_path.with_name("log"), str(site_path.with_name("notify"))
    with log_path.open("w") as log, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
        notices.bind(address)
        notices.setblocking(False)
        started_s = time.monotonic()
        command = sys.executable, "-m", "edge_ctrl", "run", site_path
        process = await asyncio.create_subprocess_exec(
            *command, stderr=log, env={**os.environ, "NOTIFY_SOCKET": address}
        )
        ready = asyncio.create_task(asyncio.get_running_loop().sock_recv(notices, 4096))
        ended = asyncio.create_task(process.wait())
        try:
            await asyncio.wait([ready, ended], timeout=_LONGEST_START_S, return_when=asyncio.FIRST_COMPLETED)
            if ready.done() and b"READY=1" in ready.result():
                yield Service(site_path, process.pid, start_s=time.monotonic() - started_s)
        finally:
            ready.cancel()
            if process.returncode is None:
                process.terminate()
            code = await ended
            if code or ready.cancelled():
                raise SystemExit(f"The service failed, with exit code {code}:\n{log_path.read_text()}")


class Run(NamedTuple):
    """What happened in the measured time, once the service had settled."""

    cycles: int
    missed: int
    cpu_s: float
    duration_s: float
    reads: int
    writes: int
    outside_pct: float
    peak_mib: float
    start_s: float
    bare_us: dict[str, float]
    """CPU per transaction of each yardstick, for the same share of writes."""

    @property
    def transaction_us(self) -> float:
        return 1e6 * self.cpu_s / (self.reads + self.writes)

    @property
    def cycle_ms(self) -> float:
        return 1e3 * self.cpu_s / self.cycles


async def measure_run(case: Case, duration_s: float, *, with_yardsticks: bool = False) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        async with make_bench(case) as bench:
            async with running(write_site(bench, case, Path(folder))) as service:
                await bench.wait(min(_SETTLING_PERIODS * case.period_s, _LONGEST_SETTLING_S, duration_s))
                run = await _watch(bench, service, case, duration_s)
            for name, yardstick in YARDSTICKS.items() if with_yardsticks else ():
                run.bare_us[name] = await _bare_us(bench, yardstick, case, run)
    return run


async def _watch(bench: Bench, service: Service, case: Case, duration_s: float) -> Run:
    setup = bench.plant.setup
    score = bench.plant.score = Score(setup)
    first = await service.status()
    before = service.cpu_s(), time.monotonic(), *count_requests(bench)
    # Whole periods, so that the window holds as much of a cycle at its end as it lacks at its start.
    await bench.wait(max(round(duration_s / case.period_s), 1) * case.period_s)
    after = service.cpu_s(), time.monotonic(), *count_requests(bench)
    last = await service.status()
    if last["alarms"]:
        print(*(f"{case}: alarm: {alarm['text']}" for alarm in last["alarms"][:5]), sep="\n", file=sys.stderr)
    return Run(
        last["cycle"] - first["cycle"],
        last["missed_cycles"] - first["missed_cycles"],
        *(end - start for start, end in zip(before, after, strict=True)),
        score.outside_pct,
        service.peak_mib(),
        service.start_s,
        {},
    )


async def _bare_us(bench: Bench, yardstick: Yardstick, case: Case, run: Run) -> float:
    job = {
        "targets": bare_targets(bench),
        "period_s": case.period_s,
        "cycles": math.ceil(yardstick.share * run.cycles),
        "writes_per_read": run.writes / run.reads,
    }
    command = sys.executable, _HERE / "performance_bare.py", yardstick.loop
    pipe, environment = asyncio.subprocess.PIPE, os.environ | dict(yardstick.environment)
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, env=environment)
    output, _ = await process.communicate(json.dumps(job).encode())
    if process.returncode:
        raise SystemExit(f"The bare {yardstick.loop} loop failed.")
    return 1e6 * float(output)


async def measure_starts_s(case: Case, starts: int) -> list[float]:
    """Each start is on an empty state_dir, and lasts until a cycle has had every inverter's reading."""
    times_s = []
    async with make_bench(case) as bench:
        for _ in range(starts):
            with tempfile.TemporaryDirectory() as folder:
                async with running(write_site(bench, case, Path(folder))) as service:
                    times_s.append(service.start_s + case.period_s * (await _first_full_cycle(service) - 1))
    return times_s


async def _first_full_cycle(service: Service) -> int:
    async with asyncio.timeout(_LONGEST_START_S):
        while True:
            status = await service.status()
            if all(inverter["quality"] == "good" for inverter in status["inverters"]):
                return status["cycle"]
            await asyncio.sleep(status["period_s"] / 4)
