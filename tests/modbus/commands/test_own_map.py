"""SMA over SunSpec: an installer's settings show only on its own map, at another unit id."""

import asyncio
import json
import shutil

import pytest

from edge_ctrl.runtime.dispatch.release import apply_fallback, release
from tests.runtime.rig import LEASE_S, settled, slow_bench, within, write_site
from tests.support.bench import in_band, is_unrestricted
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time


def written(inverter, *points):
    return sum(inverter.counts.writes_by_point[point] for point in points)


def is_warned(running):
    warnings = running.service.pool.statuses[-1].description.warnings
    return any("installer's fixed limit" in each for each in warnings)


@pytest.mark.parametrize(
    ("settings", "alarm"),
    [
        ({40210: 1078, 40214: 70}, "foreign_limit"),
        ({40210: 1077, 40212: 7000}, "foreign_limit"),
        ({40210: 1079, 41193: 2507, 41197: 60}, "foreign_limit"),
        ({41193: 2507, 41197: 60}, "foreign_limit"),
        ({40200: 1070, 40204: -10}, "foreign_q"),
        ({40200: 1074, 40206: 0.95}, "foreign_q"),
    ],
)
@pytest.mark.parametrize("name", ["pv03", "pv04"], ids=["misleading reads", "refused reads"])
@in_virtual_time
async def test_an_installers_setting_is_left_alone_over_sunspec(tmp_path, name, settings, alarm):
    async with slow_bench(inverter_kinds="sma") as bench:
        inverter = bench[name]
        own_map = inverter.firmware.own_map
        own_map.install(settings)
        before = own_map.settings
        async with RunningService(write_site(bench, tmp_path)) as running:
            await asyncio.sleep(60)
            standing, warned = running.standing(alarm), is_warned(running)
        assert own_map.settings == before
        assert (standing, warned) == ({name}, False)
        commanded = bool(written(inverter, "123.WMaxLimPct")), bool(written(inverter, "123.VArWMaxPct"))
        assert commanded == (alarm == "foreign_q", alarm == "foreign_limit")


@pytest.mark.parametrize("settings", [{40210: 1078, 40200: 1074}, {40210: 1079, 40200: 1072}, {}])
@pytest.mark.parametrize("ending", ["stop", "kill, fallback", "kill, release", "kill, restart"])
@in_virtual_time
async def test_modes_that_restrict_nothing_are_put_back(tmp_path, settings, ending):
    async with slow_bench(2, inverter_kinds="sma") as bench:
        own_map = bench["pv02"].firmware.own_map
        own_map.install(settings)
        before, site = own_map.settings, write_site(bench, tmp_path)
        async with RunningService(site) as running:
            await settled(bench)
            assert not is_unrestricted(bench["pv02"])
            if "kill" in ending:
                await running.kill()
        if "restart" in ending:
            async with RunningService(site) as running:
                await settled(bench)
                assert not running.alarms.standing
        elif "kill" in ending:
            assert await (release if "release" in ending else apply_fallback)(site) == []
        assert own_map.settings == before
        assert is_unrestricted(bench["pv02"])
        assert json.loads((tmp_path / "state/journal.json").read_text())["claims"] == {}


@pytest.mark.parametrize(
    ("settings", "alarm"),
    [
        ({40210: 1078, 40214: 70}, "foreign_limit"),
        ({41193: 2507, 41197: 30}, "foreign_limit"),
        ({40200: 1070, 40204: -10}, "foreign_q"),
    ],
)
@in_virtual_time
async def test_a_setting_made_while_we_command_survives_the_stop(tmp_path, settings, alarm):
    async with slow_bench(2, inverter_kinds="sma") as bench:
        own_map = bench["pv02"].firmware.own_map
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            own_map.install(settings)
            assert await within(LEASE_S, lambda: running.standing(alarm))
        assert own_map.settings.items() >= {40210: 1079 if 41197 in settings else 303, **settings}.items()


