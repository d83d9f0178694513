"""A restart that hands over inside the lease."""

import asyncio
import os
import shlex
import signal
from contextlib import asynccontextmanager

import pytest

from tests.deploy.unit_files import DEPLOY
from tests.fleets.fleet import band_is_held, running, write_relay
from tests.process.running import (
    cycles,
    is_commanded,
    is_handed_back,
    operate,
    run,
    under_control,
    write_site,
)
from tests.support.bench import make_bench
from tests.support.programs import EDGE_CTRL, started
from tests.support.waiting import until

PROGRAM = shlex.join(EDGE_CTRL)


@asynccontextmanager
async def throughout(condition):
    async def watch():
        while condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    watching = asyncio.create_task(watch())
    yield
    assert watching.cancel(), "the condition did not hold throughout"


def no_jump(bench):
    return throughout(lambda: bench.plant.true.v_pu.max() < 1.053 and not bench.inverters[-1].local_curve_on)


async def test_a_service_replaces_itself_without_a_jump(tmp_path):
    async with make_bench() as bench, run(site := write_site(bench, tmp_path)) as process:
        await band_is_held(bench)
        async with no_jump(bench):
            assert (await operate("restart", site)).stdout == "Restarted.\n"
            await cycles(bench, 20)
        assert process.log().count("started: active") == 2

        site.write_text("mode = ")
        assert (await operate("restart", site)).returncode == 2
        process.terminate()
        assert await process.wait() == 0
        assert is_handed_back(bench)
        assert (await operate("restart", site)).returncode == 1


async def test_a_relay_keeps_its_commands_through_a_restart_and_still_ends_them(tmp_path, broker, peer):
    async with make_bench(1) as bench:
        file = write_relay(tmp_path, "barn", bench, ["pv01"], broker, watchdog={"revert_after_s": 600})
        async with running("relay", file) as relay:
            await until(lambda: peer.payloads("barn/pv01/state"), "a reading")
            await peer.publish("barn/pv01/set", {"p_limit_kw": 1, "q_kvar": None, "valid_for_s": 15})
            await until(lambda: is_commanded(bench), "the command")
            async with throughout(lambda: is_commanded(bench)):
                assert (await operate("restart", file)).returncode == 0
                await cycles(bench, 5)
            await until(lambda: not is_commanded(bench), "the command's end")
            assert relay.log.count("started: active") == 2


@pytest.mark.parametrize("ending", ["no successor", "the manager fails", "interrupted"])
async def test_the_fallback_applies_when_a_restart_fails(tmp_path, ending):
    async with make_bench() as bench:
        site = write_site(
            bench, tmp_path, watchdog={"revert_after_s": 600 if ending != "no successor" else 5}
        )
        async with run(site) as process:
            await under_control(bench)
            stop = f"kill {process.pid}; {PROGRAM} fallback {site}; exit {int(ending == 'the manager fails')}"
            command = [*EDGE_CTRL, "restart", site, "--", "sh", "-c", stop]
            async with started(*command, log_path=tmp_path / "restart.log") as restart:
                assert await process.wait() == 0
                if ending == "interrupted":
                    await until(lambda: "A restart is under way" in restart.log(), "the unit's fallback")
                    assert is_commanded(bench)
                    restart.terminate()
                assert await restart.wait() == 1
                assert "The inverters have their fallback" in restart.log()
            assert is_handed_back(bench)


async def test_an_announcement_ends_with_the_process_that_made_it(tmp_path):
    async with make_bench() as bench, run(site := write_site(bench, tmp_path)) as process:
        await under_control(bench)
        async with started(*EDGE_CTRL, "restart", site, "--", "true"):
            await until((tmp_path / "state/handover").exists, "the announcement")
        process.terminate()
        assert await process.wait() == 0
        assert is_handed_back(bench)


def write_script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(
    "knows_restart", [True, False], ids=["from this version", "from one without restart"]
)
async def test_the_installer_s_restart_causes_no_jump(tmp_path, knows_restart):
    """The installer's own function, with a script that asks this test to play systemd's part."""
    write_script(tmp_path / "current/bin/edge-ctrl", f'exec {PROGRAM} "$@"')
    write_script(tmp_path / "old/bin/edge-ctrl", f"exit {0 if knows_restart else 2}")
    functions = (DEPLOY / "install.sh").read_text().partition("\numask 022")[0]
    script = (
        f"{functions}\nprogram=$PWD config=$PWD before=old running=(edge-ctrl.service)\nhand_over_running"
    )
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}}
    async with make_bench() as bench, run(site := write_site(bench, tmp_path)) as old:
        cases = f"kill) kill -KILL {old.pid} ;; restart) kill {old.pid} || true ;;"
        write_script(tmp_path / "systemctl", f"case $1 in {cases} esac")
        await band_is_held(bench)
        async with no_jump(bench), started("bash", "-c", script, **options) as installer:
            assert await old.wait() == (0 if knows_restart else -signal.SIGKILL)
            assert (await operate("fallback", site)).returncode == 0
            async with run(site):
                assert await installer.wait() == 0
                await cycles(bench, 20)
        assert (await operate("fallback", site)).returncode == 0
        assert is_handed_back(bench)
