"""A slow site, as in the field, for tests in virtual time: 1 s cycles and 60 s leases."""

import asyncio

from simulators.devices.inverter import Obeyed
from tests.support.bench import are_released, in_band, make_bench, make_plant

LEASE_S = 60
FREE = Obeyed()


def slow_bench(count=4, *, v_peak_pu=1.14, **bench_keys):
    bench = make_bench(
        plant=make_plant(count, v_peak_pu=v_peak_pu, response_time_constant_s=2.0), **bench_keys
    )
    bench.step_s = 0.5
    return bench


def write_site(bench, folder, *, watchdog=None, control=None, **keys):
    control = {"period_s": 1.0, "response_time_s": 5.0, **(control or {})}
    return bench.write_site(
        folder, control=control, watchdog={"revert_after_s": LEASE_S, **(watchdog or {})}, **keys
    )


async def within(seconds, condition):
    """Whether `condition()` comes true in that much of the loop's time."""
    for _ in range(round(seconds * 10)):
        if condition():
            return True
        await asyncio.sleep(0.1)
    return condition()


async def throughout(seconds, condition):
    return not await within(seconds, lambda: not condition())


async def settled(bench):
    """Let the loop settle, and give the inverter that it curtails most."""
    await asyncio.sleep(120)
    assert in_band(bench)
    limited = [each for each in bench.inverters if each.in_force.p_limit_kw is not None]
    return min(limited, key=lambda each: each.in_force.p_limit_kw / each.rated_kw)


def all_free(bench):
    return are_released(bench.inverters)


def writes(bench):
    return sum(each.counts.writes for each in bench.inverters)
