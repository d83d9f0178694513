"""`edge-ctrl run` as a process of its own."""

import asyncio
from contextlib import asynccontextmanager

from tests.support.programs import EDGE_CTRL
from tests.support.waiting import until

QUICK = {"period_s": 0.1, "response_time_s": 0.4}
LEASE_S = 3


@asynccontextmanager
async def run(site, program=EDGE_CTRL):
    """The process's `log()` gives its standard error so far."""
    log_path = site.with_name("run.log")
    with log_path.open("ab") as log:
        process = await asyncio.create_subprocess_exec(*program, "run", site, stderr=log)
    process.log = log_path.read_text
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def cycles(bench, count, name="pv01"):
    """Wait for that many more cycles, as an inverter sees them."""
    last = polls(bench[name]) + count
    await until(lambda: polls(bench[name]) >= last, f"{count} cycles", timeout_s=30 + count)


def polls(inverter):
    return inverter.counts.reads


def is_commanded(bench):
    return any(each.in_force.p_limit_kw is not None for each in bench.inverters)
