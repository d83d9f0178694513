"""Bad input gets exit 2 and every problem at once, and no device is touched."""

import json
import socket
import subprocess
import sys

import pytest

from edge_ctrl.commission.check.site_warnings import warnings_about
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.loaded_site import load_relay_files, load_site_files
from tests.support.programs import edge_ctrl, in_process

SENSITIVITY = "voltage,a.p,a.q,b.p,b.q\na,1,2,0,0\nb,0,0,2,4\n"
SITE = """
mode = "active"
state_dir = "state"
[control]
period_s = 1.0
sensitivity = "sensitivity.csv"
[watchdog]
[[inverter]]
name = "a"
url = "tcp://127.0.0.1:PORT"
v_nominal_v = 230
[[inverter]]
name = "b"
url = "tcp://127.0.0.1:PORT"
unit = 2
v_nominal_v = 230
"""


@pytest.fixture
def site_with(tmp_path):
    """Fails the test if anything connects to the site's devices."""
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def write(*replacements):
            text = SITE.replace("PORT", str(listener.getsockname()[1]))
            for old, new in replacements:
                assert old in text
                text = text.replace(old, new)
            (tmp_path / "sensitivity.csv").write_text(SENSITIVITY)
            (tmp_path / "site.toml").write_text(text)
            return tmp_path / "site.toml"

        yield write
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_check_gives_the_norm_and_leaves_nothing_behind(site_with, tmp_path):
    result = edge_ctrl("check", site_with(), "--json")
    assert json.loads(result.stdout)["sensitivity_norm"] == pytest.approx(5.0)
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize(("key", "is_named"), [("", True), ("connection_point = false", False)])
def test_check_names_the_meter_that_would_hold_an_export_order(site_with, key, is_named):
    meter = f'[[meter]]\nname = "end"\nurl = "tcp://127.0.0.1:1"\nv_nominal_v = 230\n{key}\n[watchdog]'
    result = in_process("check", site_with(("[watchdog]", meter)))
    assert (result.exit_code, "are held at end" in result.stdout) == (0, is_named)


@pytest.mark.parametrize("command", ["check", "run"])
def test_every_problem_is_reported_at_once(site_with, command):
    site = site_with(
        ("period_s", "perod_s"),
        ("unit = 2", "unit = 999"),
        ('state_dir = "state"', ""),
        ("sensitivity.csv", "gone.csv"),
    )
    result = edge_ctrl(command, site)
    assert (result.returncode, result.stdout) == (2, "")
    lines = result.stderr.splitlines()
    assert len(lines) == 4
    assert all(line.startswith(str(site.parent)) for line in lines)
    for words in ('"period_s"?', 'inverter "b"', "needs a state_dir", "gone.csv"):
        assert words in result.stderr


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('name = "b"', 'name = "A"', "is used twice"),
        ("unit = 2", "unit = 1", "are the same device"),
        ('name = "b"', 'name = "c"', 'no column "c.p"'),
        ('sensitivity = "sensitivity.csv"', "learn = false", "edge-ctrl identify"),
        ("[watchdog]", '[watchdog]\nfallback = "fixed"', "no setpoint to fall back to"),
        ("unit = 2", "unit = 2\nfallback_p_kw = 3", 'the fallback is "release"'),
        ("[watchdog]", "[watchdog]\nrevert_after_s = 1", "could end before it is renewed"),
        ("[watchdog]", "[watchdog]\nstale_after_s = 0.5", "stale before the next"),
        ("[watchdog]", '[http]\nlisten = "8470"', "HOST:PORT"),
        ("period_s = 1.0", "period_s = nan", "period_s"),
        ("period_s = 1.0", "v_min_pu = 1.06", "is not below"),
        ("unit = 2", "unit = 2\nrated_kw = 5\np_max_kw = 6", "p_max_kw (6) is above rated_kw (5)"),
    ],
)
def test_a_mistake_is_named(site_with, old, new, words):
    with pytest.raises(InputError) as refusal:
        load_site_files(site_with((old, new)))
    assert words in str(refusal.value)
    assert all(problem.mend for problem in refusal.value.problems)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[watchdog]", '[watchdog]\nfallback = "fixed"\nfallback_p_pct = 50', "lasts one lease (60 s)"),
        ("unit = 2", "unit = 2\nallow_no_revert = true", "may stay for ever on b"),
        ("period_s = 1.0", "uncertainty_from_sensitivity = true", "has no effect"),
    ],
)
def test_check_warns_of_what_is_valid_but_surprising(site_with, old, new, words):
    (warning,) = warnings_about(load_site_files(site_with((old, new))))
    assert words in warning


def test_the_service_loads_no_simulator_or_plotting_code(site_with):
    importing = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "edge_ctrl",
        "run",
        site_with(('"state"', '"site.toml/state"')),
    ]
    result = subprocess.run(importing, capture_output=True, text=True, check=False)
    assert "state_dir cannot be used" in result.stderr
    assert "edge_ctrl.runtime.control_loop" in result.stderr
    for package in ("simulators", "edge_ctrl.lab", "matplotlib", "scipy", "power_grid_model"):
        assert f" {package}" not in result.stderr


def test_a_state_dir_that_is_a_file(site_with):
    with pytest.raises(InputError, match="state_dir names a file"):
        load_site_files(site_with(('"state"', '"sensitivity.csv"')))


AS_RELAY = ('sensitivity = "sensitivity.csv"', '[mqtt]\nurl = "mqtt://127.0.0.1:1"\ntopic = "barn"')


def test_a_relays_file_is_checked_on_request(site_with):
    file = site_with(AS_RELAY, ("unit = 2", "unit = 2\nallow_no_revert = true"))
    found = json.loads(edge_ctrl("check", "--relay", "--json", file).stdout)
    assert (found["inverters"], found["revert_after_s"], len(found["warnings"])) == (2, 5, 1)


def test_a_relays_file_is_not_taken_for_a_site_in_silence(site_with):
    assert "check --relay" in in_process("check", site_with(AS_RELAY)).stdout
    with_band = site_with(AS_RELAY, ("period_s = 1.0", "v_max_pu = 1.05"))
    result = in_process("check", with_band)
    assert (result.exit_code, "check --relay" in result.stdout) == (0, False)


def test_a_relays_map_and_password_are_reported_together(site_with):
    file = site_with(
        AS_RELAY,
        ("[watchdog]", 'username = "barn"\npassword_file = "no-password"'),
        ("unit = 2", 'unit = 2\ndriver = "registers"\nregister_map = "no-map.toml"'),
    )
    with pytest.raises(InputError) as raised:
        load_relay_files(file)
    assert ["no-map.toml" in str(raised.value), "no-password" in str(raised.value)] == [True, True]


@pytest.mark.parametrize("upper", ["v_max_pu = 1.02", "v_max_p = 1.1", 'v_max_pu = "1.1"'])
def test_a_bad_key_hides_no_conflict_beside_it_and_invents_none(site_with, upper):
    with pytest.raises(InputError) as refusal:
        load_site_files(site_with(("period_s = 1.0", f"period_s = -1\nv_min_pu = 1.06\n{upper}")))
    assert len(refusal.value.problems) == 2
    assert ("is not below" in str(refusal.value)) == (upper == "v_max_pu = 1.02")
