"""`edge-ctrl bench` as a process."""

import json
import shutil
import signal
import socket
import subprocess
import time
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest

from edge_ctrl.config.site import load_site
from tests.support.programs import EDGE_CTRL, edge_ctrl, free_port, in_process

EXAMPLE = Path(__file__).parents[2] / "examples" / "village-400v"
SCENARIO = """
feeder = "feeder.m"
inverters = "inverters.csv"
pv = "pv.csv"
duration_s = 28800
response_time_constant_s = 2.0
voltage_noise_pu = 0.0005

[control]
period_s = 1.0
response_time_s = 5.0

[watchdog]
revert_after_s = 600
"""


@pytest.fixture
def scenario(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    return tmp_path / "scenario.toml"


@contextmanager
def running(*arguments, until_line):
    command = [*EDGE_CTRL, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any(until_line in line for line in process.stderr)
            yield process
        finally:
            process.kill()


def wait_for_cycles(address, count):
    deadline_s = time.monotonic() + 60
    while time.monotonic() < deadline_s:
        with suppress(OSError), closing(HTTPConnection(address, timeout=10)) as connection:
            connection.request("GET", "/api/status")
            if (json.load(connection.getresponse()).get("cycle") or 0) >= count:
                return
        time.sleep(0.05)
    raise AssertionError(f"waited for {count} cycles")


def test_a_limit_gives_a_site_that_fails_safe_and_is_judged_in_the_summary(scenario, tmp_path):
    meter = '[[meter]]\nname = "head"\nbus = 2\nbranch = [1, 2]\nexport_max_kw = 10\n'
    scenario.write_text(f'initial_model = "none"\n{SCENARIO.replace("600", "10")}{meter}')
    result = in_process(
        "bench", scenario, "--out", tmp_path / "out", "--start", 14400, "--duration", 0.3, "--json"
    )
    (limit,) = json.loads(result.stdout)["limits"]
    assert (limit["quantity"], limit["highest"] > 10, limit["over_s"] > 0) == ("export_kw", True, True)
    checked = json.loads(in_process("check", tmp_path / "out/site.toml", "--json").stdout)
    assert (checked["sensitivity_norm"], len(checked["warnings"])) == (None, 1)


def test_run_controls_the_bench_from_its_files_and_a_signal_brings_the_summary(scenario, tmp_path):
    out = tmp_path / "out"
    arguments = ("bench", scenario, "--out", out, "--start", 14400, "--speed", 10, "--json")
    with running(*arguments, until_line="ready: 17 devices") as bench:
        site = load_site(out / "site.toml")
        assert (site.control.period_s, site.control.response_time_s, site.timeouts.revert_after_s) == (
            0.1,
            0.5,
            60,
        )
        mine = out / "mine.toml"
        address = f"127.0.0.1:{free_port()}"
        mine.write_text(f'{(out / "site.toml").read_text()}\n[http]\nlisten = "{address}"\n')
        with running("run", mine, until_line="started"):
            wait_for_cycles(address, 20)
            bench.send_signal(signal.SIGTERM)
            summary = json.loads(bench.communicate()[0])
    assert bench.returncode == 0
    assert summary["simulated_s"] < 14400
    assert summary["v_max_pu"] > 1.05
    assert 0 < summary["outside_s"] <= summary["simulated_s"]
    assert summary["writes"] == sum(each["writes"] for each in summary["devices"].values()) > 0
    assert summary["refused_writes"] == summary["flash_writes"] == 0
    assert min(each["q_kvar"] or 0 for each in summary["devices"].values()) < 0


def test_it_replaces_its_own_files_but_not_edited_ones(scenario, tmp_path):
    assert "Outside the band" in edge_ctrl("bench", scenario, "--duration", 0.1, cwd=tmp_path).stdout
    with running("bench", scenario, "--out", tmp_path / "bench-site", until_line="ready") as bench:
        bench.send_signal(signal.SIGINT)
        assert "Curtailed" in bench.communicate()[0]
    assert bench.returncode == 0
    site = tmp_path / "bench-site" / "site.toml"
    site.write_text("# mine")
    result = edge_ctrl("bench", scenario, cwd=tmp_path)
    assert (result.returncode, site.read_text()) == (2, "# mine")
    assert "site.toml: would be replaced" in result.stderr


def test_a_taken_port_fails_the_run_and_writes_nothing(scenario, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = edge_ctrl("bench", scenario, "--base-port", port, cwd=tmp_path)
    assert result.returncode == 1
    assert f"cannot open port {port} of 127.0.0.1 (Address already in use)" in result.stderr
    assert not (tmp_path / "bench-site").exists()


@pytest.mark.parametrize("option", [("--start", 28800), ("--speed", "nan"), ("--bind", "anywhere")])
def test_a_bad_option_is_named(scenario, tmp_path, option):
    result = edge_ctrl("bench", scenario, *option, cwd=tmp_path)
    assert result.returncode == 2
    assert option[0] in result.stderr
