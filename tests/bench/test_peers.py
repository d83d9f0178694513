"""Independent implementations agree with the bench, over real sockets and a real pseudo-terminal."""

import asyncio
import re
import subprocess
from urllib.parse import urlsplit

import pytest
from pymodbus import FramerType
from pymodbus.client import AsyncModbusTcpClient
from sunspec2.device import get_model_def
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from simulators.sunspec.models import points_of
from tests.bench.wire import small_bench, small_plant
from tests.support.programs import require_program
from tests.support.waiting import until

MODELS = (1, 101, 102, 103, 111, 112, 113, 120, 121, 122, 123, 126, 701, 702, 704, 705)
METERS = (201, 202, 203, 204, 211, 212, 213, 214)
MEASURING = (101, 102, 103, 111, 112, 113, 201, 202, 203, 204, 701)


def defined_points(group):
    yield from group.get("points", ())
    for inner in group.get("groups", ()):
        for _ in range(4 if inner["name"] == "Pt" else 1):
            yield from defined_points(inner)


@pytest.mark.parametrize("model_id", MODELS + METERS)
def test_table_matches_the_published_model(model_id):
    group = get_model_def(model_id)["group"]
    ours = list(points_of(model_id).values())
    assert [(each.type, each.size, each.scale) for each in ours] == [
        (each["type"], each["size"], each.get("sf")) for each in defined_points(group)
    ]
    if model_id not in METERS or model_id == 203:
        names = [each["name"] for each in group["points"]]
        assert [each.name for each in ours[: len(names)]] == names


def scanned(entry):
    url = urlsplit(entry["url"])
    device = SunSpecModbusClientDeviceTCP(entry["unit"], url.hostname, url.port, timeout=10)
    device.scan()
    device.close()
    return device


async def test_pysunspec2_scans_every_layout():
    kinds = ["sunspec"] * 14 + ["sunspec_float"] * 5 + ["sma", "fronius", "fronius", "kaco"]
    seen, bases = set(), set()
    async with small_bench(kinds, plant=small_plant(len(kinds))) as bench:
        for name, device in bench.devices.items():
            peer = await asyncio.to_thread(scanned, bench.entry(name))
            seen.update(model.model_id for model in peer.model_list)
            bases.add(peer.base_addr)
            model = next(model for model in peer.model_list if model.model_id in MEASURING)
            volts = model.points["VL1" if model.model_id == 701 else "PhVphA"].cvalue
            assert volts == pytest.approx(230 * bench.plant.true.v_pu[device.index], abs=0.051)
            assert model.W.cvalue == (0 if name == "meter" else 10_000)
            assert [each.error_info for each in peer.model_list if each.error_info] == []
            assert device.counts.writes == 0
    assert seen == {*MODELS, 203}
    assert bases == {0, 40000, 50000}


@pytest.mark.parametrize("kind", ["sunspec_1xx", "sunspec_float", "sunspec_7xx"])
async def test_mandatory_points_have_values_and_only_writable_ones_take_writes(kind):
    async with small_bench(kind) as bench:
        for name in bench.devices:
            peer = await asyncio.to_thread(scanned, bench.entry(name))
            (unit,) = bench.modbus.links[name].units.values()
            for model in peer.model_list:
                (block,) = (each for each in unit.registers.blocks if each.label == str(model.model_id))
                points = model.points.items()
                assert [
                    key for key, each in points if each.pdef.get("mandatory") == "M" and each.value is None
                ] == []
                assert block.accepted.keys() <= {
                    key for key, each in points if each.pdef.get("access") == "RW"
                }


@pytest.mark.parametrize(
    ("kind", "model_id", "values"),
    [
        (
            "sunspec_1xx",
            123,
            {"WMaxLimPct": 42.5, "WMaxLim_Ena": 1, "VArMaxPct": -50, "VArPct_Mod": 2, "VArPct_Ena": 1},
        ),
        (
            "sunspec_7xx",
            704,
            {"WMaxLimPctEna": 1, "WMaxLimPct": 42.5, "VarSetEna": 1, "VarSetMod": 4, "VarSet": -2000},
        ),
    ],
)
async def test_pysunspec2_commands_an_inverter(kind, model_id, values):
    def command(entry):
        peer = scanned(entry)
        model = peer.models[model_id][0]
        for name, value in values.items():
            model.points[name].cvalue = value
        model.write()
        model.read()
        peer.close()
        return {name: model.points[name].cvalue for name in values}

    async with small_bench(kind, step_s=0.01) as bench:
        free_pu = bench.plant.true.v_pu[0]
        assert await asyncio.to_thread(command, bench.entry("pv1")) == values
        assert bench["pv1"].in_force == pytest.approx((4.25, -2.0, False))
        await until(lambda: bench.plant.true.q_kvar[0] == pytest.approx(-2), "the plant to follow")
        assert bench.plant.true.v_pu[0] < free_pu - 0.03


def mbpoll(entry, *arguments):
    url = urlsplit(entry["url"])
    if url.scheme == "tcp":
        link = ["-m", "tcp", "-p", str(url.port), url.hostname]
    else:
        link = ["-m", "rtu", "-b", "115200", "-P", "none", url.path]
    command = [require_program("mbpoll"), "-1", "-0", "-o", "10", "-a", str(entry["unit"]), *link, *arguments]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    return [int(value) for value in re.findall(r"^\[\d+\]:\s+(\d+)", output, re.MULTILINE)]


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
async def test_mbpoll_reads_and_writes_units_behind_one_link(transport):
    kinds = ["sunspec_1xx", "sma_native"]
    async with small_bench(kinds, plant=small_plant(2), transport=transport, units_per_link=3) as bench:
        sunspec, sma = bench.entry("pv1"), bench.entry("pv2")
        assert (sunspec["url"], sunspec["unit"], sma["unit"]) == (sma["url"], 1, 2)
        assert await asyncio.to_thread(mbpoll, sunspec, "-r", "40000", "-c", "4") == [0x5375, 0x6E53, 1, 66]
        assert await asyncio.to_thread(mbpoll, sma, "-r", "30775", "-t", "4:int", "-B") == [10_000]
        await asyncio.to_thread(mbpoll, sma, "-r", "40210", "-t", "4:int", "-B", "1079")
        await asyncio.to_thread(mbpoll, sma, "-r", "40023", "2500")
        assert (bench["pv1"].in_force.p_limit_kw, bench["pv2"].in_force.p_limit_kw) == (None, 2.5)


async def test_pymodbus_speaks_rtu_over_tcp():
    async with small_bench(transport="rtu+tcp") as bench:
        url = urlsplit(bench.entry("pv1")["url"])
        async with AsyncModbusTcpClient(url.hostname, port=url.port, framer=FramerType.RTU) as client:
            assert (await client.read_holding_registers(40000, count=2)).registers == [0x5375, 0x6E53]
            assert (await client.write_registers(40000, [1, 2])).exception_code == 2
            assert (await client.read_coils(0)).exception_code == 1
