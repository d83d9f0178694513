"""The shipped maps, against the bench's devices, which were written from the makers' registers."""

import asyncio
import json

import numpy as np
import pytest

from device_drivers.contract import Ratings, WrongDeviceError
from device_drivers.modbus.mapped.device import MappedDevice
from device_drivers.modbus.transport.endpoint import parse_endpoint
from device_drivers.modbus.transport.link import ModbusLink
from device_drivers.modbus.transport.unit import Unit, UnitSettings
from device_drivers.profiles import profiles, shipped_maps
from edge_ctrl.commission.scan import paced_for, scan
from edge_ctrl.config.connections.register_map import RegisterMapFile, read_register_map, shipped_map
from edge_ctrl.config.site import load_site
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.dispatch.release import apply_fallback
from simulators.vendors.catalogue import COMMANDED, METERS, VENDOR_KINDS
from simulators.vendors.table import HOLDING, U16
from tests.commission.lab import FIELD_TIMING, field_plant
from tests.modbus.makes import one_of, serving, table_of
from tests.runtime.rig import within
from tests.support.bench import is_unrestricted
from tests.support.virtual_time import in_virtual_time

TIMED = ("huawei", "solaredge")
ONE_OF_EACH_COMMAND = (*TIMED, "sungrow-sg", "growatt")


async def scanned(bench, device):
    (found,) = (await scan(parse_endpoint(bench.entry(device.name)["url"]), [], UnitSettings())).found
    return found


def is_curtailed(inverter):
    return inverter.output_kw < 0.85 * inverter.rated_kw


def test_every_data_file_loads_and_says_what_it_rests_on():
    for name, path in shipped_maps().items():
        file = read_toml(path, RegisterMapFile)
        assert all((file.manufacturer, file.kind, file.products, file.caveats, file.sources)), name
        assert shipped_map(name).registers()
        if name != "sma" and file.p_limit:
            assert any(check.required for check in file.identity), name
            assert file.q_setpoint is None or file.q_setpoint.sign == "unknown", name
    assert set(shipped_maps()) == {*VENDOR_KINDS, "sma"}
    assert {each.own_map.name for each in profiles().values() if each.own_map} <= set(shipped_maps())


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize("kind", VENDOR_KINDS)
@in_virtual_time
async def test_a_scan_recognises_the_make_and_reads_it_without_a_write(kind, phases):
    plant = field_plant(1, meters=1, level="lv", voltage_noise_pu=0)
    async with one_of(kind, plant, phases=phases) as (bench, device):
        table_of(bench, device).refuses_holes = phases == 1
        found = await scanned(bench, device)
    assert (found.recognised_as, found.is_meter, device.counts.writes) == (kind, kind in METERS, 0)
    volts = [plant.true.v_pu[0] * device.v_nominal_v] * (1 if kind == "deye-hybrid-1p" else phases)
    assert found.reading.phase_voltages_v == pytest.approx(volts, abs=0.1)
    if not found.is_meter:
        assert found.reading.p_kw == pytest.approx(device.output_kw, abs=0.01)
        assert found.description.ratings.rated_kw in (None, device.rated_kw)
    assert bool(found.description.p_control) == (kind in COMMANDED)
    assert found.description.q_control is None


@pytest.mark.parametrize("kind", [*ONE_OF_EACH_COMMAND, "sungrow-sh", "solis", "deye", "goodwe-dt", "sdm630"])
@in_virtual_time
async def test_a_device_of_another_make_is_never_written_to(kind):
    async with one_of(kind) as (bench, device):
        entry = bench.entry(device.name)
        for name in set(ONE_OF_EACH_COMMAND) - {kind}:
            link, layout = ModbusLink(parse_endpoint(entry["url"])), shipped_map(name)
            unit = Unit(link, entry["unit"], paced_for(layout, UnitSettings(None, 1, 2)))
            with pytest.raises(WrongDeviceError, match=f"does not match the map {name}"):
                await MappedDevice(unit, layout, Ratings(10)).connect()
            await link.close()
    assert device.counts.writes == 0


@pytest.mark.parametrize(("kind", "address", "limited"), [("huawei", 40125, 900), ("solaredge", 61441, 90)])
@in_virtual_time
async def test_our_limit_does_not_outlast_a_brief_one_in_another_register(tmp_path, kind, address, limited):
    async with one_of(kind) as (bench, inverter):
        settings = table_of(bench, inverter).settings
        async with serving(bench, tmp_path) as running:
            assert await within(120, lambda: inverter.in_force.p_limit_kw is not None)
            settings[address] = limited
            assert await within(60, lambda: running.standing("foreign_limit"))
            inverter.firmware.take_foreign_limit(None)
            assert await within(30, lambda: not running.standing("foreign_limit"))
            assert await within(120, lambda: inverter.p.lease_left_s)
        assert inverter.in_force.p_limit_kw is None


