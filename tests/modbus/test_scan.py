"""`edge-ctrl scan`."""

import asyncio
import json
import socket
import tomllib
from contextlib import asynccontextmanager

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from device_drivers.contract import Reading
from edge_ctrl.commission.scan_report import guess_nominal_v
from edge_ctrl.config.site import load_site
from edge_ctrl.lab.bench.config import BenchConfig
from edge_ctrl.lab.bench.testbed import Bench
from edge_ctrl.runtime.devices.factory import DriverFactory
from tests.contract.rig import bench_rig
from tests.modbus.images import DER, LEGACY, capture, image_of
from tests.modbus.peer import SILENCE, refusal, serving
from tests.support.bench import make_plant
from tests.support.programs import in_process

# Make, volts, kW, kvar, rated kW and the nominal voltage to draft.
EXPECTED = {
    "dersec_emulator_7xx": ("DERSec", 277.2333, 9.8, 0.2, 10, 277),
    "franklinwh_agate_7xx": ("FranklinWH Technologies Co., Ltd", 241.8, 0.002, -0.715, None, 240),
    "kaco_blueplanet_86tl3": ("KACO new energy", 234.3, 4.14, 0.19, 8.6, 230),
    "sma_sb36_2025_day": ("SMA", 244, 3.68, 0.08, 3.68, 230),
    "sma_sb36_2025_night": ("SMA", None, None, None, 3.68, 230),
    "solaredge_se17k": ("SolarEdge", 228.8, 0.865, -0.264, None, 230),
}


async def scan(*arguments):
    return await asyncio.to_thread(in_process, "scan", *arguments)