@pytest.mark.parametrize("answer", ["another serial", "exception", "silence", "hang-up"])
@in_virtual_time
async def test_without_its_own_map_it_is_commanded_with_a_warning(tmp_path, answer, monkeypatch):
    async with slow_bench(1, inverter_kinds="sma") as bench:
        inverter, link, asked = bench["pv01"], bench.modbus.links["pv01"], []
        session = type(link.new_session())
        serve = session._serve

        def serve_unit_3_badly(self, request):
            if request.unit == 3:
                asked.append(request)
            if request.unit != 3 or answer == "another serial":
                serve(self, request)
            elif answer == "exception":
                self._reply(request, bytes([request.pdu[0] | 0x80, 2]))
            elif answer == "hang-up":
                self.hang_up()

        monkeypatch.setattr(session, "_serve", serve_unit_3_badly)
        inverter.firmware.own_map.serial += answer == "another serial"
        async with RunningService(write_site(bench, tmp_path)) as running:
            assert await within(60, lambda: in_band(bench))
            assert is_warned(running)
            assert 1 <= len(asked) <= 5
            assert {request.pdu[0] for request in asked} == {3}
            (status,), asked_before = running.service.pool.statuses, len(asked)
            errors = status.errors
            await asyncio.sleep(100)
            assert (status.errors, len(asked)) == (errors, asked_before)
        assert is_unrestricted(inverter)


@in_virtual_time
async def test_two_hang_ups_at_the_start_do_not_cost_the_protection(tmp_path, monkeypatch):
    async with slow_bench(1, inverter_kinds="sma") as bench:
        session, hang_ups = type(bench.modbus.links["pv01"].new_session()), [1, 2]
        serve = session._serve

        def hang_up_on_unit_3(self, request):
            return (
                self.hang_up() if request.unit == 3 and hang_ups and hang_ups.pop() else serve(self, request)
            )

        monkeypatch.setattr(session, "_serve", hang_up_on_unit_3)
        async with RunningService(write_site(bench, tmp_path)) as running:
            assert await within(60, lambda: in_band(bench))
            assert not hang_ups
            assert not is_warned(running)


@in_virtual_time
async def test_a_lossy_link_does_not_cost_the_protection(tmp_path):
    async with slow_bench(inverter_kinds="sma") as bench:
        for inverter in bench.inverters:
            inverter.firmware.own_map.install({40210: 1078, 40214: 95})
        async with RunningService(write_site(bench, tmp_path)):
            await asyncio.sleep(10)
            for name in bench.devices:
                bench.start_fault(name, "loss", probability=0.2)
            await asyncio.sleep(600)
        assert {each.firmware.own_map.settings[40210] for each in bench.inverters} == {1078}


@in_virtual_time
async def test_a_stop_with_slow_replies_puts_the_modes_back_in_good_time(tmp_path):
    loop = asyncio.get_running_loop()
    async with slow_bench(2, inverter_kinds="sma") as bench:
        async with RunningService(write_site(bench, tmp_path)) as running:
            await settled(bench)
            for name in bench.devices:
                bench.start_fault(name, "delay", delay_s=0.8)
            began_s = loop.time()
        assert running.service.pool.unreturned == []
        assert loop.time() - began_s < 30


@in_virtual_time
async def test_a_fallback_with_slow_replies_frees_the_setpoints_first_and_names_what_is_left(tmp_path):
    async with slow_bench(2, inverter_kinds="sma") as bench:
        # This one refuses to read parts of model 123, which makes its discovery long.
        own_map = bench["pv02"].firmware.own_map
        before = own_map.settings
        async with RunningService(site := write_site(bench, tmp_path)) as running:
            await settled(bench)
            await running.kill()
        for name in bench.devices:
            bench.start_fault(name, "delay", delay_s=0.8)
        outcomes = []
        for _ in range(3):
            outcomes.append(await apply_fallback(site))
            assert all(map(is_unrestricted, bench.inverters))
            assert outcomes[-1] == ["pv02"] or own_map.settings == before
        assert outcomes[-1] == []


@pytest.mark.parametrize("kind", ["sma", "sma_native"])
@pytest.mark.parametrize("is_killed", [False, True])
@in_virtual_time
async def test_without_a_journal_a_hidden_setpoint_is_not_reported_as_released(tmp_path, kind, is_killed):
    async with slow_bench(2, inverter_kinds=kind) as bench:
        async with RunningService(site := write_site(bench, tmp_path)) as running:
            await settled(bench)
            if is_killed:
                await running.kill()
        shutil.rmtree(tmp_path / "state")
        shutil.rmtree(tmp_path / ".site.toml.run", ignore_errors=True)
        assert await release(site) == (["pv01", "pv02"] if is_killed else [])
