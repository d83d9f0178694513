"""Phases' names, and a meter's flows on each, in the makers' own messages."""

import json
from dataclasses import replace

import pytest

from device_drivers.contract import Ratings, Reading
from device_drivers.mqtt.inbox import Inbox
from device_drivers.mqtt.native import encode_state
from edge_ctrl.config.connections.mqtt import MqttKeys
from edge_ctrl.config.connections.topic_map import PRESETS, TopicMap
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.problems import InputError

SHELLY = {"total_act_power": -2000} | {
    f"{phase}_{name}": value
    for name, values in {
        "voltage": (230, 231, 232),
        "current": (10, 1, 2),
        "act_power": (-2300, 200, 100),
    }.items()
    for phase, value in zip("abc", values, strict=True)
}
TASMOTA = {
    "Voltage": [230, 231, 232],
    "Current": [10, 1, 2],
    "Power": [-2300, 200, 100],
    "ReactivePower": [5, 6, 7],
}


def heard(file, topic, payload, *, is_meter=True):
    """What positive power means, and the reading."""
    layout = read_toml(file, TopicMap).layout_for(MqttKeys(topic="a", device_id=0), file, is_meter=is_meter)
    inbox = Inbox(layout)
    inbox.take(
        topic,
        payload if isinstance(payload, bytes) else json.dumps(payload).encode(),
        retained=False,
        now_s=0,
    )
    return layout.positive, inbox.reading()


@pytest.mark.parametrize(
    ("preset", "topic", "payload", "q_kvar"),
    [
        ("shelly", "a/status/em:0", SHELLY, ()),
        ("tasmota", "a/SENSOR", {"ENERGY": TASMOTA}, (0.005, 0.006, 0.007)),
    ],
)
def test_a_meter_keeps_its_own_sign_and_says_which_that_is(preset, topic, payload, q_kvar):
    positive, reading = heard(PRESETS / f"{preset}.toml", topic, payload)
    assert (positive, reading.phases, reading.phase_currents_a) == ("import", "abc", (10, 1, 2))
    assert (reading.p_kw, *reading.phase_p_kw) == pytest.approx((-2, -2.3, 0.2, 0.1))
    assert reading.phase_q_kvar == pytest.approx(q_kvar)
    assert heard(PRESETS / f"{preset}.toml", topic, payload, is_meter=False)[1].p_kw == pytest.approx(2)


@pytest.mark.parametrize("volts", [0, 3.2])
@pytest.mark.parametrize("preset", ["shelly", "tasmota", "native"])
def test_a_meter_with_a_blown_fuse_gives_no_flows_and_says_why(preset, volts):
    voltages, amps = [230, volts, 232], [10, 20, 2]
    topic, payload = {
        "shelly": ("a/status/em:0", SHELLY | {"b_voltage": volts, "b_current": 20, "b_act_power": 0}),
        "tasmota": ("a/SENSOR", {"ENERGY": {"Voltage": voltages, "Current": amps, "Power": [-2300, 0, 100]}}),
        "native": ("a/state", {"phases_v": voltages, "phases_current_a": amps, "phases_p_kw": [2.3, 0, 0.1]}),
    }[preset]
    _, reading = heard(PRESETS / f"{preset}.toml", topic, payload)
    assert (reading.phases, reading.p_kw, reading.phase_p_kw, reading.phase_currents_a) == (
        "ac",
        None,
        (),
        (),
    )
    assert [each[:44] for each in reading.warnings] == ["Phase b carries current but shows no voltage"]


def test_a_total_of_zero_that_the_phases_contradict_gives_way_to_their_sum():
    _, reading = heard(PRESETS / "shelly.toml", "a/status/em:0", SHELLY | {"total_act_power": 0})
    assert reading.p_kw == pytest.approx(-2)


def test_one_voltage_with_one_current_is_one_phase():
    payload = {"voltage": 230, "current": 5, "act_power": 1000}
    _, reading = heard(PRESETS / "shelly-em1.toml", "a/status/em1:0", payload)
    assert (reading.phases, reading.phase_currents_a, reading.phase_p_kw) == ("a", (5,), (1,))


@pytest.mark.parametrize("phases", ["abc", "ac", "b", "a"])
def test_the_native_form_carries_every_phase(phases):
    volts, amps, kw, kvar = (tuple(first + at for at in range(len(phases))) for first in (230, 5, -3, 1))
    sent = Reading(0, volts, 7, 8, phases=phases, phase_currents_a=amps, phase_p_kw=kw, phase_q_kvar=kvar)
    positive, reading = heard(PRESETS / "native.toml", "a/state", encode_state(sent, Ratings()))
    assert (positive, replace(reading, interval_s=None)) == ("export", sent)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('[read]\nphases_p_kw = [{ topic = "p" }]', "phases_p_kw has 1 entries, and phases_v has 0"),
        ('positive = "export"\n[read]\np_kw = { topic = "p", scale = -1 }', "says the opposite"),
    ],
)
def test_a_map_that_contradicts_itself_is_refused(tmp_path, lines, words):
    (tmp_path / "map.toml").write_text(f'version = 1\n{lines}\nv_v = {{ topic = "v" }}\n')
    with pytest.raises(InputError, match=words):
        read_toml(tmp_path / "map.toml", TopicMap)
