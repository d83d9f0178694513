"""The parsers and templates, without a broker."""

import json
import math
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_drivers.contract import RELEASE, Lease, Ratings, Setpoint
from device_drivers.mqtt.commands import messages_for
from device_drivers.mqtt.inbox import Inbox
from edge_ctrl.config.connections.mqtt import MqttKeys
from edge_ctrl.config.connections.topic_map import PRESETS, TopicMap
from edge_ctrl.config.toml.reader import read_toml
from tests.mqtt.garbage import payloads

LAYOUTS = {
    file.stem: read_toml(file, TopicMap).layout_for(MqttKeys(topic="a/b", device_id=0), file)
    for file in sorted(PRESETS.glob("*.toml"))
}


def after(preset, *messages):
    """The reading after one live message a second."""
    inbox = Inbox(LAYOUTS[preset])
    for second, (topic, payload) in enumerate(messages):
        inbox.take(f"a/b/{topic}", payload, retained=False, now_s=second)
    return inbox.reading()


def test_every_preset_can_be_named():
    assert set(LAYOUTS) == set(MqttKeys.model_fields["preset"].annotation.__args__)


@settings(max_examples=100)
@given(st.sampled_from(list(LAYOUTS)), st.lists(payloads, max_size=4), st.booleans())
def test_garbage_gives_finite_values_or_none(preset, garbage, retained):
    inbox = Inbox(LAYOUTS[preset])
    for second, payload in enumerate(garbage):
        for topic in sorted(inbox.topics()):
            inbox.take(topic, payload, retained=retained, now_s=second)
        reading = inbox.reading()
        assert all(0 < v < math.inf for v in reading.phase_voltages_v)
        values = (
            reading.p_kw,
            reading.q_kvar,
            reading.p_available_kw,
            reading.frequency_hz,
            inbox.limit.limit_pct,
        )
        assert all(value is None or math.isfinite(value) for value in values)
        assert inbox.ratings.rated_kw is None or 0 < inbox.ratings.rated_kw <= 1e6
        assert not retained or reading.sampled_at_s == -math.inf


@pytest.mark.parametrize(
    "payload", [b"231", b"{", b"\xff", b"{}", b"[1]", b'{"p_kw": 1}', pytest.param(b"[" * 50000, id="deep")]
)
def test_a_message_without_a_voltage_does_not_renew_the_last_one(payload):
    reading = after("native", ("state", b'{"v_v": 230, "p_kw": 5}'), ("state", payload))
    assert (reading.sampled_at_s, reading.phase_voltages_v, reading.p_kw) == (0, (230,), 5)


@pytest.mark.parametrize("voltage", ["null", "0", "-230", "NaN", "1e999", "true", '"n/a"', "9" * 400])
def test_a_voltage_that_is_none_replaces_the_last_one(voltage):
    reading = after("native", ("state", b'{"v_v": 230}'), ("state", f'{{"v_v": {voltage}}}'.encode()))
    assert (reading.sampled_at_s, reading.phase_voltages_v) == (1, ())


def test_a_field_that_a_later_message_omits_is_gone():
    first, second = b'{"v_v": 230, "p_available_kw": 5, "state": "asleep"}', b'{"v_v": 230}'
    assert after("native", ("state", first), ("state", second)) == after("native", *[("state", second)] * 2)


def test_a_value_whose_topic_falls_silent_is_dropped():
    power, voltage = ("emeter/0/power", b"-1000"), ("emeter/0/voltage", b"230")
    assert after("shelly-gen1", power, *[voltage] * 3).p_kw == 1
    assert after("shelly-gen1", power, *[voltage] * 4).p_kw is None


@pytest.mark.parametrize(
    ("messages", "sampled_at_s"),
    [
        (["100", "V", "V"], -math.inf),
        (["100", "105", "V"], 1),
        (["100", "V", "105"], 2),
        (["100", "105", "V", "110", "115", "120"], 3),
        (["100", "105", "V", "0", "V"], 1),
        (["100", "105", "V", "7", "V"], 3),
    ],
)
def test_a_dtu_sample_needs_both_a_new_stamp_and_a_voltage(messages, sampled_at_s):
    sent = [("0/voltage", b"230") if m == "V" else ("status/last_update", m.encode()) for m in messages]
    assert after("opendtu", *sent).sampled_at_s == sampled_at_s


def test_a_flood_takes_no_memory():
    inbox = Inbox(LAYOUTS["native"])
    tracemalloc.start()
    try:
        for n in range(1000):
            inbox.take("a/b/state", f'{{"v_v": {n}, "key{n}": 1}}'.encode(), retained=False, now_s=n)
        assert tracemalloc.get_traced_memory()[0] < 30_000
    finally:
        tracemalloc.stop()


@given(st.floats(0.001, 1e6), st.floats(0, 1), st.floats(-1, 1))
def test_a_native_command_is_json_within_a_watt_and_never_beyond(rating, p_share, q_share):
    setpoint = Setpoint(rating * p_share, rating * q_share)
    ratings = Ratings(rating, None, rating, rating)
    [message] = messages_for(LAYOUTS["native"], ratings, setpoint, Lease(2.5), RELEASE)
    sent = json.loads(message.payload)
    assert sent["valid_for_s"] == 2.5
    assert -1e-9 <= setpoint.p_limit_kw - sent["p_limit_kw"] <= 0.001
    assert -1e-9 <= abs(setpoint.q_kvar) - abs(sent["q_kvar"]) <= 0.001
    assert setpoint.q_kvar * sent["q_kvar"] >= 0
