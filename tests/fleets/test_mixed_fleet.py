"""Faulty inverters do not stop the rest of a fleet of many makes."""

import asyncio
import time

from tests.fleets.fleet import band_is_held, running
from tests.support.bench import in_band, make_bench
from tests.support.broker import Broker
from tests.support.waiting import until

KINDS = ["sunspec_1xx", "mqtt", "sunspec_7xx", "sunspec_float", "fronius", "kaco"]
HUNG, DEAF = ["pv03", "pv07"], "pv10"
FAULTS = [
    {"kind": "ignored_writes", "devices": DEAF},
    {"kind": "moving_scale_factors"},
    {"kind": "zero_readings", "probability": 0.05},
]


async def test_two_hung_one_deaf_moving_scale_factors_and_zero_volts(tmp_path):
    with Broker(tmp_path) as broker:
        async with make_bench(12, inverter_kinds=KINDS, broker=broker.url, faults=FAULTS) as bench:
            assert not in_band(bench)
            bench.start_fault(HUNG[0], "hang")
            site = bench.write_site(tmp_path, watchdog={"revert_after_s": 2}, control={"period_s": 0.1})
            async with running("run", site) as service:
                await until(lambda: bench[HUNG[1]].in_force.q_kvar, "the second one to be in use", 60)
                bench.start_fault(HUNG[1], "hang")
                before, began_s = await service.status(), time.monotonic()

                async with asyncio.timeout(60):
                    while True:
                        await band_is_held(bench, for_s=0.2)
                        after = await service.status()
                        if after["deaf"] and bench[HUNG[1]].in_force.q_kvar is None:
                            break
                periods = (time.monotonic() - began_s) / after["period_s"]
                await band_is_held(bench)

    assert after["deaf"] == [DEAF]
    cycles = after["cycle"] - before["cycle"]
    # Waiting out a hung inverter's timeout would cost nine cycles in ten.
    assert cycles > 0.6 * periods
    for earlier, later in zip(before["inverters"], after["inverters"], strict=True):
        if later["name"] in HUNG:
            assert later["quality"] != "good"
        elif later["name"] != DEAF:
            assert later["reads"] - earlier["reads"] > 0.8 * cycles, later["name"]
