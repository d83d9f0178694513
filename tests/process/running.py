"""`edge-ctrl run` as a process of its own."""

from tests.support.programs import EDGE_CTRL, started
from tests.support.waiting import until

QUICK = {"period_s": 0.1, "response_time_s": 0.4}
LEASE_S = 3


def run(site, program=EDGE_CTRL):
    return started(*program, "run", site, log_path=site.with_name("run.log"))


async def cycles(bench, count, name="pv01"):
    """Wait for that many more cycles, as an inverter sees them."""
    last = polls(bench[name]) + count
    await until(lambda: polls(bench[name]) >= last, f"{count} cycles", timeout_s=30 + count)


def polls(inverter):
    return inverter.counts.reads


def is_commanded(bench):
    return any(each.in_force.p_limit_kw is not None for each in bench.inverters)
