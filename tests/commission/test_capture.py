"""`edge-ctrl capture`, and the bench that serves its file."""

import json

import pytest

from device_drivers.modbus.transport.endpoint import parse_endpoint
from device_drivers.modbus.transport.unit import UnitSettings
from edge_ctrl.commission.capture.file import read_capture
from edge_ctrl.commission.capture.record import parse_range, record
from edge_ctrl.problems import InputError
from simulators.vendors.table import HOLDING, U16, VendorTable
from tests.commission.lab import field_plant
from tests.modbus.peer import SILENCE, serving
from tests.support.bench import make_bench
from tests.support.programs import free_port


def one_device(lab, **bench_keys):
    if lab.bench:
        lab.loop.run_until_complete(lab.bench.__aexit__())
    return lab.start(field_plant(1, level="lv"), **bench_keys).entry("pv01")["url"]


def captured(lab, url, *options):
    path = lab.folder / "device.json"
    result = lab.run("capture", url, "--out", path, "--seconds", 4, *options)
    assert (result.exit_code, lab.writes) == (0, 0), result.output
    return path


def bytes_in(path):
    return b"".join(word.to_bytes(2) for word in read_capture(path).words().values())


@pytest.mark.parametrize(
    "kind",
    [
        "sunspec_1xx",
        "sunspec_7xx",
        "sma",
        "huawei",
        "solaredge",
        "sungrow-sg",
        "growatt-min",
        "goodwe",
        "solis",
    ],
)
def test_the_bench_serves_a_capture_as_the_same_device_without_its_serial_number(lab, kind):
    url = one_device(lab, inverter_kinds=kind)
    (real,) = lab.json("scan", url)
    path = captured(lab, url)
    assert (real["serial"] or "\x18\x01\x05\x02").encode()[-4:] not in bytes_in(path)
    assert "127.0.0.1" not in path.read_text()

    url = one_device(lab, device=[{"name": "pv01", "capture": path}])
    (served,) = lab.json("scan", url)
    same = (
        "unit",
        "manufacturer",
        "model",
        "register_map",
        "rated_kw",
        "p_control",
        "sunspec_models",
        "state",
    )
    assert {key: served[key] for key in same} == {key: real[key] for key in same}
    assert served["v_v"] == pytest.approx(real["v_v"], abs=1)
    assert set(served["serial"] or "X") == {"X"}


def test_an_unknown_device_keeps_its_numbers_and_its_trace_but_not_its_text(lab):
    url = one_device(lab)
    link = lab.bench.modbus.links["pv01"]
    table = VendorTable(lab.bench["pv01"], "acme")
    table.show(HOLDING, 700, U16, lambda _: lab.loop.time() % 100)
    table.show(HOLDING, 701, U16, 2301)
    table.show_text(HOLDING, 702, 5, "hunter2pw")
    link.units[1] = type(link.units[1])(lab.bench["pv01"], table)
    assert "edge-ctrl capture" in lab.run("scan", url).stderr

    path = captured(lab, url, "--registers", "holding:698-710")
    file = json.loads(path.read_text())
    first, *rest = file["holding"]["700"]
    assert (rest, file["masked"]) == ([2301, *[0x5858] * 5], ["holding:702-706"])
    assert [step["holding"]["700"][0] - first for step in file["trace"]] == [1, 2, 3, 4]

    (lab.folder / "acme.toml").write_text(
        "version = 1\n[read]\nvoltages_v = [{ address = 701, gain = 10 }]\n"
    )
    url = one_device(lab, device=[{"name": "pv01", "capture": path}])
    assert lab.json("scan", url, "--register-map", lab.folder / "acme.toml")[0]["v_v"] == 230.1


async def test_a_device_that_ignores_reads_of_other_addresses_gives_those_that_are_named():
    async with serving({1: {700: 5, 701: 2301}}) as peer:
        peer.script = lambda asked: None if asked.address == 700 else SILENCE
        extra = parse_range("holding:700-701")
        capture = await record(parse_endpoint(peer.url), 1, UnitSettings(0.1), None, extra, 0)
    assert (capture.holding, peer.writes) == ({700: [5, 2301]}, [])


def test_a_reading_that_failed_is_kept_in_the_trace(lab):
    url = one_device(lab)
    lab.fault("pv01", "disconnect", after_s=2.5)
    assert [step.failed for step in read_capture(captured(lab, url)).trace] == [False, False, True, True]


@pytest.mark.parametrize(
    ("options", "exit_code", "cause"),
    [
        (["--registers", "coils:1-2"], 2, "holding:0-124"),
        (["--registers", "input:9-3"], 2, "rising range"),
        (["--unit", "1-2"], 2, "one unit"),
        ([], 1, "Nothing was captured"),
    ],
)
def test_a_capture_that_cannot_be_made_leaves_no_file(lab, options, exit_code, cause):
    result = lab.run("capture", f"tcp://127.0.0.1:{free_port()}", "--out", lab.folder / "out.json", *options)
    assert (result.exit_code, cause in result.stderr) == (exit_code, True)
    assert not (lab.folder / "out.json").exists()


@pytest.mark.parametrize("text", ["", "[]", '{"format": 1, "unit": 1, "holding": {"3": [70000]}}'])
def test_the_bench_refuses_a_file_that_is_no_capture(tmp_path, text):
    (tmp_path / "device.json").write_text(text)
    with pytest.raises(InputError, match=r"device\.json"):
        make_bench(1, device=[{"name": "pv01", "capture": tmp_path / "device.json"}])
