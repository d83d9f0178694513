"""The units' own commands, as real processes on a bench, with a real notify socket."""

import os
import re
import signal
import socket
import stat
import subprocess

import pytest

from edge_ctrl.runtime.process.systemd import notify, notify_ready
from tests.control_room.rig import with_control_room
from tests.deploy.manager import managed
from tests.deploy.unit_files import UNITS, settings
from tests.support.bench import is_unrestricted, make_bench
from tests.support.broker import Broker
from tests.support.programs import EDGE_CTRL, HANGS_ON_SIGNAL, edge_ctrl, free_port, require_program
from tests.support.waiting import until

SERVICE, RELAY = UNITS
# Longer than any test, so that only edge-ctrl can have released an inverter.
LONG_LEASE = {"revert_after_s": 600}
# OpenBLAS asks where its memory should lie. The unit refuses that, and so does the trace.
REFUSED_HINT = "mbind"


def is_released(bench):
    return all(map(is_unrestricted, bench.inverters))


async def until_commanded(bench):
    await until(lambda: not is_released(bench), "a command", timeout_s=60)


@pytest.mark.parametrize("how", [signal.SIGUSR1, signal.SIGUSR2], ids=["blocked loop", "stuck cycle"])
async def test_the_watchdog_goes_unfed_when_cycles_hang(tmp_path, how):
    async with make_bench() as bench:
        site = bench.write_site(tmp_path, watchdog={**LONG_LEASE, "hang_after_s": 1.5})
        async with managed(SERVICE, site, program=HANGS_ON_SIGNAL, abstract=True) as service:
            await service.hear("WATCHDOG=1", times=2)
            await until_commanded(bench)
            service.process.send_signal(how)
            assert await service.exit_status() == 1
        assert service.heard[-1] == "HUNG"
        assert is_released(bench)


async def test_a_reload_to_a_short_period_feeds_the_shortened_watchdog(tmp_path):
    async with make_bench(1) as bench:
        site = bench.write_site(tmp_path, control={"period_s": 600})
        async with managed(SERVICE, site) as service:
            await service.hear("WATCHDOG_USEC=1800000000")
            bench.write_site(tmp_path)
            service.process.send_signal(signal.SIGHUP)
            await service.hear("WATCHDOG_USEC=30000000")
            await service.hear("WATCHDOG=1", times=2)


async def test_the_unit_releases_the_inverters_after_a_crash(tmp_path):
    async with make_bench() as bench:
        site = bench.write_site(tmp_path, watchdog=LONG_LEASE)
        async with managed(SERVICE, site):
            await until_commanded(bench)
        assert not is_released(bench)
        async with managed(SERVICE, site, key="ExecStopPost") as after:
            assert await after.exit_status() == 0
        assert is_released(bench)


async def test_the_relay_speaks_the_protocol_and_its_file_suits_the_fallback(tmp_path):
    with Broker(tmp_path) as broker:
        async with make_bench(1) as bench:
            mqtt, control = {"url": broker.url, "topic": "east"}, {"period_s": 0.1}
            control |= dict.fromkeys(("response_time_s", "v_min_pu", "v_max_pu", "sensitivity"))
            file = bench.write_site(tmp_path, mqtt=mqtt, control=control, http=None)
            async with managed(RELAY, file) as relay:
                await relay.hear("WATCHDOG=1", times=3)
                relay.process.terminate()
                assert await relay.exit_status() == 0
                assert (relay.heard[0], relay.heard[-1]) == ("READY=1", "STOPPING=1")
            async with managed(RELAY, file, key="ExecStopPost") as after:
                assert await after.exit_status() == 0