@pytest.mark.parametrize("offset", [-1, 1])
@in_virtual_time
async def test_a_sungrow_behind_a_gateway_that_shifts_addresses_is_never_written_to(tmp_path, offset):
    async with one_of("sungrow-sg") as (bench, inverter):
        table = table_of(bench, inverter)
        read = table.read
        table.read = lambda address, count: read(address + offset, count)
        async with serving(bench, tmp_path) as running:
            await asyncio.sleep(30)
            (text,) = (alarm.text for alarm in running.alarms.standing if alarm.kind == "unreachable")
            assert text.startswith("answers, but unit ")
            assert "the limit's switch at 5006" in text
    assert inverter.counts.writes == 0


@pytest.mark.parametrize(
    ("kind", "installed", "may_write"),
    [
        ("huawei", {}, {40126, 42019}),
        ("huawei", {42019: 300}, {40126, 42019}),
        ("solaredge", {}, {62208, 62224, 62232, 62234, 62242}),
        ("solaredge", {62208: 1, 62224: 120, 62232: -1, 62234: 20}, {62224, 62234, 62242}),
        ("solaredge", {62226: 70}, {62208, 62224, 62226, 62232, 62234, 62242}),
        ("sungrow-sg", {}, {5006, 5007}),
        ("sungrow-sg", {5006: 170, 5007: 1000}, {5007}),
        ("sungrow-sg", {5007: 100}, {5006, 5007}),
        ("growatt", {}, {3}),
        ("growatt", {3: 100}, {3}),
    ],
)
@pytest.mark.parametrize("ending", ["stop", "kill"])
@in_virtual_time
async def test_settings_are_journalled_first_and_left_as_found(tmp_path, kind, installed, may_write, ending):
    async with one_of(kind) as (bench, inverter):
        table = table_of(bench, inverter)
        table.settings.update(installed)
        before, apply, journalled = dict(table.settings), table.after_write, {}

        def after_write(addresses):
            claims = json.loads((tmp_path / "state/journal.json").read_text())["claims"].values()
            for address in set(addresses) - journalled.keys():
                (claim,) = claims
                journalled[address] = claim["originals"]["p"][str(address)][0]
            apply(addresses)

        table.after_write = after_write
        async with serving(bench, tmp_path, {"revert_after_s": 30}) as running:
            await asyncio.sleep(70)
            assert is_curtailed(inverter)
            if ending == "kill":
                await running.kill()
                await asyncio.sleep(61)
                assert is_unrestricted(inverter) == (kind in TIMED)
                await apply_fallback(running.site_path)
        assert is_unrestricted(inverter)
    assert table.settings == before
    assert journalled == {address: before[address] for address in may_write}


@pytest.mark.parametrize("after_s", [0, 50])
@pytest.mark.parametrize("kind", ONE_OF_EACH_COMMAND)
@in_virtual_time
async def test_someone_elses_limit_on_any_make_is_never_loosened(tmp_path, kind, after_s):
    async with one_of(kind) as (bench, inverter):
        async with serving(bench, tmp_path) as running:
            await asyncio.sleep(after_s)
            assert is_curtailed(inverter) == bool(after_s)
            # A limit that is set between a command's look and its write is lost, as docs/safety.md says.
            await running.service.pool.finish_writes()
            bench.start_fault(inverter.name, "foreign_limit", limit_pct=20)
            for _ in range(90):
                await asyncio.sleep(1)
                assert inverter.in_force.p_limit_kw == pytest.approx(0.2 * inverter.rated_kw)
            assert running.standing("foreign_limit") == {inverter.name}
        await asyncio.sleep(70)
        assert inverter.in_force.p_limit_kw == pytest.approx(0.2 * inverter.rated_kw)
    assert after_s or inverter.counts.writes == 0


@in_virtual_time
async def test_our_timer_on_a_huawei_does_not_end_a_limit_that_replaces_ours(tmp_path):
    async with one_of("huawei") as (bench, inverter), serving(bench, tmp_path):
        await asyncio.sleep(50)
        table = table_of(bench, inverter)
        table.write(40126, (1000).to_bytes(4), 16)
        await asyncio.sleep(100)
        assert (inverter.in_force.p_limit_kw, table.settings[42019]) == (1, 0)


@in_virtual_time
async def test_an_armed_fallback_on_a_solaredge_is_someone_elses(tmp_path):
    async with one_of("solaredge") as (bench, inverter):
        table_of(bench, inverter).settings.update({62208: 1, 62226: 40})
        async with serving(bench, tmp_path) as running:
            await asyncio.sleep(30)
            assert running.standing("foreign_limit") == {inverter.name}
    assert inverter.counts.writes == 0


