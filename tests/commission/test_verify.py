import json

import pytest

from edge_ctrl.runtime.state.state_dir import StateDir
from tests.commission.lab import field_plant, under_sun, with_inverters


def verify(lab, *arguments):
    result = lab.run("verify", lab.site, "--yes", "--json", *arguments)
    return result, {each["name"]: each for each in json.loads(result.stdout)["inverters"]}


def test_sound_inverters_pass_and_are_measured(lab):
    lab.start(field_plant(6), inverter_kinds=["sunspec_1xx", "sunspec_7xx", "sunspec_float"])
    result, found = verify(lab)
    assert result.exit_code == 0, result.stderr
    for each in found.values():
        assert (each["p_gain"], each["q_gain"]) == pytest.approx((1, 1), abs=0.1)
        assert 4 <= each["response_time_s"] <= 6
        assert 60 <= each["reverted_after_s"] <= 65
    assert any(each["q_raises_voltage"] for each in found.values())
    assert json.loads((lab.folder / "state/verify.json").read_text())["inverters"] == list(found.values())
    assert lab.is_released


@pytest.mark.parametrize(
    ("faults", "reason"),
    [
        ({"reversed_q": {}}, "Q has the wrong sign: asked"),
        ({"misread_q": {}}, "Q has the wrong sign: asked"),
        ({"reversed_q": {}, "misread_q": {}}, "Q has the wrong sign: the voltage falls"),
        ({"ignored_writes": {}}, "The writes are ignored"),
        ({"scale_error": {"factor": 10}}, "Q has a scale error"),
        ({"scale_error": {"factor": 0.1}}, "P has a scale error"),
        ({"dead_revert_timer": {}}, "The revert timer did not fire"),
        ({"lapsing_limit": {"delay_s": 15}}, "P command lapses too early"),
        ({"misread_p": {}}, "P has the wrong sign"),
        ({"misread_voltage": {"factor": 0.577}}, "but v_nominal_v is 230"),
        ({"hang": {}}, "It does not answer"),
    ],
)
def test_a_faulty_inverter_fails_with_its_reason(lab, faults, reason):
    lab.start(field_plant(v_peak_pu=1.04))
    for kind, numbers in faults.items():
        lab.fault("pv03", kind, **numbers)
    result, found = verify(lab, "--only", "pv03")
    assert (result.exit_code, found["pv03"]["verdict"]) == (1, "failed")
    assert "pv03: failed: " in result.stderr
    assert reason in result.stderr
    assert lab.is_released


def test_one_fault_does_not_spoil_its_batch(lab):
    lab.start(field_plant(6))
    lab.fault("pv01", "reversed_q")
    _, found = verify(lab, "--only", "pv01", "--only", "pv02")
    assert [each["verdict"] for each in found.values()] == ["failed", "passed"]


def test_a_slow_inverter_passes_with_its_real_response_time(lab):
    lab.start()
    lab.fault("pv01", "slow_commands", delay_s=20)
    result, found = verify(lab, "--only", "pv01")
    assert result.exit_code == 0, result.stderr
    assert 24 <= found["pv01"]["response_time_s"] <= 27


@pytest.mark.parametrize("times_s", [[12, 16, 40, 44], [130, 134, 175, 179]], ids=["steps", "lease"])
def test_a_cloud_is_not_taken_for_a_fault(lab, times_s):
    lab.start(under_sun(field_plant(v_peak_pu=1.04), times_s, [1, 0.4, 0.4, 1]))
    result, _ = verify(lab, "--only", "pv01")
    assert result.exit_code == 0, result.stderr


def test_what_cannot_be_tested_does_not_pass(lab):
    lab.start(under_sun(field_plant(), [0], [0.01]))
    result, found = verify(lab, "--only", "pv01")
    assert (result.exit_code, found["pv01"]["verdict"]) == (1, "incomplete")
    assert "more sun" in result.stderr