@pytest.fixture
async def whole_life(tmp_path):
    """What a service says, and the system calls it makes, from its start through two reloads to its stop."""
    trace = tmp_path / "trace"
    options = ["-E", "PYTHONDONTWRITEBYTECODE=1", "-e", f"inject={REFUSED_HINT}:error=EPERM"]
    traced = [require_program("strace"), "-D", "-f", "-o", trace, *options, *EDGE_CTRL]
    with Broker(tmp_path, tls=True) as broker:
        async with make_bench(2, device=[{"name": "pv02", "transport": "rtu"}]) as bench:
            mqtt = {"url": broker.url, "topic": "site", "ca_file": broker.certificates.ca_file}
            keys = {"mqtt": mqtt, "http": {"listen": "127.0.0.1:0"}, "watchdog": {"hang_after_s": 60}}
            servers = {name: {"listen": f"127.0.0.1:{free_port()}"} for name in ("sunspec", "iec104")}
            site = with_control_room(bench.write_site(tmp_path, **keys, control={"learn": True}), servers)
            async with managed(SERVICE, site, program=traced) as service:
                await service.hear("WATCHDOG=1", times=2)
                await until_commanded(bench)
                await until(broker.connections, "the broker's client")
                await until(lambda: trace.read_text().count(" listen(") >= 4, "the page and the two servers")
                bench.write_site(tmp_path, **keys, control={"period_s": 20})
                service.process.send_signal(signal.SIGHUP)
                await service.hear("READY=1", times=2)
                site.write_text("mode = ")
                service.process.send_signal(signal.SIGHUP)
                await service.hear("READY=1", times=3)
                service.process.terminate()
                assert await service.exit_status() == 0
    await until(
        lambda: re.search(rf"^{service.process.pid} +\+\+\+ exited", trace.read_text(), re.M), "strace"
    )
    return service.heard, trace.read_text()


def allowed_system_calls():
    command = [require_program("systemd-analyze"), "syscall-filter"]
    listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    groups = {
        name: re.findall(r"^ +([@\w-]+)$", members, re.M)
        for name, members in re.findall(r"^(@\S+)\n((?: .*\n)+)", listing, re.M)
    }

    def expanded(names):
        return {call for name in names for call in (expanded(groups[name]) if name in groups else [name])}

    allowed, denied = settings(SERVICE)["SystemCallFilter"]
    return expanded(allowed.split()) - expanded(denied.removeprefix("~").split())


async def test_a_whole_life_follows_the_protocol_and_stays_inside_the_sandbox(whole_life, tmp_path):
    heard, trace = whole_life
    ready, longer = (
        ["READY=1", "WATCHDOG_USEC=30000000"],
        ["RELOADING=1", "READY=1", "WATCHDOG_USEC=60000000"],
    )
    news = [item for item in heard if item != "WATCHDOG=1" and not item.startswith(("STATUS", "MONOTONIC"))]
    assert news == [*ready, *longer, *longer, "STOPPING=1"]
    assert heard[1].startswith("STATUS=active mode, 2 inverters")

    calls = set(re.findall(r"^\d+ +(\w+)\(", trace, re.M))
    assert {"connect", "flock", "ioctl"} <= calls
    # Files are given away only by root, which the unit's user is not.
    assert calls - allowed_system_calls() <= {REFUSED_HINT, *(["fchown"] if os.geteuid() == 0 else [])}
    families = set(re.findall(r"socket(?:pair)?\((AF_\w+)", trace))
    assert families <= set(settings(SERVICE)["RestrictAddressFamilies"][0].split())
    assert not re.search(r"PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC", trace)
    written = re.findall(r'open(?:at)?\(.*?"(.*?)", .*O_(?:WRONLY|RDWR|CREAT)', trace)
    assert written
    writable = (f"{tmp_path}/state/", f"{tmp_path}/run/", "/dev/")
    assert [path for path in written if not path.startswith(writable)] == []


def test_what_an_operator_leaves_in_the_state_is_open_to_the_service_s_group(tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state").chmod(int(settings(SERVICE)["StateDirectoryMode"][0], 8))
    inverter = '[[inverter]]\nname = "pv01"\nurl = "tcp://127.0.0.1:1"\nv_nominal_v = 230\n'
    (tmp_path / "site.toml").write_text(f'state_dir = "state"\n{inverter}')
    assert edge_ctrl("release", tmp_path / "site.toml", umask=0o077).returncode == 0
    assert {stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "state").iterdir()} == {0o660}


def test_a_manager_that_is_gone_or_does_not_read_holds_nothing_up(monkeypatch):
    name = f"edge-ctrl-test-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.delenv("WATCHDOG_USEC", raising=False)
    notify("WATCHDOG=1")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        for _ in range(2000):
            notify_ready("two\nlines", 1.0)
        assert listener.recv(100) == b"READY=1\nSTATUS=two\\nlines"
