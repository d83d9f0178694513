"""Commissioning the makes that have registers of their own."""

import json
import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.runtime.state.q_signs import measured_q_signs
from simulators.vendors.catalogue import COMMANDED, METERS, READ_ONLY
from simulators.vendors.table import INPUT, U16
from tests.commission.lab import field_plant, watch
from tests.support.bench import street_plant


def serve(lab, duration_s):
    lab.loop.call_later(duration_s, os.kill, os.getpid(), signal.SIGTERM)
    result = lab.run("run", lab.site)
    assert result.exit_code == 0, result.output


def test_one_of_every_make_goes_from_bare_addresses_to_holding_the_band(lab):
    kinds = [*COMMANDED, "kostal", *READ_ONLY]
    plant = field_plant(len(kinds), meters=len(METERS), level="lv", v_peak_pu=1.06)
    bench = lab.start(plant, inverter_kinds=kinds, meter_kinds=list(METERS))
    tables = [each.firmware.table for each in bench.inverters[: len(COMMANDED)]]
    found = [dict(table.settings) for table in tables]
    lab.site.unlink()
    lab.json("setup", lab.site, *(bench.entry(name)["url"] for name in bench.devices))
    maps = [each.register_map.stem if each.register_map else "kostal" for each in load_site(lab.site).devices]
    assert (maps, lab.writes) == ([*kinds, *METERS], 0)

    text = lab.site.read_text().replace('\nmode = "shadow"', '\nmode = "active"', 1)
    lab.site.write_text(text.replace("# allow_no_revert", "allow_no_revert") + '[http]\nlisten = "off"\n')
    verified = lab.json("verify", lab.site, "--yes")["inverters"]
    assert [each["verdict"] for each in verified] == ["passed"] * (len(COMMANDED) + 1)
    assert [each["reverted_after_s"] for each in verified[:2]] == pytest.approx([62, 62], abs=2)

    highest_pu = watch(lab, lambda: plant.true.v_pu.max())
    serve(lab, 300)
    assert max(highest_pu[150:300]) < 1.05 < highest_pu[0]
    assert min(highest_pu[150:300]) > 1.04
    assert lab.is_released
    assert [table.settings for table in tables] == found
    assert not any(each.counts.writes for each in [*bench.inverters[-len(READ_ONLY) :], *bench.meters])


def start_with_q(lab, kind, count):
    plant = field_plant(count, level="lv", v_peak_pu=1.07, voltage_noise_pu=0.0001)
    by_name = {each.name: {"q_max_kvar": each.q_max_kvar} for each in plant.setup.inverters}
    return lab.start(plant, {"by_name": by_name, "control": {"sensitivity": None}}, inverter_kinds=kind)


@pytest.mark.parametrize("kind", ["huawei", "sungrow-sg"])
def test_q_is_commanded_only_with_the_signs_that_verify_measured(lab, kind):
    bench = start_with_q(lab, kind, 4)
    found = [dict(each.firmware.table.settings) for each in bench.inverters]
    q_kvar = watch(lab, lambda: [each.in_force.q_kvar for each in bench.inverters])
    serve(lab, 30)
    assert not np.any(q_kvar)

    verified = lab.json("verify", lab.site, "--yes")["inverters"]
    signs = [(each["q_setpoint_sign"], each["q_reading_sign"]) for each in verified]
    assert signs == [(-1, 1), (1, 1), (-1, -1), (1, -1)]

    # Another inverter now stands at the first address.
    record = lab.folder / "state/verify.json"
    record.write_text(record.read_text().replace(verified[0]["serial"], "ANOTHER"))
    q_kvar.clear()
    serve(lab, 60)
    assert q_kvar[55][0] is None
    assert max(q_kvar[55][1:]) < 0
    assert [each.firmware.table.settings for each in bench.inverters] == found


def test_verify_says_when_it_takes_measured_signs_away(lab):
    start_with_q(lab, "huawei", 1)
    lab.json("verify", lab.site, "--yes")
    lab.fault("pv01", "night")
    assert "pv01: Its Q is no longer commanded" in lab.run("verify", lab.site, "--yes").stdout
    assert not measured_q_signs(lab.folder / "state")


@pytest.mark.parametrize(("kind", "is_named"), [("huawei", True), ("growatt", False)])
def test_verify_names_the_key_that_a_test_of_q_needs(lab, kind, is_named):
    lab.start(field_plant(1, level="lv"), {"each_inverter": {"q_max_kvar": None}}, inverter_kinds=kind)
    output = lab.run("verify", lab.site, "--yes").stdout
    assert "Q is not commanded" in output
    assert ("q_max_kvar" in output) == is_named