def test_an_inverter_without_q_passes_on_p(lab):
    lab.start(with_inverters(field_plant(), q_max_kvar=0))
    result, found = verify(lab, "--only", "pv01")
    assert (result.exit_code, found["pv01"]["q_gain"]) == (0, None)


def test_an_inverter_s_own_curve_is_put_back(lab):
    bench = lab.start()
    lab.fault("pv03", "local_curve")
    result, _ = verify(lab, "--only", "pv03")
    assert result.exit_code == 0, result.stderr
    assert bench["pv03"].local_curve_on


def test_inverters_can_be_made_active_one_at_a_time(lab):
    bench = lab.start()
    for name in ("pv01", "pv02"):
        lab.write_site(each_inverter={"mode": "shadow"}, by_name={name: {"mode": None}})
        assert list(verify(lab)[1]) == [name]
    record = json.loads((lab.folder / "state/verify.json").read_text())
    assert [each["name"] for each in record["inverters"]] == ["pv01", "pv02"]
    assert bench["pv03"].counts.writes == 0
    assert lab.run("verify", lab.site, "--yes", "--only", "pv03").exit_code == 2


@pytest.fixture(params=["verify", "identify"])
def moving(request, lab):
    lab.start()
    probe = ["--probe", "--out", lab.folder / "found.csv"] if request.param == "identify" else []
    return [request.param, lab.site, *probe]


def test_nothing_moves_in_shadow_mode(lab, moving):
    lab.write_site(mode="shadow")
    result = lab.run(*moving, "--yes")
    assert (result.exit_code, lab.writes) == (2, 0)
    assert 'mode = "active"' in result.stderr


@pytest.mark.parametrize(("typed", "exit_code"), [("n\n", 1), ("", 2)])
def test_nothing_moves_without_consent(lab, moving, typed, exit_code):
    result = lab.run(*moving, typed=typed)
    assert (result.exit_code, lab.writes) == (exit_code, 0)
    assert " min." in result.stderr


def test_nothing_moves_beside_the_service(lab, moving):
    held = StateDir(lab.folder / "state").locked()
    lab.loop.run_until_complete(held.__aenter__())
    result = lab.run(*moving, "--yes")
    lab.loop.run_until_complete(held.__aexit__(None, None, None))
    assert (result.exit_code, lab.writes) == (1, 0)
    assert "already running" in result.stderr


def test_an_operator_s_release_ends_the_moves(lab, moving):
    lab.loop.call_later(20, lambda: StateDir(lab.folder / "state").set_released(released=True))
    result = lab.run(*moving, "--yes")
    assert result.exit_code == 1
    assert "edge-ctrl resume" in result.stderr
    assert lab.writes
    assert lab.is_released


@pytest.mark.parametrize("is_dead", [False, True])
def test_a_timer_that_polls_restart_is_tested_in_silence(lab, is_dead):
    lab.start(field_plant(v_peak_pu=1.04), inverter_kinds="fronius")
    if is_dead:
        lab.fault("pv03", "dead_revert_timer")
    result, found = verify(lab, "--only", "pv03")
    assert found["pv03"]["verdict"] == ("failed" if is_dead else "passed")
    assert ("The revert timer did not fire" in result.stderr) == is_dead


@pytest.mark.parametrize("command", [("verify",), ("identify", "--probe", "--out")])
def test_commissioning_leaves_stored_settings_as_it_found_them(lab, command):
    bench = lab.start(field_plant(v_peak_pu=1.04), inverter_kinds="sma_native")
    bench["pv02"].firmware.install({40210: 1078, 40214: 70})
    bench["pv03"].firmware.install({40200: 1074, 40206: 0.95})
    before = [each.firmware.settings for each in bench.inverters]
    lab.run(*command, *([lab.folder / "found.csv"] if "--out" in command else []), lab.site, "--yes")
    assert bench["pv01"].counts.flash_writes
    assert [each.firmware.settings for each in bench.inverters] == before
