import ipaddress
import json
import re
import subprocess
import sys

import pytest

from edge_ctrl.cli.main import EXIT_BAD_INPUT
from edge_ctrl.config.relay import load_relay
from edge_ctrl.config.site import MOST_DEVICES, load_site
from edge_ctrl.runtime.dispatch.confirmation import LONGEST_SETTLING_S
from edge_ctrl.runtime.state.run_folder import UNIT_NAMES
from tests.deploy.unit_files import DEPLOY, PROGRAM, UNITS, arguments, environment, settings
from tests.support.programs import edge_ctrl, require_program

EXAMPLES = DEPLOY / "examples"


def analyze(*options):
    command = [require_program("systemd-analyze"), *map(str, options)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def verify(unit, text, folder):
    # The analyser wants the program to exist, and the installer's tests show that it does.
    (folder / unit).write_text(text.replace(PROGRAM, sys.executable))
    return analyze("verify", "--recursive-errors=no", folder / unit)


@pytest.mark.parametrize("unit", UNITS)
def test_systemd_accepts_the_unit(unit, tmp_path):
    done = verify(unit, (DEPLOY / unit).read_text(), tmp_path)
    assert done.returncode == 0, done.stderr
    assert unit not in done.stderr


def test_that_check_would_catch_a_misspelt_key(tmp_path):
    misspelt = (DEPLOY / UNITS[0]).read_text().replace("WatchdogSec", "WatchdogSecs")
    assert verify(UNITS[0], misspelt, tmp_path).returncode != 0


@pytest.mark.parametrize("unit", UNITS)
def test_exposure_is_at_most_one_and_a_half(unit):
    report = analyze("security", "--offline=true", DEPLOY / unit).stdout
    assert float(re.search(r"Overall exposure level for \S+: ([\d.]+)", report)[1]) <= 1.5


def test_the_units_differ_only_in_what_they_run():
    service, relay = map(settings, UNITS)
    differing = {key for key in service | relay if service.get(key) != relay.get(key)}
    assert differing == {
        "Description",
        "ExecStart",
        "ExecReload",
        "ExecStopPost",
        "StateDirectory",
        "RuntimeDirectory",
    }


def test_the_unit_agrees_with_the_program():
    service = settings(UNITS[0])
    assert service["RestartPreventExitStatus"] == [str(EXIT_BAD_INPUT)]
    assert int(service["LimitNOFILE"][0]) > 2 * MOST_DEVICES + 1000
    assert float(service["TimeoutStopSec"][0].removesuffix("s")) >= LONGEST_SETTLING_S + 10
    assert service["RuntimeDirectoryPreserve"] == ["yes"]
    for key in ("StateDirectory", "RuntimeDirectory"):
        assert tuple(settings(unit)[key][0] for unit in UNITS) == UNIT_NAMES


@pytest.mark.parametrize("unit", UNITS)
def test_a_bad_configuration_exits_with_the_status_that_prevents_a_restart(unit, tmp_path):
    done = edge_ctrl(*arguments(unit, "ExecStart", tmp_path / "absent.toml"))
    assert [str(done.returncode)] == settings(unit)["RestartPreventExitStatus"]
    assert "absent.toml: there is no such file" in done.stderr


@pytest.mark.parametrize("unit", UNITS)
def test_every_command_finds_the_credentials_where_they_are_bound(unit):
    assert settings(unit)["BindReadOnlyPaths"] == [f"-%d:{environment(unit)['CREDENTIALS_DIRECTORY']}"]


def test_the_example_site_is_valid_and_writes_nothing():
    done = edge_ctrl("check", EXAMPLES / "site.toml", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["mode"], result["warnings"]) == ("shadow", [])


@pytest.mark.parametrize(
    ("unit", "example", "load"), [(UNITS[0], "site.toml", load_site), (UNITS[1], "relay.toml", load_relay)]
)
def test_the_examples_fit_their_units_with_every_option_switched_on(unit, example, load, tmp_path):
    text = (EXAMPLES / example).read_text()
    (tmp_path / example).write_text(re.sub(r"^# (\w+ = )", r"\1", text, flags=re.M))
    loaded, unit_settings = load(tmp_path / example), settings(unit)
    assert loaded.mode == "shadow"
    assert str(loaded.state_dir) == f"/var/lib/{unit_settings['StateDirectory'][0]}"
    credential, source = unit_settings["LoadCredential"][0].split(":")
    assert f'password_credential = "{credential}"' in text
    assert source in text

    documentation = [ipaddress.ip_network(block) for block in ("192.0.2.0/24", "198.51.100.0/24")]
    for host in re.findall(r"://([^/:\s]+):\d+\"", text):
        assert any(ipaddress.ip_address(host) in block for block in documentation)


def test_the_scripts_pass_shellcheck():
    scripts = [*DEPLOY.glob("*.sh"), DEPLOY.parent / ".ci/run", DEPLOY.parent / "tests/deploy/vm/boot.sh"]
    done = subprocess.run(
        [require_program("shellcheck"), *scripts], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout
