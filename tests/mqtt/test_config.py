"""The MQTT keys of a site file, and the files that they name."""

import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.devices.mqtt_factory import MqttFactory

USUAL = {
    "name": '"pv"',
    "driver": '"mqtt"',
    "url": '"mqtt://127.0.0.1"',
    "topic": '"a/b"',
    "v_nominal_v": "230",
}
TLS = {"url": '"mqtts://127.0.0.1"'}


def table(**keys):
    return "[[inverter]]\n" + "".join(f"{key} = {value}\n" for key, value in (USUAL | keys).items() if value)


def problems_of(folder, text):
    (folder / "site.toml").write_text(text)
    with pytest.raises(InputError) as refusal:
        MqttFactory().build(load_site(folder / "site.toml").inverters[0])
    return str(refusal.value)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"topic": None}, "needs a topic"),
        ({"topic": '"site/#"'}, "wildcards"),
        ({"topic": '"site/"'}, "slash"),
        ({"topic": r'"a\u0001b"'}, "printable"),
        ({"unit": "3"}, "unit is for Modbus devices"),
        ({"driver": None}, 'Set driver = "mqtt"'),
        ({"driver": None, "url": '"tcp://127.0.0.1:502"'}, "topic is for MQTT devices"),
        ({"url": '"tcp://127.0.0.1:502"'}, "not a broker's address"),
        ({"url": '"mqtt://127.0.0.1:99999"'}, "malformed"),
        ({"url": '"mqtt://a..b"'}, "malformed"),
        ({"url": '"mqtt://127.0.0.1/site"'}, "more than a host"),
        ({"ca_file": '"ca.crt"'}, "no effect without TLS"),
        ({"password_file": '"p"'}, "needs a username"),
        ({"username": '"u"', "password_file": '"p"', "password_credential": '"p"'}, "both given"),
        ({"username": '"u"', "password_credential": '"../p"'}, "not a path"),
        ({"username": '"u"', "password_file": '"missing"'}, "no such file"),
        ({"username": '"u"', "password_file": '"site.toml"'}, "on one line"),
        (TLS | {"key_file": '"k"'}, "needs a cert_file"),
        (TLS | {"ca_file": '"site.toml"'}, "holds no certificate"),
        (TLS | {"cert_file": '"site.toml"'}, "matching key"),
        ({"preset": '"open-dtu"'}, '"opendtu"'),
        ({"preset": '"opendtu"'}, "needs rated_kw"),
        ({"preset": '"opendtu"', "topic": '"1161"'}, "solar/SERIAL"),
        ({"preset": '"ahoydtu"'}, "needs a device_id"),
        ({"preset": '"tasmota"'}, "is for a meter"),
        ({"device_id": "1"}, "no effect"),
        ({"wait_for_limit": "true"}, "does not say where the limit is published"),
        ({"preset": '"native"', "topic_map": '"m.toml"'}, "both given"),
    ],
)
def test_bad_keys(tmp_path, keys, expected):
    assert expected in problems_of(tmp_path, table(**keys))


@pytest.mark.parametrize(
    "keys",
    [
        {"url": '"mqtt://me:hunter2@127.0.0.1"'},
        {"url": '"mqtt://me:hunter2/x@127.0.0.1"'},
        {"url": '"mqtt://me:hunter2@127.0.0.1"', "driver": None},
        {"url": '"mqtt://127.0.0.1?password=hunter2"'},
        {"url": "mqtt://me:hunter2@127.0.0.1"},
        {"password": '"hunter2"'},
        {"password": "hunter2"},
    ],
)
def test_a_password_in_the_file_is_refused_and_not_repeated(tmp_path, keys):
    assert "hunter2" not in problems_of(tmp_path, table(**keys) + table(**keys, name='"twin"'))


def test_one_device_twice_however_its_url_is_spelled(tmp_path):
    twin = table(name='"twin"', url='"mqtt://127.0.0.1:1883/"')
    assert "are the same device" in problems_of(tmp_path, table() + twin)


READ = 'version = 1\n[read]\nv_v = { topic = "$topic/v" }\n'


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("version = 1\n[read]", "neither v_v nor phases_v"),
        (READ.replace("= 1", "= 2"), "version"),
        (READ.replace("$topic", "$topik"), 'Did you mean "topic"'),
        (READ.replace("$topic", "$device_id"), "Add its device_id"),
        (READ + '[[command]]\ntopic = "t"\npayload = "$p_limit_w"', "release_payload is missing"),
        (READ + '[[command]]\ntopic = "t"\npayload = "{}"', "names no setpoint"),
        (READ + '[[command]]\ntopic = "t"\npayload = "5 $"', "names no variable"),
        (READ + '[[command]]\ntopic = "t"\npayload = "$p_limit_w $q_var"\nrelease_payload = "0"', "alone"),
    ],
)
def test_bad_topic_maps(tmp_path, text, expected):
    (tmp_path / "map.toml").write_text(text)
    problems = problems_of(tmp_path, table(topic_map='"map.toml"'))
    assert "map.toml" in problems
    assert expected in problems
