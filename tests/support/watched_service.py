"""The real service on a bench, with its history and its status, in virtual time."""

import asyncio
import json
import tomllib
from contextlib import asynccontextmanager

from edge_ctrl.config.site import load_site
from edge_ctrl.config.toml.writer import toml_text
from edge_ctrl.observe.history.aggregation import Tally
from edge_ctrl.observe.history.recorder import Recorder
from edge_ctrl.observe.status.live import Live
from edge_ctrl.observe.status.recent import Recent
from tests.support.bench import make_bench
from tests.support.service import RunningService, slow_latch
from tests.support.virtual_time import virtual_wall_clock


@asynccontextmanager
async def bench_of(plant, faults=()):
    """The wall clock follows the loop's, from a midnight."""
    bench = make_bench(plant=plant, faults=faults)
    bench.step_s = 0.5
    with virtual_wall_clock(), slow_latch(5):
        async with bench:
            yield bench


@asynccontextmanager
async def watched(site_path):
    """As `open_observers` connects them, but without the sockets. `status()` gives /api/status."""
    site = load_site(site_path)
    recent = Recent(site)
    tally = Tally(consumers := [recent.add_cycles])
    live = Live(site, site_path, recent, tally.catch_up)
    running = RunningService(site_path, [tally.add, live.add, lambda record: recorder.add(record)])
    recorder = Recorder(site.state_dir, running.alarms, tally.catch_up)
    consumers.append(recorder.add_cycles)
    running.status = lambda: json.loads(live.status_json())
    try:
        async with running:
            yield running
    finally:
        await recorder.close()


async def until(time_s):
    await asyncio.sleep(time_s - asyncio.get_running_loop().time())


def edit(site_path, change):
    """`change` alters the site file's tables in place."""
    tables = tomllib.loads(site_path.read_text())
    change(tables)
    site_path.write_text(toml_text(tables))
