"""`edge-ctrl run` in a process of its own, on the real clock, over sockets, a serial line and a broker."""

import asyncio
import random
import signal
import sys
import urllib.request
from collections import Counter

from simulators.plant.setup import GridEvent
from tests.campaign.rules.flash_rules import ONLY_THE_LINK
from tests.campaign.script import draw_fault
from tests.campaign.soak.gauges import Verdict, folder_mib, judge_growth, most_flash_writes, of_process
from tests.process.running import is_commanded, run
from tests.support.bench import in_band, is_unrestricted, make_bench, make_plant
from tests.support.broker import Broker
from tests.support.programs import free_port
from tests.support.waiting import until

_KINDS = ["sunspec_1xx", "sunspec_7xx", "mqtt", "sma", "fronius", "opendtu", "kaco", "sma_native", "mqtt"]
_DEVICES = [
    *({"name": name, "link": "gateway"} for name in ("pv01", "pv02")),
    {"name": "pv10", "transport": "rtu"},
    {"name": "pv11", "transport": "rtu+tcp"},
]
_PERIOD_S, _LEASE_S = 0.5, 12
_SAMPLES = 120
_FAULT_EVERY_S = 5
_HISTORY_MIB = 1
_OTHER_FILES_MIB = 0.5
_LOG_LINES_PER_FAULT = 10
# A connection that is being replaced, a request to the page and a batch of history each hold a few.
_ALLOWANCES = {"resident_mib": 2, "tasks": 5, "threads": 2, "file_descriptors": 4}
# The command itself, which also answers SIGUSR1 with its number of tasks.
_COUNTING_TASKS = """
import asyncio, os, signal
from edge_ctrl.cli.main import main
signal.signal(signal.SIGUSR1, lambda *_: os.write(2, b"tasks %d\\n" % len(asyncio.all_tasks())))
main()
"""


async def soak(folder, duration_s):
    """The verdicts, and some figures that show that the run did real work."""
    with Broker(folder) as broker:
        plant = make_plant(12, meters=2, response_time_constant_s=0.5)
        keys = {"inverter_kinds": _KINDS, "meter_kinds": ["sunspec", "mqtt"], "device": _DEVICES}
        bench = make_bench(plant=plant, broker=broker.url, publish_period_s=_PERIOD_S, **keys)
        bench.step_s = 0.2
        for name in ("pv01", "pv02", "pv04"):
            bench[name].local_curve_on = True
        async with bench:
            listen = f"127.0.0.1:{free_port()}"
            site = bench.write_site(
                folder,
                control={"period_s": _PERIOD_S, "response_time_s": 2.5},
                watchdog={"revert_after_s": _LEASE_S},
                history={"max_mib": _HISTORY_MIB, "interval_s": _PERIOD_S, "batch_s": 10},
                http={"listen": listen},
                mqtt={"url": broker.url, "topic": "site"},
            )
            async with run(site, [sys.executable, "-c", _COUNTING_TASKS]) as process:
                await until(lambda: is_commanded(bench), "the start", timeout_s=60)
                return await _Soak(bench, broker, process, folder, f"http://{listen}").run(duration_s)


class _Soak:
    def __init__(self, bench, broker, process, folder, url):
        self._bench, self._broker, self._process, self._folder, self._url = (
            bench,
            broker,
            process,
            folder,
            url,
        )
        self._chance = random.Random(0)
        self._upsets = Counter()
        self._hand_backs = Counter()
        """By inverter: the faults that may lead to one, and so to two writes of a switch."""

    async def run(self, duration_s):
        bench, samples = self._bench, []
        upsetting = asyncio.create_task(self._keep_upsetting(duration_s))
        for _ in range(_SAMPLES):
            await asyncio.sleep(duration_s / _SAMPLES)
            samples.append(await self._sample())
        await upsetting
        for name in bench.devices:
            bench.end_fault(name)
        bench.plant.apply(GridEvent(pv_scale=1.0))
        await asyncio.sleep(2 * _LEASE_S)
        await until(lambda: in_band(bench), "the band", timeout_s=120)
        self._process.terminate()
        exit_code = await self._process.wait()
        await asyncio.sleep(1)
        figures = {
            **self._upsets,
            "writes": sum(each.counts.writes for each in bench.inverters),
            "reads": sum(each.counts.reads for each in bench.devices.values()),
        }
        return list(self._judge(samples, exit_code)), figures

    async def _keep_upsetting(self, duration_s):
        bench, chance, loop = self._bench, self._chance, asyncio.get_running_loop()
        for turn in range(1, int(duration_s / _FAULT_EVERY_S)):
            await asyncio.sleep(_FAULT_EVERY_S)
            able = []
            while not able:  # Some faults need a make that this bench lacks.
                able, fault = draw_fault(chance, bench.plan.placements)
            device = bench.devices[able[0]]
            device.start_fault(fault)
            loop.call_later(chance.uniform(3, 2 * _LEASE_S), device.end_fault, fault)
            self._upsets["faults"] += 1
            self._hand_backs[device.name] += fault.kind not in ONLY_THE_LINK
            if turn % 6 == 0:
                bench.plant.apply(GridEvent(pv_scale=chance.choice((0.3, 0.8, 1, 1))))
            if turn % 20 == 0:
                self._process.send_signal(signal.SIGHUP)
                self._upsets["reloads"] += 1
            if turn % 30 == 0:
                await asyncio.to_thread(self._broker.restart)
                self._upsets["broker_restarts"] += 1

    async def _sample(self):
        for route in ("/", "/api/status", "/metrics"):
            await asyncio.to_thread(_fetch, self._url + route)
        answers = len(self._task_counts())
        self._process.send_signal(signal.SIGUSR1)
        await until(lambda: len(self._task_counts()) > answers, "the count of tasks")
        return {
            **of_process(self._process.pid),
            "tasks": self._task_counts()[-1],
            "disk_mib": folder_mib(self._folder / "state"),
        }

    def _task_counts(self):
        return [int(line[6:]) for line in self._process.log().splitlines() if line.startswith("tasks ")]

    def _judge(self, samples, exit_code):
        inverters, log = self._bench.inverters, self._process.log()
        yield from judge_growth(samples, _ALLOWANCES)
        disk_mib = max(each["disk_mib"] for each in samples)
        yield Verdict("disk_mib", disk_mib, _HISTORY_MIB + _OTHER_FILES_MIB, "peak of the state folder")
        allowed = {each.name: 2 + 2 * self._hand_backs[each.name] for each in inverters}
        worst = max(inverters, key=lambda each: most_flash_writes(each) / allowed[each.name])
        basis = f"of {worst.name}'s busiest setting; two for each fault other than of its link"
        yield Verdict("flash_writes", most_flash_writes(worst), allowed[worst.name], basis)
        lines = log.count("\n") - len(samples)
        yield Verdict("log_lines", lines, 50 + _LOG_LINES_PER_FAULT * self._upsets.total(), "ten a fault")
        yield Verdict("tracebacks", log.count("Traceback"), 0, "in the log")
        yield Verdict("exit_code", abs(exit_code), 0, "after SIGTERM")
        yield Verdict(
            "still_restricted", sum(not is_unrestricted(each) for each in inverters), 0, "inverters"
        )


def _fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as reply:
        reply.read()
