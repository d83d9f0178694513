"""Stored settings are read and journalled first, left alone if they are someone else's, and put back."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from device_drivers.profiles import shipped_maps
from edge_ctrl.runtime.dispatch.release import apply_fallback, release
from simulators.modbus.pdu import Code
from simulators.plant.setup import GridEvent
from tests.modbus.images import device_on, image_of
from tests.modbus.peer import serving
from tests.runtime.rig import LEASE_S, settled, slow_bench, throughout, within, write_site
from tests.support.bench import is_unrestricted
from tests.support.programs import in_process
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time

FIXED = {"fallback": "fixed", "fallback_p_pct": 40}
# What a user's copy of the first SMA map says. It knows nothing of other modes, or of the set maximum.
OLD_SMA_MAP = """
version = 1
quirks = { read_back = false }
[read]
voltages_v = [{ address = 30783, type = "uint32", gain = 100 }]
p_w = { address = 30775, type = "int32" }
rated_w = { address = 30231, type = "uint32" }
[p_limit]
address = 40023
type = "int16"
gain = 100
unit = "pct_rated_w"
setup = [
    { address = 40210, type = "uint32", value = 1079 },
    { address = 41193, type = "uint32", value = 2507 },
]
timer = { address = 41195, type = "uint32" }
fallback = { address = 41197, type = "uint32", gain = 100 }
"""


@asynccontextmanager
async def sma_bench(settings=None):
    """Gives the bench, and the inverter at the far end, which the controller needs most."""
    async with slow_bench(inverter_kinds="sma_native") as bench:
        bench["pv04"].firmware.install(settings or {})
        yield bench, bench["pv04"]


def written(inverter, *addresses):
    return sum(inverter.counts.writes_by_point[f"sma.{address}"] for address in addresses)


def stored(inverter):
    if hasattr(inverter.firmware, "settings"):
        return inverter.firmware.settings
    block = inverter.firmware.block
    return {name: block.get(name) for name in block.accepted}


@pytest.mark.parametrize("own_map", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {40210: 1078, 40214: 70},
        {40210: 1077, 40212: 7000},
        {40210: 1079, 41193: 2507, 41197: 60},
        {40210: 1391},
    ],
    ids=["percent", "watts", "export limiter", "digital inputs"],
)
@in_virtual_time
async def test_an_installers_limit_is_left_alone_with_an_alarm(tmp_path, settings, own_map):
    (tmp_path / "mine.toml").write_text(OLD_SMA_MAP)
    keys = {"pv04": {"register_map": "mine.toml"}} if own_map else {}
    async with sma_bench(settings) as (bench, inverter):
        before = stored(inverter)
        async with RunningService(write_site(bench, tmp_path, by_name=keys)) as running:
            await asyncio.sleep(100)
            assert written(inverter, 40023, 40210, 41193, 41195, 41197) == 0
            assert running.standing("foreign_limit") == {"pv04"}
            assert own_map or inverter.in_force.q_kvar < 0
        assert stored(inverter) == before


@pytest.mark.parametrize(
    "settings", [{40200: 1070, 40204: -10}, {40200: 1071, 40202: 500}, {40200: 1074, 40206: 0.95}]
)
@in_virtual_time
async def test_an_installers_q_mode_is_left_alone_with_an_alarm(tmp_path, settings):
    async with (
        sma_bench(settings) as (bench, inverter),
        RunningService(write_site(bench, tmp_path)) as running,
    ):
        await asyncio.sleep(100)
        assert written(inverter, 40022, 40200, 41219, 41221, 41223) == 0
        assert running.standing("foreign_q") == {"pv04"}
        assert written(inverter, 40023)
        inverter.firmware.install({40200: 303})
        assert await within(60, lambda: written(inverter, 40022))
        assert not running.standing("foreign_q")


@pytest.mark.parametrize("settings", [{40210: 1078, 40214: 70}, {41197: 30}])
@in_virtual_time
async def test_a_limit_that_is_set_while_we_command_survives_the_stop(tmp_path, settings):
    async with sma_bench() as (bench, inverter):
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            inverter.firmware.install(settings)
            assert await within(LEASE_S, lambda: running.standing("foreign_limit"))
        await asyncio.sleep(LEASE_S + 1)
        assert inverter.in_force.p_limit_kw == pytest.approx(inverter.rated_kw * min(settings.values()) / 100)


@pytest.mark.parametrize("kind", ["sma_native", "sunspec_1xx", "sunspec_7xx", "kaco"])
@pytest.mark.parametrize("ending", ["stop", "release", "kill, fallback", "kill, release", "kill, restart"])
@in_virtual_time
async def test_stored_settings_go_back_as_they_were_found(tmp_path, kind, ending):
    async with slow_bench(2, inverter_kinds=kind) as bench:
        if kind == "sma_native":
            # Modes that restrict nothing, and a fallback that is not in use.
            bench["pv02"].firmware.install({40210: 1078, 40200: 1074, 41195: 77, 41197: 20})
        before = [stored(each) for each in bench.inverters]
        site = write_site(bench, tmp_path, watchdog=FIXED if "release" in ending else {})
        async with RunningService(site) as running:
            await settled(bench)
            assert stored(bench["pv02"]) != before[1]
            if "kill" in ending:
                await running.kill()
            if "release" in ending:
                assert await release(site) == []
        if "fallback" in ending:
            assert await apply_fallback(site) == []
        if "restart" in ending:
            async with RunningService(site):
                await settled(bench)
        assert [stored(each) for each in bench.inverters] == before
        assert await throughout(2 * LEASE_S, lambda: all(map(is_unrestricted, bench.inverters)))
        assert json.loads((tmp_path / "state/journal.json").read_text())["claims"] == {}


@in_virtual_time
async def test_each_original_is_on_disk_before_its_setting_is_written(tmp_path):
    async with sma_bench() as (bench, inverter):
        before, write, seen = stored(inverter), inverter.firmware.write, {}

        def look_at_the_disk(address, *request):
            if address in before:
                claims = json.loads((tmp_path / "state/journal.json").read_text())["claims"].values()
                originals = next(each for each in claims if each["name"] == "pv04")["originals"]
                seen.setdefault(
                    address, {**originals.get("p", {}), **originals.get("q", {})}[str(address)][0]
                )
            write(address, *request)

        inverter.firmware.write = look_at_the_disk
        async with RunningService(write_site(bench, tmp_path)):
            await settled(bench)
        assert seen == {address: before[address] for address in (40210, 41193, 41195, 40200, 41219, 41221)}


@pytest.mark.parametrize("kind", ["sma_native", "sunspec_7xx"])
@pytest.mark.parametrize("restarts", [False, True])
@in_virtual_time
async def test_a_fallback_that_an_older_journal_claims_is_ours_to_lift(tmp_path, kind, restarts):
    async with slow_bench(2, inverter_kinds=kind) as bench:
        site, path = write_site(bench, tmp_path, watchdog=FIXED), tmp_path / "state/journal.json"
        async with RunningService(site):
            await settled(bench)
        journal = json.loads(path.read_text())
        for claim in journal["claims"].values():
            claim.pop("originals", None)
        path.write_text(json.dumps(journal))
        if restarts:
            async with RunningService(write_site(bench, tmp_path)) as running:
                await asyncio.sleep(200)
                assert not running.standing("foreign_limit")
        else:
            assert await release(site) == []
        assert await throughout(2 * LEASE_S, lambda: all(map(is_unrestricted, bench.inverters)))


@pytest.mark.parametrize(
    ("kind", "values", "alarm"),
    [
        ("sunspec_7xx", {"WMaxLimPctRvrt": 50, "WMaxLimPctEnaRvrt": 1}, "foreign_limit"),
        ("sunspec_7xx", {"VarSetPct": 10, "VarSetEna": 1}, "foreign_q"),
        ("sunspec_1xx", {"VArMaxPct": 10, "VArPct_Ena": 1}, "foreign_q"),
        ("sunspec_1xx", {"OutPFSet": 0.95, "OutPFSet_Ena": 1}, "foreign_q"),
    ],
)
@in_virtual_time
async def test_other_peoples_sunspec_settings_are_left_alone(tmp_path, kind, values, alarm):
    async with slow_bench(1, inverter_kinds=kind) as bench:
        block = bench["pv01"].firmware.block
        block.put_all(**values)
        async with RunningService(write_site(bench, tmp_path)) as running:
            await asyncio.sleep(100)
            assert {name: block.get(name) for name in values} == pytest.approx(values)
            assert running.standing(alarm) == {"pv01"}
        points = {point.partition(".")[2][0] for point in bench["pv01"].counts.writes_by_point}
        assert points == {"V" if alarm == "foreign_limit" else "W"}


@pytest.mark.parametrize(("shown_raw", "is_foreign"), [(700, True), (0, False), (1000, False)])
async def test_sma_over_sunspec_believes_a_limit_only_if_it_is_neither_0_nor_100(shown_raw, is_foreign):
    image = image_of(changes={1: {"Mn": "SMA"}, 123: {"WMaxLim_Ena": 1, "WMaxLimPct": shown_raw}})
    async with device_on(image) as (_, device):
        assert "do not show an installer's fixed limit" in (await device.connect()).warnings[0]
        assert bool((await device.read_in_force()).foreign_p) == is_foreign


async def test_scan_names_an_installers_limit():
    async with sma_bench({40210: 1078, 40214: 70}) as (bench, _):
        registers = bench["pv04"].firmware
        words = {at: registers.read(at, 2) for at in (30231, 30233, 30783, *registers.settings)}
    image = {at + half: int.from_bytes(pair[2 * half :][:2]) for at, pair in words.items() for half in (0, 1)}
    async with serving({3: image}) as peer:
        result = await asyncio.to_thread(in_process, "scan", peer.url, "--unit", "3", "--register-map", "sma")
    assert "leaves its power alone while the mode at 40210 is 1078, with 70 at 40214" in result.stdout


@in_virtual_time
async def test_clouds_and_a_flapping_fallback_do_not_cycle_the_settings(tmp_path):
    async with sma_bench() as (bench, inverter), RunningService(write_site(bench, tmp_path)):
        for pv_scale in (1.0, 0.2, 1.0, 0.2, 1.0):
            bench.plant.apply(GridEvent(pv_scale=pv_scale))
            await asyncio.sleep(100)
        assert written(inverter, 40210) == 1
        for _ in range(20):
            for each in bench.inverters:
                bench.start_fault(each.name, "misread_voltage")
            await asyncio.sleep(20)
            for each in bench.inverters:
                bench.end_fault(each.name)
            await asyncio.sleep(20)
        # Three prompt restorations, and then after 1, 2 and 4 minutes. Each is followed by a takeover.
        assert 1 < written(inverter, 40210) <= 1 + 2 * 6


@in_virtual_time
async def test_percentages_refer_to_the_set_maximum(tmp_path):
    async with sma_bench() as (bench, inverter):
        inverter.firmware.set_maximum(0.7 * inverter.rated_kw)
        async with RunningService(write_site(bench, tmp_path, watchdog=FIXED)) as running:
            await asyncio.sleep(20)
            status = running.service.pool.statuses[3]
            assert status.description.ratings.rated_kw == pytest.approx(0.7 * inverter.rated_kw)
        assert inverter.p.value == pytest.approx(status.commanded.p_limit_kw, rel=0.001)


@pytest.mark.parametrize("kind", ["sma_native", "sma"])
@pytest.mark.parametrize("refusal", [Code.ILLEGAL_FUNCTION, Code.ILLEGAL_VALUE, None])
@in_virtual_time
async def test_a_setting_behind_a_grid_guard_code_is_named(tmp_path, kind, refusal):
    async with slow_bench(2, inverter_kinds=kind) as bench:
        firmware = bench["pv02"].firmware
        own_map = firmware.own_map if kind == "sma" else firmware
        own_map.guarded[40200] = refusal
        before = own_map.settings
        async with RunningService(write_site(bench, tmp_path)) as running:
            await asyncio.sleep(60)
            (text,) = (each.text for each in running.alarms.standing if each.kind == "command_failed")
            assert "40200" in text
            assert "Grid Guard code" in text
        assert own_map.settings == before


@in_virtual_time
async def test_a_setting_that_cannot_be_read_is_said_to_be_lost(tmp_path):
    unexplained = shipped_maps()["sma"].read_text().replace("41193", "41199")
    (tmp_path / "mine.toml").write_text(unexplained)
    async with sma_bench() as (bench, inverter):
        write = inverter.firmware.write
        inverter.firmware.write = lambda address, *rest: write(41193 if address == 41199 else address, *rest)
        inverter.firmware._fallbacks.write_only["41199"] = None
        site = write_site(bench, tmp_path, by_name={"pv04": {"register_map": "mine.toml"}})
        async with RunningService(site) as running:
            assert await within(60, lambda: written(inverter, 40023))
            assert running.standing("unread_p_setting") == {"pv04"}
