"""`edge-ctrl setup`."""

import json

import pytest

from edge_ctrl.config.site import load_site
from tests.commission.lab import field_plant
from tests.support.programs import free_port, in_process

BY_HAND = """\
# Mill Lane, commissioned in spring
mode = "active"  # since May
state_dir = "state"

[[Inverter]]
name = "barn"
url = "{url}"
v_nominal_v = 230

# At the transformer
[[meter]]
name = "{meter}"
url = "tcp://192.0.2.30"
v_nominal_v = 230

# The page stays off
[http]
listen = "off\""""


def start(lab, plant=None, **bench_keys):
    bench = lab.start(plant or field_plant(3, meters=1, level="lv"), **bench_keys)
    lab.site.unlink()
    return [bench.entry(name)["url"] for name in bench.devices]


def test_it_writes_a_whole_shadow_site_and_a_repeat_changes_nothing(lab):
    urls = start(lab, inverter_kinds=["sunspec_1xx", "sunspec_7xx"])
    result = lab.json("setup", lab.site, *urls, urls[0])
    assert [each["kind"] for each in result["added"]] == ["inverter"] * 3 + ["meter"]
    assert result["created"]
    site, text = load_site(lab.site), lab.site.read_text()
    assert (site.mode, site.state_dir, site.control.sensitivity) == ("shadow", lab.folder / "state", None)
    assert [device.url for device in site.devices] == urls
    assert {device.v_nominal_v for device in site.devices} == {230}

    # A device that is listed is not asked again, since it may take only the service as its client.
    lab.bench.start_fault("pv01", "hang")
    again = lab.json("setup", lab.site, *urls)
    assert (again["added"], again["already_listed"]) == ([], [device.name for device in site.devices])
    assert (lab.site.read_text(), lab.writes) == (text, 0)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_it_adds_to_an_active_site_in_shadow_and_keeps_every_byte(lab, line_end):
    urls = start(lab)
    drafted_name = lab.json("setup", lab.folder / "other.toml", urls[1])["added"][0]["name"]
    assert load_site(lab.folder / "other.toml").state_dir == lab.folder / "other-state"
    before = BY_HAND.format(url=urls[0], meter=drafted_name.upper()).replace("\n", line_end).encode()
    lab.site.write_bytes(before)
    lab.site.chmod(0o640)
    for url in urls:
        assert lab.run("setup", lab.site, url).exit_code == 0
    site = load_site(lab.site)
    assert lab.site.read_bytes().startswith(before)
    assert lab.site.stat().st_mode & 0o777 == 0o640
    assert [site.is_active(inverter) for inverter in site.inverters] == [True, False, False]
    assert (site.inverters[1].name, len(site.meters)) == (f"{drafted_name}-2", 2)


def test_an_address_that_gives_nothing_costs_the_others_nothing(lab):
    urls, closed = start(lab), f"tcp://127.0.0.1:{free_port()}"
    result = lab.run("setup", lab.site, closed)
    assert (result.exit_code, lab.site.exists()) == (1, False)
    result = lab.run("setup", lab.site, urls[0], closed, urls[1], "--json")
    assert result.exit_code == 1
    assert closed.removeprefix("tcp://") in result.stderr
    assert len(json.loads(result.stdout)["failures"]) == 1
    assert [inverter.url for inverter in load_site(lab.site).inverters] == urls[:2]


def test_a_range_of_units_can_be_widened_and_repeated(lab):
    url = start(lab, field_plant(3, level="lv"), units_per_link=3)[0]
    assert len(lab.json("setup", lab.site, url)["added"]) == 1
    assert len(lab.json("setup", lab.site, url, "--unit", "1-5")["added"]) == 2
    assert lab.json("setup", lab.site, url, "--unit", "1-5")["added"] == []
    assert lab.run("setup", lab.site, url, "--unit", "5").exit_code == 1
    assert [inverter.unit for inverter in load_site(lab.site).inverters] == [1, 2, 3]


def test_a_device_with_no_voltage_needs_its_nominal_one_given(lab):
    url = start(lab, field_plant(1, level="lv"), inverter_kinds="sma_native")[0]
    lab.bench.start_fault("pv01", "night")
    arguments = ("setup", lab.site, url, "--register-map", "sma")
    result = lab.run(*arguments)
    assert (result.exit_code, lab.site.exists()) == (1, False)
    assert "--v-nominal" in result.stderr
    assert lab.run(*arguments, "--v-nominal", 240).exit_code == 0
    assert load_site(lab.site).inverters[0].v_nominal_v == 240


def test_a_meter_may_come_before_the_first_inverter(lab):
    urls = start(lab)
    lab.site.write_text("# Mill Lane\n")
    assert "add an inverter" in lab.run("setup", lab.site, urls[-1]).stdout
    assert "edge-ctrl verify" in lab.run("setup", lab.site, urls[0]).stdout
    assert len(load_site(lab.site).devices) == 2
    assert lab.site.read_text().startswith("# Mill Lane\n")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("mode = active\n", "no quotes"),
        ("[control]\nperiod = 1\n", "period_s"),
        ('inverter = [{name = "a", url = "tcp://192.0.2.1", v_nominal_v = 230}]\n', "inline"),
    ],
)
def test_a_file_that_cannot_be_added_to_is_left_alone(lab, text, said):
    urls = start(lab)
    lab.site.write_text(text)
    result = lab.run("setup", lab.site, urls[0])
    assert (result.exit_code, lab.site.read_text()) == (2, text)
    assert said in result.stderr


def test_bad_arguments_are_refused(lab):
    url = start(lab)[0]
    for arguments, said in (
        ([url, url], "Name the site file first"),
        ([lab.site, url, "mqtt://127.0.0.1"], "MQTT"),
        ([lab.site, url, "pv01"], "tcp://"),
        ([lab.folder, url], "folder"),
    ):
        result = lab.run("setup", *arguments)
        assert (result.exit_code, lab.site.exists()) == (2, False)
        assert said in result.stderr


def test_further_units_at_an_address_that_is_down_are_not_reported_as_absent(tmp_path):
    url, site = f"tcp://127.0.0.1:{free_port()}", tmp_path / "site.toml"
    site.write_text(f'[[inverter]]\nname = "a"\nurl = "{url}"\nunit = 1\nv_nominal_v = 230\n')
    assert in_process("setup", site, url, "--unit", "1-3").exit_code == 1
