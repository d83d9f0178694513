"""Messages as real firmware sends them: odd keys, broken JSON, silent phases and a slow pace."""

import json

import pytest

from device_drivers.mqtt.inbox import Inbox
from device_drivers.mqtt.native import decode_order
from edge_ctrl.config.connections.mqtt import MqttKeys
from edge_ctrl.config.connections.topic_map import PRESETS, TopicMap
from edge_ctrl.config.toml.reader import read_toml

A_TOPIC_FOR_EACH_PHASE = (
    'phases_v = [{ topic = "L1", path = "value" }, { topic = "L2", path = "value" },'
    ' { topic = "L3", path = "value" }]'
)


def inbox_of(file, topic="a/b"):
    return Inbox(read_toml(file, TopicMap).layout_for(MqttKeys(topic=topic, device_id=0), file))


@pytest.fixture
def mapped(tmp_path):
    def mapped(read):
        (tmp_path / "map.toml").write_text(f"version = 1\n[read]\n{read}")
        return inbox_of(tmp_path / "map.toml")

    return mapped


def hear(inbox, now_s, messages):
    for topic, payload in messages.items():
        inbox.take(
            topic, payload if isinstance(payload, bytes) else payload.encode(), retained=False, now_s=now_s
        )
    return inbox.reading()


@pytest.mark.parametrize(
    ("path", "document"),
    [
        ("32.7.0", {"32.7.0": "231.5"}),
        ("32.7.0", {"32": {"7": [231.5]}}),
        ("32.7.0", {"32": None, "32.7": {"1": 5}, "32.7.0": 231.5}),
        ("sml.1-0:32.7.0*255.value", {"sml": {"1-0:32.7.0*255": {"value": 231.5}}}),
        ("meters.1.ac.v.l1", {"meters": [{}, {"ac.v": {"l1": 231.5}}]}),
        ("a.b", {"a.b": 1, "a": {"b": 231.5}}),
    ],
)
def test_a_key_may_hold_dots(mapped, path, document):
    inbox = mapped(f'v_v = {{ topic = "t", path = "{path}" }}')
    assert hear(inbox, 0, {"t": json.dumps(document)}).phase_voltages_v == (231.5,)


@pytest.mark.parametrize(
    "junk",
    [
        b"nan",
        b"-nan",
        b"NAN",
        b"inf",
        b"-inf",
        b"ovf",
        b"undefined",
        b"1.#QNAN",
        b"",
        b"[nan, 1]",
        b'"\xb0C"',
        b'"a\nb"',
    ],
)
def test_one_value_that_is_not_json_costs_no_other(junk):
    payload = b'{"Note":"a \\" nan, ","T":%b,"ENERGY":{"Power":1.4e1,"Voltage":231.5,"Factor":%b}}' % (
        junk,
        junk,
    )
    reading = hear(inbox_of(PRESETS / "tasmota.toml"), 0, {"a/b/SENSOR": payload})
    assert (reading.phase_voltages_v, reading.p_kw) == ((231.5,), pytest.approx(-0.014))


@pytest.mark.parametrize("voltage", ["nan", "inf", "231,5", "23l.5", "0231"])
def test_a_voltage_that_is_not_json_is_never_guessed(voltage):
    payload = f'{{"ENERGY":{{"Voltage":{voltage}}}}}'
    assert hear(inbox_of(PRESETS / "tasmota.toml"), 0, {"a/b/SENSOR": payload}).phase_voltages_v == ()


def test_a_command_is_not_mended_into_a_release():
    with pytest.raises(ValueError, match="not a JSON object"):
        decode_order(b'{"p_limit_kw": nan, "q_kvar": null}')


@pytest.mark.parametrize("last_words", ['{"value": null}', '{"value": 0}', "", '{"value": 250}'])
@pytest.mark.parametrize("live", ["L1", "L3"])
def test_a_silent_phase_is_dropped_and_the_live_one_is_used(mapped, live, last_words):
    inbox = mapped(A_TOPIC_FOR_EACH_PHASE)
    hear(inbox, 0, dict.fromkeys(("L1", "L2", "L3"), last_words))
    readings = [hear(inbox, second, {live: f'{{"value": {230 + second}}}'}) for second in range(1, 6)]
    assert [reading.sampled_at_s for reading in readings] == [1, 2, 3, 4, 5]
    assert readings[-1].phase_voltages_v == (235,)
    assert sorted(hear(inbox, 6, {"L2": '{"value": 240}'}).phase_voltages_v) == [235, 240]


def test_phases_that_come_one_after_another_are_all_kept_and_set_the_pace(mapped):
    inbox = mapped(A_TOPIC_FOR_EACH_PHASE)
    for turn in range(30):
        reading = hear(inbox, 20 * (turn // 3) + 0.01 * (turn % 3), {f"L{turn % 3 + 1}": '{"value": 230}'})
        assert len(reading.phase_voltages_v) == min(turn + 1, 3)
        assert turn < 6 or reading.interval_s == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize(
    ("preset", "gaps_s", "interval_s"),
    [
        ("native", [], None),
        ("native", [1, 1, 45, 1], 1),
        ("native", [30, 30], 30),
        ("native", [15, 30, 15, 30], 30),
        ("native", [30, 30, *[2] * 7], 2),
        ("native", [5, 10, 20, 40, 80, 160, 320], 20),
        ("tasmota", [], 10),
        ("tasmota", [300, 300, 300], 10),
    ],
)
def test_the_pace_is_learned_but_an_outage_is_not(preset, gaps_s, interval_s):
    inbox, now_s = inbox_of(PRESETS / f"{preset}.toml"), 0
    for gap_s in (0, *gaps_s):
        now_s += gap_s
        reading = hear(
            inbox, now_s, {"a/b/state": '{"v_v": 230}', "a/b/SENSOR": '{"ENERGY": {"Voltage": 230}}'}
        )
    assert reading.interval_s == interval_s


@pytest.mark.parametrize("name", ["dotted_keys_a", "silent_phase_a", "nan_beside_voltage_a"])
def test_the_reported_cases(shared_dir, tmp_path, name):
    case = json.loads((shared_dir / "cases" / f"{name}.json").read_text())
    file = PRESETS / f"{case['preset']}.toml" if "preset" in case else tmp_path / "map.toml"
    if "keys" in case:
        phases = ", ".join(f'{{ topic = "$topic", path = "{".".join(keys)}" }}' for keys in case["keys"])
        case |= {
            "topic_map": f"version = 1\n[read]\nphases_v = [{phases}]",
            "each": {case["topic"]: case["payload"]},
        }
    if "topic_map" in case:
        file.write_text(case["topic_map"])
    inbox = inbox_of(file, case["topic"])
    hear(inbox, 0, case.get("once", {}))
    for second in range(1, 30):
        reading = hear(
            inbox, second, {topic: text.replace("@V@", "241.2") for topic, text in case["each"].items()}
        )
        assert (reading.sampled_at_s, reading.phase_voltages_v[:1]) == (second, (241.2,))
