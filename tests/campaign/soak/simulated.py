"""Days and nights in virtual time, with the history on and one process throughout."""

import asyncio
import gc
import os
import random
import sys
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from edge_ctrl.lab.bench.config import BenchConfig
from edge_ctrl.lab.bench.testbed import Bench
from edge_ctrl.observe.observers import open_observers
from simulators.devices.faults import Fault
from simulators.network.series import Series
from simulators.network.synthetic_feeders import radial_feeder
from simulators.plant.simulation import Plant
from tests.campaign import memory_broker
from tests.campaign.script import draw_fault
from tests.campaign.soak.gauges import Verdict, folder_mib, judge_growth, most_flash_writes, of_process
from tests.support.service import RunningService, slow_latch
from tests.support.virtual_time import run_in_virtual_time, virtual_wall_clock

HOUR_S, DAY_S = 3600, 86400
_SUNRISE_S, _SUNSET_S = 6 * HOUR_S, 18 * HOUR_S
_KINDS = ["sunspec_1xx", "sunspec_7xx", "sma", "sma_native", "mqtt"]
_FAULTS_PER_DAY = 6
_SAMPLES_PER_DAY = 4
_HISTORY_MIB = 1
# The history's rollback journal, and the site's own.
_OTHER_FILES_MIB = 0.5
# At this rate, flash that takes 100,000 writes lasts 27 years.
_FLASH_WRITES_PER_DAY = 10
_ALLOWANCES = {"resident_mib": 2, "python_blocks": 5000, "tasks": 2, "threads": 0, "file_descriptors": 3}


def soak(folder, days, period_s, observers=()):
    """The verdicts, and some figures that show that the run did real work."""
    with (
        memory_broker.memory_broker() as broker,
        slow_latch(period_s),
        # The plant would follow the local curves with a power flow for every second.
        patch("simulators.plant.simulation._CURVE_STEP_S", 2 * period_s),
    ):
        return run_in_virtual_time(_soak(folder, days, period_s, observers, broker))


async def _soak(folder, days, period_s, observers, broker):
    await broker.open()
    config = BenchConfig(inverter_kinds=_KINDS, broker=memory_broker.URL, publish_period_s=period_s)
    bench = Bench(Plant(_feeder(days)), config, step_s=period_s)
    for inverter in bench.inverters[:3]:
        inverter.local_curve_on = True
    samples, chance, observers = [], random.Random(0), list(observers)

    def observe(record):
        for each in observers:
            each(record)

    with virtual_wall_clock():
        async with bench:
            site = bench.write_site(
                folder,
                control={"period_s": period_s, "response_time_s": period_s},
                history={"max_mib": _HISTORY_MIB, "batch_s": HOUR_S},
            )
            await asyncio.sleep(period_s / 2)
            async with (
                RunningService(site, [observe]) as running,
                open_observers(running.service.loaded.site, running.alarms) as observing,
            ):
                observers += observing.observers
                for _ in range(days):
                    _plan_day(bench, chance, period_s)
                    for _ in range(_SAMPLES_PER_DAY):
                        await asyncio.sleep(DAY_S / _SAMPLES_PER_DAY)
                        running.events.clear()
                        samples.append(_sample(folder))
                    await running.reload()
                await running.stop()
    return list(_judge(samples, bench, running, days, period_s)), _figures(bench, running)


def _feeder(days):
    setup = radial_feeder(len(_KINDS), v_peak_pu=1.12)
    times_s = np.arange(0, days * DAY_S + 1, 600)
    clear = np.sin(np.pi * (times_s % DAY_S - _SUNRISE_S) / (_SUNSET_S - _SUNRISE_S)).clip(0)
    clouds = np.random.default_rng(0).normal(0.95, 0.3, len(times_s)).clip(0.15, 1)
    return replace(
        setup,
        inverters=tuple(replace(each, pv="sun") for each in setup.inverters),
        pv=Series(times_s, {"sun": clear * clouds}),
        response_time_constant_s=2.0,
        voltage_noise_pu=0.0002,
    )


def _plan_day(bench, chance, period_s):
    loop = asyncio.get_running_loop()

    def schedule(name, fault, start_s, end_s):
        loop.call_later(start_s, bench[name].start_fault, fault)
        loop.call_later(end_s, bench[name].end_fault, fault)

    names = list(bench.devices)
    for name, kind in [*((name, "night") for name in names), (names[1], "disconnect")]:
        schedule(name, Fault.of(kind), 0, _SUNRISE_S)
        schedule(name, Fault.of(kind), _SUNSET_S, DAY_S + 1)
    for _ in range(_FAULTS_PER_DAY):
        able, fault = draw_fault(chance, bench.plan.placements)
        start_s = chance.uniform(_SUNRISE_S, _SUNSET_S)
        for name in able[:1]:
            schedule(name, fault, start_s, start_s + chance.uniform(2, 30) * period_s)
    flapping, start_s = chance.choice(names), 11 * HOUR_S
    while start_s < 13 * HOUR_S:
        end_s = start_s + chance.uniform(1, 20) * period_s
        schedule(flapping, Fault.of("disconnect"), start_s, end_s)
        start_s = end_s + chance.uniform(3, 10) * period_s


def _sample(folder):
    gc.collect()
    return {
        **of_process(os.getpid()),
        "python_blocks": sys.getallocatedblocks(),
        "tasks": len(asyncio.all_tasks()),
        "disk_mib": folder_mib(folder / "state"),
    }


def _judge(samples, bench, running, days, period_s):
    yield from judge_growth(samples, _ALLOWANCES)
    disk_mib = max(each["disk_mib"] for each in samples)
    yield Verdict("disk_mib", disk_mib, _HISTORY_MIB + _OTHER_FILES_MIB, "peak of the state folder")
    most = max(map(most_flash_writes, bench.inverters))
    yield Verdict("flash_writes_a_day", most / days, _FLASH_WRITES_PER_DAY, "of the busiest setting")
    yield Verdict("cycles_lost", max(days * DAY_S / period_s - running.record.cycle, 0), days, "one a reload")
    yield Verdict("history_alarms", len(running.standing("history")), 0, "standing at the end")


def _figures(bench, running):
    return {
        "cycles": running.record.cycle,
        "writes": sum(each.counts.writes for each in bench.inverters),
        "outside_pct": round(bench.plant.score.outside_pct, 2),
        "curtailed_pct": round(bench.plant.score.curtailed_pct, 2),
    }