@pytest.mark.parametrize(("kind", "wrong_map"), [("sungrow-sh", "sungrow-sg"), ("growatt", "growatt-min")])
def test_verify_tells_a_wrong_map_from_silence(lab, kind, wrong_map):
    site = {"each_inverter": {"register_map": wrong_map, "mode": None}}
    lab.start(field_plant(1, level="lv"), site, inverter_kinds=kind)
    result = lab.run("verify", lab.site, "--yes", "--json")
    ((reason,),) = (each["reasons"] for each in json.loads(result.stdout)["inverters"])
    assert f"does not match the map {wrong_map}" in reason
    assert reason.count("edge-ctrl scan") == 1


@pytest.mark.parametrize(("kind", "wrong_map"), [("solis", "solis-hybrid"), ("huawei", "sungrow-sg")])
def test_a_scan_through_a_wrong_map_suggests_leaving_it_out(lab, kind, wrong_map):
    bench = lab.start(field_plant(1, level="lv"), inverter_kinds=kind)
    result = lab.run("scan", bench.entry("pv01")["url"], "--register-map", wrong_map)
    assert result.exit_code == 1
    assert "Leave out --register-map" in result.stderr


def test_an_installers_q_mode_on_a_sungrow_is_left_alone(lab):
    table = start_with_q(lab, "sungrow-sg", 1).inverters[0].firmware.table
    lab.json("verify", lab.site, "--yes")
    table.settings[5035] = 164
    modes = watch(lab, lambda: (table.settings[5035], table.settings[5036]))
    serve(lab, 60)
    assert set(modes) == {(164, 0)}


def test_a_limit_that_replaces_ours_gets_back_the_timer_that_q_shares(lab):
    (inverter,) = start_with_q(lab, "huawei", 1).inverters
    table = inverter.firmware.table
    found = dict(table.settings)
    lab.json("verify", lab.site, "--yes")
    in_force = watch(lab, lambda: inverter.in_force)
    lab.loop.call_later(40, table.write, 40126, (1000).to_bytes(4), 16)
    serve(lab, 130)
    assert in_force[39].q_kvar < 0
    assert table.settings == found | {40126: 1000}


def test_a_huawei_whose_timer_does_not_end_q_never_gets_one_from_the_service(lab):
    (inverter,) = start_with_q(lab, "huawei", 1).inverters
    inverter.firmware.timer_covers_q = False
    assert lab.run("verify", lab.site, "--yes").exit_code == 1
    in_force = watch(lab, lambda: inverter.in_force)
    serve(lab, 30)
    assert {each.q_kvar for each in in_force} == {None}
    assert in_force[25].p_limit_kw < inverter.rated_kw


@pytest.mark.parametrize(
    ("kind", "bench_keys", "site_keys", "warning"),
    [
        ("huawei", {}, {"watchdog": {"revert_after_s": 20}}, "pv02 lasts 60 s, not 20 s"),
        ("growatt", {"units_per_link": 2}, {}, "may take 10.2 s, but readings are stale after 10 s"),
    ],
)
def test_check_warns_of_what_a_make_cannot_do(lab, kind, bench_keys, site_keys, warning):
    site = {"control": {"sensitivity": None}, **site_keys}
    lab.start(field_plant(2), site, inverter_kinds=kind, **bench_keys)
    assert warning in lab.run("check", lab.site).output


@pytest.mark.parametrize(("kind", "is_kept"), [("solaredge", True), ("sungrow-sg", False), ("solis", False)])
def test_check_counts_a_make_that_gets_no_fallback_at_full_power(lab, kind, is_kept):
    site = {"control": {"sensitivity": None}, "each_inverter": {"mode": None, "allow_no_revert": None}}
    lab.start(street_plant(limits={"export_max_kw": 10}), site, inverter_kinds=kind)
    assert ("does not keep export_max_kw" not in " ".join(lab.json("check", lab.site)["warnings"])) == is_kept


def test_setup_asks_at_a_terminal_which_of_two_maps_is_right(lab, monkeypatch):
    bench = lab.start(field_plant(1, level="lv"), inverter_kinds="growatt")
    for address in (11, 12, 14, 18, 22):
        bench["pv01"].firmware.table.show(INPUT, address, U16, 2280 if address > 12 else 0)
    lab.site.unlink()
    arguments = "setup", lab.site, bench.entry("pv01")["url"]
    assert "--register-map" in lab.run(*arguments).stderr
    assert not lab.site.exists()

    terminal = SimpleNamespace(isatty=lambda: True)
    monkeypatch.setattr("edge_ctrl.cli.scanning.sys", SimpleNamespace(stdin=terminal, stderr=terminal))
    assert "growatt-legacy: running, 228.0" in lab.run(*arguments, typed="growatt\n").stderr
    assert load_site(lab.site).inverters[0].register_map.stem == "growatt"
