"""The `[bench]` and `[[fault]]` tables, and the site file that follows from them."""

import asyncio
import re
from pathlib import Path
from typing import get_args

import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.lab.bench.config import (
    INVERTER_KINDS,
    METER_KINDS,
    BenchConfig,
    BenchDeviceConfig,
    FaultConfig,
)
from edge_ctrl.problems import InputError
from edge_ctrl.tables.sensitivity import read_sensitivity
from simulators.devices.faults import FaultKind
from simulators.network.powerflow import PowerFlowError
from simulators.plant.setup import GridEvent
from tests.bench.wire import small_bench, small_plant
from tests.support.bench import make_bench, make_plant
from tests.support.broker import Broker
from tests.support.virtual_time import in_virtual_time


async def test_the_site_file_of_every_kind_loads(tmp_path):
    plant = make_plant(len(INVERTER_KINDS), meters=len(METER_KINDS))
    keys = {"inverter_kinds": list(INVERTER_KINDS), "meter_kinds": list(METER_KINDS)}
    keys["device"] = [{"name": "pv02", "transport": "rtu"}, {"name": "pv03", "transport": "rtu+tcp"}]
    with Broker(tmp_path) as broker:
        async with make_bench(plant=plant, broker=broker.url, **keys) as bench:
            site = load_site(bench.write_site(tmp_path, by_name={"pv01": {"weight": 2}}))
    assert [each.name for each in site.devices] == list(bench.devices)
    assert [each.url.partition(":")[0] for each in site.inverters[:3]] == ["tcp", "rtu", "rtu+tcp"]
    untimed = {bench.plan.placements[each.name].kind for each in site.inverters if each.allow_no_revert}
    growatts = {"growatt", "growatt-min", "growatt-legacy"}
    assert untimed == {"sma", "kostal", "opendtu", "ahoydtu", "sungrow-sg", *growatts}
    assert (site.mode, site.inverters[0].weight) == ("active", 2)
    names = [[each.name for each in devices] for devices in (site.inverters, site.meters)]
    assert read_sensitivity(site.control.sensitivity, *names).matrix == pytest.approx(
        plant.sensitivity(), 1e-3
    )


@in_virtual_time
async def test_links_and_units():
    device = [
        {"name": "pv1", "unit": 2},
        {"name": "pv4", "link": "a"},
        {"name": "meter", "link": "a", "unit": 240},
    ]
    async with small_bench("sma", plant=small_plant(4), units_per_link=2, device=device) as bench:
        entries = [bench.entry(name) for name in bench.devices]
    urls = [entry["url"] for entry in entries]
    assert [urls.index(url) for url in urls] == [0, 0, 2, 3, 3]
    assert [entry["unit"] for entry in entries] == [2, 1, 126, 1, 240]


def test_every_misfit_is_reported_at_once():
    device = [
        {"name": "pv1", "kind": "shelly", "unit": 3},
        {"name": "pv2", "link": "a", "unit": 5, "transport": "rtu"},
        {"name": "pv3", "link": "a", "unit": 5},
        {"name": "metre"},
    ]
    faults = [{"kind": "night", "devices": ["meter", "pv33"]}, {"kind": "swapped_words"}]
    with pytest.raises(InputError) as caught:
        small_bench(plant=small_plant(3), device=device, faults=faults)
    assert [problem.cause for problem in caught.value.problems] == [
        'kind "shelly" does not suit an inverter',
        'unit has no effect on kind "shelly"',
        "its devices differ in transport",
        "two devices have one unit",
        'there is no device "metre"',
        '"meter" cannot have a "night" fault',
        'there is no device "pv33"',
        'no device can have a "swapped_words" fault',
    ]


@pytest.mark.parametrize(
    ("table", "key"),
    [
        (BenchConfig(inverter_kinds="opendtu"), "broker"),
        (BenchConfig(broker="tcp://127.0.0.1"), "broker"),
        (BenchConfig(broker="mqtt://me:secret@127.0.0.1"), "broker"),
        (BenchConfig(broker="mqtt://127.0.0.1", ca_file="ca.crt"), "ca_file"),
        (BenchConfig(device=[{"name": "a"}, {"name": "a"}]), "device"),
        (FaultConfig(kind="hang", delay_s=1), "delay_s"),
    ],
)
def test_keys_that_do_not_go_together(table, key):
    (conflict,) = table.conflicts()
    assert conflict.key == key
    assert "secret" not in str(conflict)


@in_virtual_time
async def test_a_collapse_of_the_feeder_ends_the_wait_and_is_raised():
    with pytest.raises(PowerFlowError):
        async with make_bench(plant=make_plant(events=(GridEvent(at_s=1, load_scale=1000),))) as bench:
            await bench.wait(100)
    assert asyncio.get_running_loop().time() < 2


def test_the_manual_names_every_key_kind_and_fault():
    manual = (Path(__file__).parents[2] / "docs" / "bench.md").read_text()
    keys = [key for model in (BenchConfig, BenchDeviceConfig, FaultConfig) for key in model.model_fields]
    named = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    assert {*keys, *INVERTER_KINDS, *METER_KINDS, *get_args(FaultKind)} - named == set()
