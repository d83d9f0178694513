"""The relay's file, and its side of the native form."""

import math

import pytest
from hypothesis import given

from device_drivers.contract import RELEASE, OperatingState, Ratings, Reading, Setpoint
from device_drivers.mqtt.inbox import Inbox
from device_drivers.mqtt.native import decode_order, encode_state
from edge_ctrl.config.relay import load_relay
from edge_ctrl.config.site import load_site
from edge_ctrl.problems import InputError
from tests.mqtt.garbage import payloads
from tests.mqtt.test_payloads import LAYOUTS

BROKER = '[mqtt]\nurl = "mqtt://127.0.0.1"\ntopic = "barn"\n'
INVERTER = '[[inverter]]\nname = "pv"\nurl = "tcp://127.0.0.1:502"\nv_nominal_v = 230\n'


@pytest.mark.parametrize(
    "reading",
    [
        Reading(5, (231.2,), 7.1, -0.4),
        Reading(5, (231.2, 229.0, 240.5), 7.1, -0.4, 9.0, frequency_hz=50.01, phases="abc"),
        Reading(5, (), state=OperatingState.ASLEEP),
        Reading(5, (), 0, 0, state=OperatingState.FAULT),
    ],
)
def test_a_state_arrives_as_it_was_read(reading):
    inbox, ratings = Inbox(LAYOUTS["native"]), Ratings(10, 11, 4.4, 0, 0.5)
    inbox.take("a/b/state", encode_state(reading, ratings), retained=False, now_s=5)
    assert (inbox.reading(), inbox.ratings) == (reading, ratings)


def test_a_sleeping_inverters_voltage_is_withheld():
    assert b"231" not in encode_state(Reading(5, (231, 231), state=OperatingState.ASLEEP), Ratings())


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        (b'{"p_limit_kw": 6.5, "q_kvar": -1.0, "valid_for_s": 60}', (Setpoint(6.5, -1), 60)),
        (b'{"p_limit_kw": 0, "valid_for_s": 0.5, "note": []}', (Setpoint(0), 0.5)),
        (b'{"p_limit_kw": null, "q_kvar": null}', (RELEASE, 0)),
    ],
)
def test_commands(payload, expected):
    assert decode_order(payload) == expected


@given(payloads)
def test_garbage_is_refused_or_is_a_finite_command_with_a_lease(payload):
    try:
        setpoint, valid_for_s = decode_order(payload)
    except ValueError:
        return
    assert all(math.isfinite(value or 0) for value in (setpoint.p_limit_kw, setpoint.q_kvar, valid_for_s))
    assert valid_for_s > 0 or setpoint == RELEASE


@pytest.mark.parametrize(("period_s", "revert_after_s"), [(0.1, 5), (1, 5), (10, 50)])
def test_a_relay_file_is_a_site_file_with_a_short_timer(tmp_path, period_s, revert_after_s):
    file = tmp_path / "relay.toml"
    file.write_text(f"{BROKER}{INVERTER}[control]\nperiod_s = {period_s}")
    assert load_relay(file).timeouts.revert_after_s == revert_after_s
    assert load_relay(file).inverters == load_site(file).inverters


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (INVERTER, "mqtt"),
        (BROKER, "no inverter or meter"),
        ('mode = "active"\n' + BROKER + INVERTER, "needs a state_dir"),
        (BROKER.replace("//", "//me:pw@") + INVERTER, "user name or a password"),
        (BROKER + INVERTER.replace('"pv"', '"pv/1"'), "cannot be part of a topic"),
        (BROKER + INVERTER.replace("tcp:", "mqtt:") + 'driver = "mqtt"\ntopic = "t"', "on a broker already"),
        (BROKER + INVERTER + "weight = 2", "weight has no effect"),
        (BROKER + INVERTER + "[control]\nv_max_pu = 1.1", "v_max_pu has no effect"),
        (BROKER + INVERTER + '[watchdog]\nfallback = "fixed"\nfallback_p_pct = 5', "fallback has no effect"),
        (BROKER + INVERTER + '[http]\nlisten = "off"', "http has no effect"),
        (BROKER + INVERTER + "[watchdog]\nrevert_after_s = 1", "before it is renewed"),
    ],
)
def test_bad_relay_files(tmp_path, text, expected):
    (tmp_path / "relay.toml").write_text(text)
    with pytest.raises(InputError, match=expected):
        load_relay(tmp_path / "relay.toml")