@asynccontextmanager
async def pymodbus_server(image, functions):
    async def note(function, *_):
        functions.add(function)

    block = SimData(image["base"], values=image["registers"], datatype=DataType.REGISTERS)
    server = ModbusTcpServer(SimDevice(image["unit"], block, action=note), address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    try:
        yield f"tcp://127.0.0.1:{server.transport.sockets[0].getsockname()[1]}"
    finally:
        await server.shutdown()


@pytest.mark.parametrize("name", EXPECTED)
async def test_captured_images_on_a_pymodbus_server(shared_dir, name):
    (_, image), functions = capture(shared_dir, name), set()
    async with pymodbus_server(image, functions) as url:
        (found,) = json.loads((await scan(url, "--json")).stdout)
    keys = ("manufacturer", "v_v", "p_kw", "q_kvar", "rated_kw", "v_nominal_v")
    assert tuple(found[key] for key in keys) == EXPECTED[name]
    assert (found["unit"], found["model"], found["p_limit_kw"]) == (
        image["unit"],
        image["expect"]["1.Md"],
        None,
    )
    assert found["sunspec_models"] == [model_id for model_id, *_ in image["models"]]
    assert tomllib.loads(found["site_entry"])["inverter"][0]["url"] == url
    assert functions == {3}


async def test_a_range_drafts_a_site_file_that_works(tmp_path):
    limited = {123: {"WMaxLimPct": 600, "WMaxLim_Ena": 1, "VArPct_RvrtTms": None}, 1: {"Mn": 'x\n"[y]\x1b'}}
    units = {2: image_of(LEGACY, limited), 3: {0: 0}, 4: image_of((*DER, 1, 203), base=0)}
    async with serving(units) as peer:
        peer.script = lambda asked: refusal(asked, 11) if asked.unit == 1 else None
        result = await scan(peer.url, "--unit", "1-3,4")
        (tmp_path / "site.toml").write_text('[control]\nsensitivity = "s.csv"\n' + result.stdout)
        site, drivers = load_site(tmp_path / "site.toml"), DriverFactory()
        powers = []
        for config in site.devices:
            device = drivers.build(config)
            await device.connect()
            powers.append((config.unit, config.v_nominal_v, (await device.read()).p_kw))
        await drivers.close()
    assert powers == [(2, 230, 7), (4, 230, 7), (4, 230, -3)]
    assert not peer.writes
    for words in (
        "a limit of 6 kW with no timer",
        "with no revert timer",
        "# allow_no_revert",
        "curve is on",
    ):
        assert words in result.stdout
    assert result.stderr.splitlines() == [
        "Unit 3 is left out: unit 3 has no SunSpec marker at 40000, 0 or 50000, and fits no shipped map."
    ]


async def test_a_device_that_ignores_the_unit_id_is_pointed_out():
    async with serving(dict.fromkeys((1, 2), image_of())) as peer:
        first, second = json.loads((await scan(peer.url, "--unit", "1-2", "--json")).stdout)
    assert not first["warnings"]
    assert "Unit 1 has the same serial number" in second["warnings"][0]


async def test_one_unit_is_asked_at_every_base_and_again_after_a_failure():
    image = image_of(base=50000)
    async with serving({9: image}) as peer:
        failures = {image.starts[123]: b"\3\0"}
        peer.script = lambda asked: SILENCE if asked.address < 50000 else failures.pop(asked.address, None)
        assert (await scan(peer.url, "--unit", 9, "--timeout", 0.5)).exit_code == 0
        assert not failures


async def test_a_device_that_hangs_up_at_the_wrong_base_is_found():
    async with serving({1: image_of(base=50000)}) as peer:
        peer.script = lambda asked: (peer.hang_up() or SILENCE) if asked.address < 50000 else None
        assert (await scan(peer.url)).exit_code == 0


async def test_a_register_map_is_scanned_too():
    async with bench_rig("sma_native") as rig:
        result = await scan(rig.bench.entry("pv01")["url"], "--register-map", "sma", "--json")
        (found,) = json.loads(result.stdout)
        assert found["rated_kw"] == pytest.approx(rig.inverter.rated_kw, rel=0.001)
        assert rig.inverter.counts.writes == 0
    draft = tomllib.loads(found["site_entry"])["inverter"][0]
    assert (draft["driver"], draft["register_map"], draft["unit"]) == ("registers", "sma", 3)


async def test_a_map_that_finds_no_voltage_is_doubted():
    async with Bench(make_plant(1, meters=1), BenchConfig(meter_kinds="em24-rs485")) as bench:
        entry = bench.entry(bench.meters[0].name)
        result = await scan(entry["url"], "--unit", str(entry["unit"]), "--register-map", "sdm630")
    assert "It shows no voltage" in result.output


async def test_finding_nothing_is_a_failure_with_a_mend():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = await scan(f"tcp://127.0.0.1:{closed.getsockname()[1]}", "--unit", "1-247", "--json")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "connection refused. Check the address" in result.stderr
    async with serving({}) as peer:
        result = await scan(peer.url, "--timeout", 0.02)
    assert result.exit_code == 1
    assert "--unit 1-247" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "lines"),
    [
        (["127.0.0.1", "--unit", "5-2,x,256"], 4),
        (["rtu+tcp://127.0.0.1:1", "--unit", "0"], 1),
        (["tcp://127.0.0.1:1", "--register-map", "absent.toml"], 1),
    ],
)
async def test_bad_input_is_reported_all_at_once(arguments, lines):
    result = await scan(*arguments)
    assert (result.exit_code, len(result.stderr.splitlines())) == (2, lines)


@pytest.mark.parametrize(
    ("volts", "hertz", "stated_v", "guess_v"),
    [
        ((252,), 50, None, 230),
        ((262,), 50, None, 230),
        ((270, 271, 272), 60, None, 277),
        ((398,), 50, None, 400),
        ((238,), 60, None, 240),
        ((133, 134, 135), 50, None, 133),
        ((126, 127, 128), None, None, 120),
        ((123, 121), 60, 240, 120),
        ((231,), 50, 400, 230),
        ((225,), 50, 220, 220),
        ((6350,), 50, 6351, 6351),
        ((6350,), 50, None, None),
        ((), None, None, None),
    ],
)
def test_the_nominal_voltage_is_guessed_or_left_open(volts, hertz, stated_v, guess_v):
    assert guess_nominal_v(Reading(0, volts, frequency_hz=hertz), stated_v) == guess_v
