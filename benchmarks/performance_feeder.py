"""The feeders that the performance benchmark runs on, and their simulated SunSpec inverters."""

import math
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from edge_ctrl.lab.bench.testbed import Bench
from simulators.network.series import Series
from simulators.network.synthetic_feeders import radial_feeder
from simulators.plant.simulation import Plant

Weather = Literal["in band", "curtailed", "clouds"]

# As in a site file that sets neither.
PERIODS_PER_RESPONSE = 5
_NOISE_PU = 0.0002
_CLOUD_PATCHES = 5
_PERIODS_PER_CLOUD = 30
_CLOUDS = 2000
_MEASUREMENT_MODELS = {"101", "102", "103", "701"}
_CONTROL_MODELS = {"123", "704"}
_LAST_POINTS_READ = {"St", "Var_SF"}

_feeder = cache(radial_feeder)


class Case(NamedTuple):
    inverters: int
    period_s: float
    weather: Weather
    learns: bool = False
    """The controller is given no sensitivity, and learns one."""

    def __str__(self) -> str:
        return f"{self.inverters:,} at {self.period_s:g} s, {self.weather}" + ", learning" * self.learns

    @property
    def control(self) -> dict[str, float]:
        response_time_s = PERIODS_PER_RESPONSE * self.period_s
        return {"period_s": self.period_s, "response_time_s": response_time_s, "learn": self.learns}


def make_plant(case: Case) -> Plant:
    """Left alone in full sun, the feeder reaches 1.03 p.u. when "in band", and otherwise 1.10 p.u."""
    setup = replace(
        _feeder(case.inverters, v_peak_pu=1.03 if case.weather == "in band" else 1.10),
        response_time_constant_s=(PERIODS_PER_RESPONSE - 1) * case.period_s / math.log(10),
        voltage_noise_pu=_NOISE_PU,
    )
    if case.weather == "clouds":
        sun = np.random.default_rng(0).uniform(0.5, 1.2, (_CLOUD_PATCHES, _CLOUDS))
        times_s = np.arange(_CLOUDS) * _PERIODS_PER_CLOUD * case.period_s
        inverters = tuple(
            replace(inverter, pv=str(index * _CLOUD_PATCHES // case.inverters))
            for index, inverter in enumerate(setup.inverters)
        )
        pv = Series(times_s, {str(patch): shares for patch, shares in enumerate(sun)})
        setup = replace(setup, inverters=inverters, pv=pv)
    return Plant(setup)


def make_bench(case: Case) -> Bench:
    return Bench(make_plant(case), step_s=case.period_s / 2)


def write_site(bench: Bench, case: Case, folder: Path) -> Path:
    """An active site with the history and the status page on."""
    control = case.control | ({"sensitivity": None} if case.learns else {})
    return bench.write_site(folder, control=control, http={"listen": "127.0.0.1:0"})


def count_requests(bench: Bench) -> tuple[int, int]:
    """The reads and the writes that have reached the devices."""
    counts = [device.counts for device in bench.devices.values()]
    return sum(each.reads for each in counts), sum(each.writes for each in counts)


def bare_targets(bench: Bench) -> list[dict[str, int]]:
    """For each inverter: the registers that the service polls, and that of its power limit."""
    targets = []
    for name, link in bench.modbus.links.items():
        ((unit_id, unit),) = link.units.items()
        target = {"port": int(str(bench.entry(name)["url"]).rpartition(":")[2]), "unit": unit_id}
        for address, block in zip(unit.registers.addresses, unit.registers.blocks, strict=True):
            if block.label in _MEASUREMENT_MODELS:
                last = max(point.offset for point in block.points.values() if point.name in _LAST_POINTS_READ)
                target |= {"read_at": address, "read_count": last + 1}
            elif block.label in _CONTROL_MODELS:
                target["write_at"] = address + block.points["WMaxLimPct"].offset
        targets.append(target)
    return targets
