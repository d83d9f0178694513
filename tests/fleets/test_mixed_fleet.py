"""Faulty inverters do not stop the rest of a fleet of many makes."""

import asyncio
import time

from tests.fleets.fleet import band_is_held, running
from tests.support.bench import in_band, make_bench
from tests.support.broker import Broker
from tests.support.waiting import until

KINDS = ["sunspec_1xx", "mqtt", "sunspec_7xx", "sunspec_float", "fronius", "kaco"]
HUNG, DEAF = ["pv03", "pv07"], "pv10"
LEASE_S = 2
FAULTS = [
    {"kind": "ignored_writes", "devices": DEAF},
    {"kind": "moving_scale_factors"},
    {"kind": "zero_readings", "probability": 0.05},
    # The deaf one has the highest voltage, so its gaps are the ones that could loosen the rest.
    {"kind": "zero_readings", "probability": 0.25, "devices": DEAF},
]


async def test_two_hung_one_deaf_moving_scale_factors_and_zero_volts(tmp_path):
    with Broker(tmp_path) as broker:
        async with make_bench(12, inverter_kinds=KINDS, broker=broker.url, faults=FAULTS) as bench:
            assert not in_band(bench)
            bench.start_fault(HUNG[0], "hang")
            site = bench.write_site(tmp_path, watchdog={"revert_after_s": LEASE_S}, control={"period_s": 0.1})
            async with running("run", site) as service:
                await until(lambda: bench[HUNG[1]].in_force.q_kvar, "the second one to be in use", 60)
                bench.start_fault(HUNG[1], "hang")
                before, began_s = await service.status(), time.monotonic()

                await until(lambda: "does not follow" in service.log, "the deaf one to be noticed", 60)
                await until(lambda: bench[HUNG[1]].in_force.q_kvar is None, "the hung one's lease to end")
                await band_is_held(bench)
                # One quiet second could be luck, so a whole lease follows with no second try.
                for _ in range(20 * LEASE_S):
                    await asyncio.sleep(0.05)
                    assert bench.plant.true.v_pu.max() < bench.plant.setup.v_max_pu + 0.001
                after = await service.status()
                periods = (time.monotonic() - began_s) / after["period_s"]

    assert after["deaf"] == [DEAF]
    cycles = after["cycle"] - before["cycle"]
    # Waiting out a hung inverter's timeout would cost nine cycles in ten.
    assert cycles > 0.6 * periods
    for earlier, later in zip(before["inverters"], after["inverters"], strict=True):
        if later["name"] in HUNG:
            assert later["quality"] != "good"
        elif later["name"] != DEAF:
            assert later["reads"] - earlier["reads"] > 0.8 * cycles, later["name"]
