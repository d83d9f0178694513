"""Maintenance on one inverter, while the others stay under control."""

import asyncio

import numpy as np
import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.status.document import status_of
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.dispatch.release import apply_fallback, release, resume
from tests.runtime.rig import settled, slow_bench, throughout, within, write_site
from tests.support.bench import is_unrestricted
from tests.support.programs import in_process
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time

FIXED = {"fallback": "fixed", "fallback_p_pct": 30}


def others_are_commanded(bench, one):
    return any(not is_unrestricted(each) for each in bench.inverters if each is not one)


@pytest.mark.parametrize("watchdog", [{}, FIXED], ids=["release", "fixed"])
@in_virtual_time
async def test_one_inverter_stays_released_through_a_restart_until_it_is_resumed(tmp_path, watchdog):
    async with slow_bench() as bench:
        site = write_site(bench, tmp_path, watchdog=watchdog)
        for each in bench.inverters:
            each.local_curve_on = True
        async with RunningService(site) as running:
            one = await settled(bench)
            assert await release(site, [one.name.upper()]) == []
            assert is_unrestricted(one)
            assert one.local_curve_on
            writes = one.counts.writes
            assert await throughout(70, lambda: others_are_commanded(bench, one))
            assert running.standing("released") == {one.name}
            status = status_of(running.record)
            assert [each["name"] for each in status["inverters"] if each["reason"] == "released"] == [
                one.name
            ]
            assert not status["released"]
        assert await apply_fallback(site) == []
        async with RunningService(site) as running:
            await asyncio.sleep(30)
            assert others_are_commanded(bench, one)
            assert one.counts.writes == writes
            assert resume(site, [one.name])
            assert await within(30, lambda: not is_unrestricted(one))
            assert running.standing("released") == set()


@in_virtual_time
async def test_after_a_kill_only_the_named_inverter_is_handed_back(tmp_path):
    async with slow_bench() as bench:
        site = write_site(bench, tmp_path)
        async with RunningService(site) as running:
            one = await settled(bench)
            await running.kill()
        assert await release(site, [one.name]) == []
        assert is_unrestricted(one)
        assert others_are_commanded(bench, one)


@in_virtual_time
async def test_an_inverter_that_does_not_confirm_is_named(tmp_path):
    async with slow_bench() as bench, RunningService(site := write_site(bench, tmp_path)):
        one = await settled(bench)
        bench.start_fault(one.name, "hang")
        assert await release(site, [one.name]) == [one.name]


def test_the_commands_check_the_name_and_keep_the_two_kinds_of_release_apart(tmp_path):
    site = tmp_path / "site.toml"
    inverter = 'name = "pv/01"\ndriver = "sunspec"\nurl = "tcp://127.0.0.1:1"\nv_nominal_v = 230'
    site.write_text(f'state_dir = "state"\n[[inverter]]\n{inverter}\n')
    wrong = in_process("release", site, "--only", "pv01")
    assert (wrong.exit_code, 'Did you mean "pv/01"?' in wrong.stderr) == (2, True)
    assert in_process("resume", site, "--only", "pv/01").stdout == "No release was in force.\n"
    assert in_process("release", site, "--only", "pv/01").exit_code == 0
    assert in_process("release", site).exit_code == 0
    refused = in_process("resume", site, "--only", "pv/01")
    assert (refused.exit_code, "the whole site is released" in refused.stderr) == (1, True)
    assert in_process("resume", site).stdout == "Resumed.\n"
    assert not list(tmp_path.glob("state/released*"))


@pytest.mark.parametrize("only", [[], ["pv01"]], ids=["site", "one"])
@in_virtual_time
async def test_no_command_follows_a_release_that_found_nothing_to_wait_for(tmp_path, only):
    async with slow_bench(1) as bench:
        site, inverter = write_site(bench, tmp_path), bench["pv01"]
        inverter.local_curve_on = True
        async with DevicePool(load_site(site), AlarmBoard()) as pool:
            await pool.wait_for_devices(10)
            assert await release(site, only) == []
            pool.command(np.array([inverter.rated_kw / 2]), np.array([-inverter.q_max_kvar]))
            assert await throughout(5, lambda: not inverter.counts.writes)
