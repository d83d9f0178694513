"""A bench of inverters, pv01 onwards, on a feeder that the sun drives to 1.10 p.u.

async with make_bench(25) as bench:
    site = bench.write_site(tmp_path, watchdog={"revert_after_s": 2})
    bench.start_fault("pv03", "hang")
    await until(lambda: in_band(bench), "the band")

The bench runs on the test's loop, so run other processes with asyncio, or through `asyncio.to_thread`.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from edge_ctrl.lab.bench.config import BenchConfig, FaultConfig
from edge_ctrl.lab.bench.testbed import Bench
from simulators.devices.inverter import Obeyed
from simulators.network.synthetic_feeders import radial_feeder, unbalanced_feeder
from simulators.plant.setup import Meter
from simulators.plant.simulation import Plant

_feeder, _street = cache(radial_feeder), cache(unbalanced_feeder)


def make_plant(count=3, *, meters=0, level="mv", v_peak_pu=1.10, **changes):
    """`changes` are fields of PlantSetup. Readings show 90 % of a step within 0.4 s."""
    setup = _feeder(count, level, v_peak_pu=v_peak_pu)
    buses = [setup.inverters[-1 - index % count].bus for index in range(meters)]
    usual = {
        "meters": tuple(Meter(f"meter{index + 1}", bus) for index, bus in enumerate(buses)),
        "response_time_constant_s": 0.15,
        "voltage_noise_pu": 0.0002,
    }
    return Plant(replace(setup, **{**usual, **changes}))


def street_plant(count=6, *, seed=0, v_peak_pu=1.04, limits=None, **changes):
    """Mostly one-phase roofs behind the meter "head", which gets the `limits`. Inverters respond in 5 s."""
    setup = _street(count, seed=seed, v_peak_pu=v_peak_pu)
    usual = {
        "meters": (replace(setup.meters[0], **(limits or {})),),
        "response_time_constant_s": 2.0,
        "voltage_noise_pu": 0.0002,
    }
    return Plant(replace(setup, **{**usual, **changes}))


def make_bench(count=3, *, plant=None, faults=(), speed=1.0, **bench_keys):
    """`bench_keys` are those of a scenario's [bench] table, and each fault is a [[fault]] as a dict."""
    scheduled = [FaultConfig(**fault) for fault in faults]
    return Bench(plant or make_plant(count), BenchConfig(**bench_keys), scheduled, speed=speed)


def in_band(bench):
    setup, v_pu = bench.plant.setup, bench.plant.true.v_pu
    return setup.v_min_pu <= v_pu.min() and v_pu.max() <= setup.v_max_pu


def are_released(inverters):
    return all(inverter.in_force == Obeyed() for inverter in inverters)


def is_unrestricted(inverter):
    """Also for a make that has no "off". `are_released` is stricter."""
    p_limit_kw, q_kvar, _ = inverter.in_force
    return (p_limit_kw is None or p_limit_kw >= 0.999 * inverter.rated_kw) and not q_kvar


def least_curtailment_kw(setup):
    """With all Q absorbed, by linear programs on the true feeder until they agree with its power flow."""
    linprog = pytest.importorskip("scipy.optimize").linprog
    plant = Plant(setup)
    count, available_kw = len(setup.inverters), plant.true.p_available_kw
    plant.q_set_kvar[:] = [-each.q_max_kvar for each in setup.inverters]
    for _ in range(5):
        plant.advance(100)
        pu_per_kw = plant.sensitivity()[:, :count] / 1000
        room_pu = setup.v_max_pu - plant.true.v_pu + pu_per_kw @ plant.true.p_kw
        bounds = np.column_stack([np.zeros(count), available_kw])
        plant.p_limit_kw[:] = linprog(-np.ones(count), pu_per_kw * 1e4, room_pu * 1e4, bounds=bounds).x
    return (available_kw - plant.p_limit_kw).sum()
