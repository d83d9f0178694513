"""The real commands against a bench over real sockets, on a clock that jumps over every wait.

So the tests run with a field site's timing: a period of 1 s, 5 s to respond and leases of a minute.
"""

import asyncio
import json
from dataclasses import replace

import numpy as np

from edge_ctrl.lab.bench.config import BenchConfig
from edge_ctrl.lab.bench.testbed import Bench
from simulators.network.series import Series
from simulators.plant.simulation import Plant
from tests.support.bench import is_unrestricted, make_plant
from tests.support.programs import in_process
from tests.support.virtual_time import JumpingLoop

FIELD_TIMING = {"period_s": 1.0, "response_time_s": 5.0}


def field_plant(count=3, **changes):
    return make_plant(count, **{"response_time_constant_s": 2.0, "voltage_noise_pu": 0.0005, **changes})


def with_inverters(plant, **changes):
    inverters = tuple(replace(each, **changes) for each in plant.setup.inverters)
    return Plant(replace(plant.setup, inverters=inverters))


def under_sun(plant, times_s, shares):
    sun = Series(times_s, {"sun": shares})
    return with_inverters(Plant(replace(plant.setup, pv=sun)), pv="sun")


class Lab:
    """The commands' `asyncio.run` must be pointed at `loop.run_until_complete`."""

    def __init__(self, folder):
        self.folder = folder
        self.site = folder / "site.toml"
        self.loop = JumpingLoop()
        self.bench = None

    def start(self, plant=None, site=None, **bench_keys):
        self.bench = Bench(plant or field_plant(), BenchConfig(**bench_keys), step_s=0.5)
        self.loop.run_until_complete(self.bench.__aenter__())
        self.write_site(**(site or {}))
        return self.bench

    def write_site(self, control=None, **keys):
        self.site.write_text(self.bench.site_text(control={**FIELD_TIMING, **(control or {})}, **keys))

    def fault(self, name, kind, after_s=0, **numbers):
        self.loop.call_later(after_s, lambda: self.bench.start_fault(name, kind, **numbers))

    def run(self, *arguments, typed=None):
        return in_process(*arguments, typed=typed)

    def json(self, *arguments):
        result = self.run(*arguments, "--json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    @property
    def writes(self):
        return sum(inverter.counts.writes for inverter in self.bench.inverters)

    @property
    def is_released(self):
        return all(map(is_unrestricted, self.bench.inverters))

    def close(self):
        if self.bench:
            self.loop.run_until_complete(self.bench.__aexit__())
        leaked = asyncio.all_tasks(self.loop)
        self.loop.close()
        assert not leaked


def watch(lab, look, every_s=1):
    """What `look` gives from now on."""
    seen = []

    def again():
        seen.append(look())
        lab.loop.call_later(every_s, again)

    again()
    return seen


def relative_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)
