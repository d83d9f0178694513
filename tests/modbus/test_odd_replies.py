"""Devices that fail for a moment, misstate a length, or take one write function only."""

import asyncio
import json

import numpy as np
import pytest

from device_drivers.contract import DeviceError
from edge_ctrl.config.site import load_site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.dispatch.release import apply_fallback
from tests.modbus.images import device_on, image_of, site_of
from tests.modbus.peer import refusal, serving
from tests.support.virtual_time import in_virtual_time

SITE = """
mode = "active"
state_dir = "state"
[[inverter]]
name = "pv"
url = "{url}"
unit = {unit}
v_nominal_v = 230
allow_no_revert = true
"""
MAP_WITH_A_HOLE = "version = 1\n[read]\nvoltages_v = [{ address = 10, gain = 10 }]\np_w = { address = 20 }\n"


def failing(image, model, *, header, times):
    """Exception 4 for reads of a model's header, or of its points."""
    start, left = image.starts[model], [times]

    def script(asked):
        is_header = (asked.address, asked.count) == (start, 2)
        if is_header == header and start <= asked.address < start + 26 and left[0]:
            left[0] -= 1
            return refusal(asked, 4)
        return None

    return script


async def is_whole(device, found):
    in_force = await device.read_in_force()
    return bool(found.p_control and found.q_control and in_force.local_curve_on and not found.warnings)


@pytest.mark.parametrize("model", [120, 123, 126])
@pytest.mark.parametrize("header", [True, False])
@in_virtual_time
async def test_one_device_failure_during_discovery_costs_nothing(model, header):
    async with device_on(image := image_of()) as (peer, device):
        peer.script = failing(image, model, header=header, times=1)
        assert await is_whole(device, await device.connect())


@pytest.mark.parametrize("model", [121, 123, 126])
@pytest.mark.parametrize("header", [True, False])
@in_virtual_time
async def test_a_longer_failure_is_named_and_its_end_is_noticed(model, header):
    async with device_on(image := image_of()) as (peer, device):
        peer.script = failing(image, model, header=header, times=10**6)
        assert "exception 4" in (await device.connect()).warnings[-1]
        for _ in range(10):
            assert (await device.read()).p_kw == 7
            await asyncio.sleep(30)
        peer.script = lambda asked: None
        await asyncio.sleep(60)
        with pytest.raises(DeviceError, match="can be read now"):
            await device.read()
        assert await is_whole(device, await device.connect())


def with_exception_length(length, padding=b""):
    return lambda frame: frame[:4] + length.to_bytes(2) + frame[6:] + padding if frame[7] & 0x80 else frame


@pytest.mark.parametrize(("length", "padding"), [(2, b""), (4, b""), (4, b"\0"), (6, b""), (6, b"\0\0\0")])
async def test_an_exception_with_a_wrong_length_is_still_an_exception(tmp_path, length, padding):
    (path := tmp_path / "map.toml").write_text(MAP_WITH_A_HOLE)
    async with device_on({10: 2412, 20: 900}, driver="registers", register_map=str(path)) as (peer, device):
        peer.tamper = with_exception_length(length, padding)
        await device.connect()
        reading = await device.read()
    assert (reading.phase_voltages_v, reading.p_kw, len(peer.connected_at_s)) == ((241.2,), 0.9, 1)


async def test_the_reported_case_of_a_wrong_length(tmp_path, shared_dir):
    case = json.loads((shared_dir / "cases/exception_length_a.json").read_text())
    (path := tmp_path / "map.toml").write_text(case["register_map"])
    async with site_of({case["unit"]: {int(at): raw for at, raw in case["registers"].items()}}) as (
        peer,
        build,
    ):
        peer.tamper = with_exception_length(case["length"])
        device = build(driver="registers", register_map=str(path), unit=case["unit"])
        await device.connect()
        assert (await device.read()).phase_voltages_v == (case["v_v"],)


async def limit_and_let_go(folder, registers, unit, *, code, is_killed):
    """Limit a device that rejects function 16 to 4 kW and let go. Returns its registers under the limit."""
    site, journal = folder / "site.toml", folder / "state/journal.json"
    async with serving({unit: registers}) as peer:
        peer.script = lambda asked: refusal(asked, code) if asked.function == 16 else None
        site.write_text(SITE.format(url=peer.url, unit=unit))
        async with DevicePool(load_site(site), AlarmBoard()) as pool:
            await pool.wait_for_devices(10)
            for p_kw in (5.0, 4.0):
                pool.command(np.array([p_kw]), np.array([np.nan]))
                await asyncio.sleep(5)
            on_disk, limited = journal.read_bytes(), dict(registers)
        if is_killed:
            journal.write_bytes(on_disk)
            registers.update(limited)
            assert await apply_fallback(site) == []
    return limited


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize(("code", "found_raw", "timer"), [(1, 1000, None), (2, 1100, 0)])
@in_virtual_time
async def test_function_6_is_found_and_an_enabled_limit_is_left_as_found(
    tmp_path, is_killed, code, found_raw, timer
):
    image = image_of(changes={123: {"WMaxLim_Ena": 1, "WMaxLimPct": found_raw, "WMaxLimPct_RvrtTms": timer}})
    before = dict(image)
    limited = await limit_and_let_go(tmp_path, image, 1, code=code, is_killed=is_killed)
    assert [limited[image.at(123, name)] for name in ("WMaxLimPct", "WMaxLim_Ena")] == [400, 1]
    assert image == before


@pytest.mark.parametrize("is_killed", [False, True])
@in_virtual_time
async def test_the_reported_kostal(tmp_path, shared_dir, is_killed):
    case = json.loads((shared_dir / "cases/kostal_a.json").read_text())
    registers = dict(enumerate(case["registers"], case["base"]))
    before = dict(registers)
    limited = await limit_and_let_go(tmp_path, registers, case["unit"], code=2, is_killed=is_killed)
    assert {at: raw for at, raw in limited.items() if raw != before[at]} == {40217: 40}
    assert registers == before