@pytest.mark.parametrize("base", [1.0, 1.1])
@in_virtual_time
async def test_a_percentage_that_mirrors_our_limit_in_watts_is_not_someone_elses(tmp_path, base):
    async with one_of("huawei") as (bench, inverter):
        table = table_of(bench, inverter)
        table.show(HOLDING, 40125, U16, lambda _: table.settings[40126] / (base * inverter.rated_kw))
        async with serving(bench, tmp_path) as running:
            await asyncio.sleep(90)
            assert is_curtailed(inverter)
            assert "foreign_limit" not in {event.kind for event in running.events}


@in_virtual_time
async def test_a_huaweis_limit_is_raised_within_its_ration_but_lowered_at_once(tmp_path):
    async with one_of("huawei") as (bench, inverter):
        site = load_site(bench.write_site(tmp_path, control=FIELD_TIMING))
        async with DevicePool(site, AlarmBoard()) as pool:
            await pool.wait_for_devices(10)
            for second in range(300):
                limit_kw = 3.0 if second % 2 else 6.0
                pool.command(np.array([limit_kw]), np.array([np.nan]))
                await asyncio.sleep(1)
                assert inverter.in_force.p_limit_kw <= limit_kw
    # Ten minutes' ration is 20 changes, and five minutes add 10. Each of 15 renewals may ease and be undone.
    assert 20 < inverter.counts.writes_by_point["huawei.40126"] <= 20 + 10 + 2 * 15
    assert inverter.counts.flash_writes == 2


@in_virtual_time
async def test_a_huawei_whose_timer_restarts_only_when_it_is_written_lapses_only_twice(tmp_path):
    async with one_of("huawei") as (bench, inverter), serving(bench, tmp_path):
        inverter.firmware.any_write_restarts_timer = False
        await asyncio.sleep(180)
        for _ in range(130):
            await asyncio.sleep(1)
            assert is_curtailed(inverter)
            assert inverter.p.lease_left_s


@pytest.mark.parametrize("kind", ["sungrow-sg", "growatt", "kostal"])
@in_virtual_time
async def test_a_make_without_a_timer_is_commanded_only_with_allow_no_revert(tmp_path, kind):
    async with one_of(kind) as (bench, inverter), serving(bench, tmp_path, allow_no_revert=None) as running:
        await asyncio.sleep(30)
        assert any("allow_no_revert" in alarm.text for alarm in running.alarms.standing)
    assert inverter.counts.writes == 0


@in_virtual_time
async def test_a_growatt_that_would_store_each_limit_is_left_alone_until_that_is_mended(tmp_path):
    async with one_of("growatt") as (bench, inverter):
        table_of(bench, inverter).settings[2] = 1
        async with serving(bench, tmp_path) as running:
            await asyncio.sleep(40)
            assert any("at 2 is 1. Each limit would" in alarm.text for alarm in running.alarms.standing)
            assert inverter.counts.writes == 0
            table_of(bench, inverter).settings[2] = 0
            await asyncio.sleep(150)
            assert is_curtailed(inverter)
    assert inverter.counts.flash_writes == 0


def test_a_maps_link_gives_defaults_and_the_site_file_overrides_them(tmp_path):
    entry = '[[inverter]]\nname = "{}"\nurl = "tcp://192.0.2.{}"\nv_nominal_v = 230\nregister_map = "{}"\n'
    entries = [entry.format(*each) for each in (("a", 1, "goodwe"), ("b", 2, "Huawei"))]
    (tmp_path / "site.toml").write_text("".join(entries) + "timeout_s = 15\n")
    goodwe, huawei = load_site(tmp_path / "site.toml").inverters
    assert (goodwe.driver, goodwe.unit) == ("registers", 247)
    assert (huawei.connect_delay_s, huawei.max_read_registers, huawei.timeout_s) == (1.5, 64, 15)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("min_s = 60 }\nchanges_per_hour = 120 #", "min_s = 60, max_s = 30 }\n#", "min_s is above max_s"),
        ("words = 15, starts_with", "starts_with", "starts_with needs words"),
        ("min_s = 60 }\nchanges_per_hour = 120 #", "min_s = 90 }\n#", "written for two purposes"),
        ('kind = "inverter"', 'kind = "meter"', "the map has commands"),
        ("[read]", "[read]\nsunspec = true", "no effect with sunspec"),
        ("[read]", "[read]\ncurrents_a = [{ address = 1 }]", "differ in length"),
        ("gain = 100 }", "gain = 100, bits = 20 }", "does not suit the type"),
        ("gain = 100 }", "gain = 100, high_word_address = 9 }", "needs a 32-bit type"),
    ],
)
def test_a_mistake_in_a_copy_of_a_shipped_map_is_named(tmp_path, old, new, cause):
    (tmp_path / "own.toml").write_text(shipped_maps()["huawei"].read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_register_map(tmp_path / "own.toml")
