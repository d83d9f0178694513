"""Stopping among slow inverters, reloads that go wrong, and the alarms of a released site."""

import asyncio
import os
import re
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.fleets.fleet import running, write_relay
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
from tests.support.waiting import until

FAILS_TO_RELOAD = """
from edge_ctrl.cli.main import main
from edge_ctrl.control.controller import Controller
from edge_ctrl.runtime.control_loop import ControlLoop
def fail(*_): raise ZeroDivisionError
async def reload(self, loaded, reload=ControlLoop.reload):
    # The first cycle adopts a state too, so the fault begins only with the reload.
    Controller.adopt = fail
    await reload(self, loaded)
ControlLoop.reload = reload
main()
"""


@pytest.mark.parametrize(("how", "delay_s"), [("stop", 0.8), ("release", 1.7)])
async def test_slow_inverters_are_waited_for(tmp_path, how, delay_s):
    async with make_bench() as bench, run(site := write_site(bench, tmp_path)) as process:
        await under_control(bench)
        for name in bench.devices:
            bench.start_fault(name, "delay", delay_s=delay_s)
        if how == "stop":
            process.terminate()
            assert await process.wait() == 0
        else:
            assert (await operate("release", site)).returncode == 0
        assert is_handed_back(bench)


async def test_a_relay_that_cannot_hand_back_says_so(tmp_path, broker):
    async with make_bench(1) as bench:
        file = write_relay(tmp_path, "barn", bench, ["pv01"], broker, {"p_max_kw": 1})
        async with running("relay", file) as relay:
            await until(lambda: is_commanded(bench), "the cap")
            bench.start_fault("pv01", "disconnect")
            assert await relay.stop() == 1
            assert re.search("ERROR .*pv01", relay.log)


async def test_a_fixed_fallback_that_reaches_no_inverter_is_a_failure(tmp_path):
    async with make_bench(1) as bench:
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 30})
        bench.start_fault("pv01", "disconnect")
        done = await operate("fallback", site)
        assert (done.returncode, "did not reach pv01" in done.stderr) == (1, True)


@pytest.mark.parametrize("fault", ["huge number", "bug"])
async def test_no_exception_in_a_reload_ends_the_service(tmp_path, fault):
    options = {"program": [sys.executable, "-c", FAILS_TO_RELOAD]} if fault == "bug" else {}
    async with make_bench() as bench, run(site := write_site(bench, tmp_path), **options) as process:
        await under_control(bench)
        if fault == "huge number":
            site.write_text(f"{site.read_text()}weight = 0x{'f' * 4000}\n")
        process.send_signal(signal.SIGHUP)
        await until(lambda: "was not reloaded" in process.log(), "the refusal")
        await cycles(bench, 10)
        assert is_commanded(bench)


async def test_a_reload_says_that_the_brokers_new_password_needs_a_restart(tmp_path):
    (secret := tmp_path / "secret").write_text("old")
    # The port is ours, but nothing listens on it.
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        url = f"mqtt://127.0.0.1:{held.getsockname()[1]}"
        mqtt = {"url": url, "topic": "site", "username": "site", "password_file": str(secret)}
        async with make_bench() as bench, run(write_site(bench, tmp_path, mqtt=mqtt)) as process:
            await under_control(bench)
            for password, said in (("new", "stays until a restart"), ("old", "is good again")):
                secret.write_text(password)
                process.send_signal(signal.SIGHUP)
                await until(lambda said=said: said in process.log(), said)
            assert is_commanded(bench)


async def test_sighup_is_harmless_from_the_first_import_to_the_end(tmp_path):
    async def keep_signalling(process):
        # `send_signal` would reap a process that has just ended, and asyncio would lose its exit code.
        with suppress(ProcessLookupError):
            while process.returncode is None:
                os.kill(process.pid, signal.SIGHUP)
                await asyncio.sleep(0.1)

    async with make_bench() as bench, run(write_site(bench, tmp_path)) as process:
        libraries = Path(f"/proc/{process.pid}/maps")
        await until(lambda: re.search("/resource\\.|numpy", libraries.read_text()), "an import")
        signalling = asyncio.create_task(keep_signalling(process))
        await under_control(bench)
        process.terminate()
        assert await process.wait() == 0
        await signalling


async def test_the_band_is_not_called_unreachable_while_nothing_is_tried(tmp_path):
    async with make_bench() as bench, run(site := write_site(bench, tmp_path)) as process:
        await under_control(bench)
        assert (await operate("release", site)).returncode == 0
        await cycles(bench, 60)
        assert (await operate("resume", site)).returncode == 0
        await under_control(bench)
        await cycles(bench, 60)
        assert "the band cannot be reached" not in process.log()
