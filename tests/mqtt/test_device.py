"""The driver, through a real broker."""

import asyncio
import math

import pytest

from device_drivers.contract import RELEASE, DeviceError, InForce, Lease, OperatingState, Ratings, Setpoint
from tests.support.mqtt_peer import peer_of

LEASE = Lease(60)
STATE = {"v_v": 231.2, "p_kw": 7.1, "q_kvar": -0.4}
OPENDTU = {"preset": "opendtu", "topic": "solar/1161", "rated_kw": 1.5}
AHOY = {"preset": "ahoydtu", "topic": "inverter/roof", "device_id": 2, "rated_kw": 0.6}


async def tell(peer, device, messages, retain=False):
    for topic, payload in messages.items():
        await peer.publish(topic, payload, retain=retain)
    await device._link.confirm()
    return await device.read()


async def test_native_device_needs_only_the_three_fields(broker, peer, build):
    device = build(broker, q_max_kvar=4.4)
    description = await device.connect()
    assert description.p_control.has_revert_timer
    assert description.q_control.has_revert_timer
    assert description.warnings == ("No sample has arrived on site/pv/state yet.",)

    reading = await tell(peer, device, {"site/pv/state": STATE})
    assert (reading.phase_voltages_v, reading.p_kw, reading.q_kvar) == ((231.2,), 7.1, -0.4)
    assert (reading.p_available_kw, reading.state) == (None, OperatingState.RUNNING)
    assert await device.read() == reading

    first = Setpoint(6.5, -1.0)
    await device.command(first, LEASE, RELEASE)
    await device.command(Setpoint(None, -1.0), LEASE, first)
    await device.command(RELEASE, LEASE, Setpoint(None, -1.0))
    await device.command(RELEASE, LEASE, RELEASE)
    await peer.catch_up()
    assert peer.documents("site/pv/set") == [
        {"p_limit_kw": 6.5, "q_kvar": -1.0, "valid_for_s": 60},
        {"p_limit_kw": None, "q_kvar": -1.0, "valid_for_s": 60},
        {"p_limit_kw": None, "q_kvar": None, "valid_for_s": 60},
    ]


async def test_a_retained_state_is_no_sample_but_a_live_one_with_the_flag_is(broker, peer, build):
    await peer.publish("site/pv/state", STATE, retain=True)
    device = build(broker)
    await device.connect()
    reading = await tell(peer, device, {})
    assert (reading.sampled_at_s, reading.phase_voltages_v) == (-math.inf, ())

    live = await tell(peer, device, {"site/pv/state": STATE}, retain=True)
    assert live.phase_voltages_v == (231.2,)
    await device.connect()
    assert (await tell(peer, device, {})).sampled_at_s == live.sampled_at_s


async def test_the_broker_keeps_no_command_for_a_device_that_is_away(broker, build):
    lasting = {"identifier": "inverter", "clean_session": False}
    async with peer_of(broker, **lasting):
        pass
    device = build(broker)
    await device.connect()
    await device.command(Setpoint(3.0), LEASE, RELEASE)
    async with peer_of(broker, **lasting) as peer:
        await peer.catch_up()
        assert peer.payloads("site/pv/set") == []


async def test_nothing_is_replayed_after_the_broker_returns(broker, build):
    device = build(broker)
    await device.connect()
    broker.kill()
    for _ in range(2):
        with pytest.raises(DeviceError, match=f"broker 127.0.0.1:{broker.port}"):
            await device.command(Setpoint(3.0), LEASE, RELEASE)
    with pytest.raises(DeviceError):
        await device.read()
    with pytest.raises(DeviceError, match="refused"):
        await device.connect()

    broker.start()
    async with peer_of(broker) as peer:
        await device.connect()
        assert (await tell(peer, device, {"site/pv/state": STATE})).p_kw == 7.1
        await peer.catch_up()
        assert peer.payloads("site/pv/set") == []


async def test_many_devices_share_one_connection(broker, peer, build):
    devices = [build(broker, topic=f"site/pv{n}") for n in range(250)]
    await asyncio.gather(*(device.connect() for device in devices))
    await asyncio.gather(
        *(device.command(Setpoint(n / 100), LEASE, RELEASE) for n, device in enumerate(devices))
    )
    await peer.catch_up()
    assert [peer.documents(f"site/pv{n}/set")[0]["p_limit_kw"] for n in range(250)] == [
        n / 100 for n in range(250)
    ]
    assert broker.connections() == 2

    await devices[0].close()
    assert (await tell(peer, devices[249], {"site/pv249/state": STATE})).p_kw == 7.1


@pytest.mark.parametrize(
    "setpoint",
    [Setpoint(10.01), Setpoint(-0.1), Setpoint(math.nan), Setpoint(5, 4.5), Setpoint(5, -math.inf)],
)
async def test_a_command_beyond_the_ratings_is_never_sent(broker, peer, build, setpoint):
    device = build(broker, q_max_kvar=4.4)
    await device.connect()
    with pytest.raises(ValueError, match="outside"):
        await device.command(setpoint, LEASE, RELEASE)
    await peer.catch_up()
    assert peer.payloads("site/pv/set") == []


async def test_announced_ratings_complete_and_narrow_the_given_ones(broker, peer, build):
    device = build(broker, rated_kw=None, q_max_kvar=4.4)
    assert (await device.connect()).p_control is None
    announced = {"rated_kw": 8, "q_inject_kvar": 3, "q_absorb_kvar": 50}
    with pytest.raises(DeviceError, match="new ratings"):
        await tell(peer, device, {"site/pv/state": STATE | announced})
    description = await device.connect()
    assert description.ratings == Ratings(8, None, 3, 4.4)
    assert description.p_control is not None
    assert "q_inject_kvar = 3" in description.warnings[0]


@pytest.mark.parametrize(
    ("given", "derated_from_kw"),
    [({"rated_kw": 7.9}, None), ({"rated_kw": 7.7}, 8), ({"rated_kw": 1}, 8), ({"rated_kva": 6}, 8)],
)
async def test_a_smaller_given_power_is_a_cap(broker, peer, build, given, derated_from_kw):
    device = build(broker, **{"rated_kw": None} | given)
    await device.connect()
    with pytest.raises(DeviceError, match="new ratings"):
        await tell(peer, device, {"site/pv/state": STATE | {"rated_kw": 8}})
    assert (await device.connect()).derated_from_kw == derated_from_kw


async def test_opendtu(broker, peer, build):
    stored = {"0/voltage": "250", "status/last_update": "1000", "status/limit_relative": "40.00"}
    for topic, payload in stored.items():
        await peer.publish(f"solar/1161/{topic}", payload, retain=True)
    device = build(broker, **OPENDTU)
    description = await device.connect()
    assert not description.p_control.has_revert_timer
    assert (description.q_control, description.ratings.p_floor_kw) == (None, 0.03)
    assert (await tell(peer, device, {})).phase_voltages_v == ()
    assert await device.read_in_force() == InForce(p_limit_kw=pytest.approx(0.6))

    values = {"solar/1161/0/voltage": "233.4", "solar/1161/0/power": "812.5"}
    fresh = await tell(peer, device, {"solar/1161/status/last_update": "1005"} | values)
    assert (fresh.phase_voltages_v, fresh.p_kw) == ((233.4,), 0.8125)
    for stamp in ("1005", "1004", "1005"):
        frozen = await tell(peer, device, {"solar/1161/status/last_update": stamp} | values)
        assert frozen.sampled_at_s == fresh.sampled_at_s
    assert (await tell(peer, device, {"solar/1161/status/reachable": "0"})).state is OperatingState.ASLEEP

    await device.command(Setpoint(0.7006), LEASE, RELEASE)
    assert await device.read_in_force() == InForce()
    await device.command(RELEASE, LEASE, Setpoint(0.7006))
    await peer.catch_up()
    commands = [(m.topic.value, m.payload) for m in peer.heard if "/cmd/" in m.topic.value]
    assert commands == [
        ("solar/1161/cmd/limit_nonpersistent_absolute", b"700"),
        ("solar/1161/cmd/limit_nonpersistent_relative", b"100"),
    ]

    with pytest.raises(DeviceError, match="offline"):
        await tell(peer, device, {"solar/dtu/status": "offline"}, retain=True)
    with pytest.raises(DeviceError, match="offline"):
        await device.command(RELEASE, LEASE, Setpoint(0.5))


async def test_ahoydtu(broker, peer, build):
    await peer.publish("inverter/roof/last_success", "1000", retain=True)
    device = build(broker, **AHOY)
    await device.connect()
    messages = {"available": "2", "last_success": "1015", "ch0/U_AC": "233.300", "ch0/P_AC": "71.000"}
    reading = await tell(peer, device, {f"inverter/roof/{topic}": text for topic, text in messages.items()})
    assert (reading.phase_voltages_v, reading.p_kw) == ((233.3,), pytest.approx(0.071))

    await device.command(Setpoint(0.0), LEASE, RELEASE)
    await device.command(RELEASE, LEASE, Setpoint(0.0))
    with pytest.raises(ValueError, match="q_kvar"):
        await device.command(Setpoint(None, 0.0), LEASE, RELEASE)
    await peer.catch_up()
    assert peer.payloads("inverter/ctrl/limit/2") == ["30W", "100"]


async def test_a_three_phase_hmt_behind_ahoydtu_gives_its_phases(broker, peer, build):
    await peer.publish("inverter/roof/last_success", "1000", retain=True)
    device = build(broker, **AHOY)
    await device.connect()
    messages = {"last_success": "1015", "ch0/U_AC_1N": "231", "ch0/U_AC_2N": "232", "ch0/U_AC_3N": "233"}
    reading = await tell(peer, device, {f"inverter/roof/{topic}": text for topic, text in messages.items()})
    assert (reading.phase_voltages_v, reading.interval_s) == ((231, 232, 233), 15)


async def test_ahoydtus_limit_is_unknown_until_it_is_published(broker, peer, build):
    device = build(broker, **AHOY)
    await device.connect()
    await tell(peer, device, {"inverter/roof/ch0/active_PowerLimit": "65535"})
    assert await device.read_in_force() == InForce(p_limit_is_unknown=True)
    await tell(peer, device, {"inverter/roof/ch0/active_PowerLimit": "70"})
    await device.connect()
    assert await device.read_in_force() == InForce(p_limit_kw=pytest.approx(0.42))


async def test_opendtus_limit_is_unknown_until_it_has_read_one(broker, peer, build):
    device = build(broker, **OPENDTU)
    await device.connect()
    await tell(peer, device, {"solar/1161/status/limit_relative": "0.00"})
    assert await device.read_in_force() == InForce(p_limit_is_unknown=True)
    await tell(peer, device, {"solar/1161/status/limit_relative": "100.00"})
    assert await device.read_in_force() == InForce()


async def test_only_a_report_after_the_release_confirms_it(broker, peer, build):
    unlimited = {"inverter/roof/ch0/active_PowerLimit": "100"}
    device = build(broker, **AHOY)
    await device.connect()
    await tell(peer, device, unlimited)
    await device.command(Setpoint(0.3), LEASE, RELEASE)
    await device.command(RELEASE, LEASE, Setpoint(0.3))
    assert await device.read_in_force() == InForce(release_is_pending=True)
    await tell(peer, device, unlimited)
    assert await device.read_in_force() == InForce()


@pytest.mark.parametrize(
    ("keys", "messages", "voltages", "p_kw"),
    [
        (
            {"preset": "shelly", "topic": "pro3em"},
            {
                "pro3em/status/em:0": {
                    "a_voltage": 236.0,
                    "b_voltage": 0,
                    "c_voltage": 237.8,
                    "total_act_power": 500,
                }
            },
            (236.0, 237.8),
            -0.5,
        ),
        (
            {"preset": "shelly-em1", "topic": "proem", "device_id": 1},
            {"proem/status/em1:1": {"voltage": 229.1, "act_power": -250}},
            (229.1,),
            0.25,
        ),
        (
            {"preset": "shelly-gen1", "topic": "shellies/em", "device_id": 0},
            {"shellies/em/emeter/0/power": "125", "shellies/em/emeter/0/voltage": "231.07"},
            (231.07,),
            -0.125,
        ),
        (
            {"preset": "tasmota", "topic": "tele/plug"},
            {"tele/plug/SENSOR": {"Time": "2024-05-01T12:00:00", "ENERGY": {"Voltage": 228, "Power": 1000}}},
            (228,),
            -1,
        ),
        (
            {"preset": "tasmota", "topic": "tele/plug"},
            {"tele/plug/SENSOR": {"ENERGY": {"Voltage": [228, 229, 230], "Power": [1, 2, 3]}}},
            (228, 229, 230),
            -0.006,
        ),
    ],
)
async def test_meter_presets(broker, peer, build, keys, messages, voltages, p_kw):
    device = build(broker, meter=True, **keys)
    description = await device.connect()
    assert (description.p_control, description.q_control) == (None, None)
    reading = await tell(peer, device, messages)
    assert (reading.phase_voltages_v, reading.p_kw) == (voltages, p_kw)


async def test_a_topic_map_of_ones_own(broker, peer, build, tmp_path):
    (tmp_path / "gateway.toml").write_text("""
        version = 1
        [read]
        v_v = { topic = "N/$topic/$device_id/Voltage", path = "value", scale = 0.1 }
        [[command]]
        topic = "W/$topic/$device_id/Limit"
        payload = '{"value": $p_limit_pct, "timeout": $valid_for_s}'
        [[command]]
        topic = "W/$topic/$device_id/Var"
        payload = "$q_var"
        release_payload = "off"
        [keepalive]
        topic = "R/$topic/keepalive"
    """)
    device = build(broker, topic="c0", device_id=20, topic_map=tmp_path / "gateway.toml", q_max_kvar=2)
    description = await device.connect()
    assert (description.p_control.has_revert_timer, description.q_control.has_revert_timer) == (True, False)
    assert (await tell(peer, device, {"N/c0/20/Voltage": {"value": 2300}})).phase_voltages_v == (230,)
    assert (await tell(peer, device, {"N/c0/20/Voltage": ""})).phase_voltages_v == ()

    await device.command(Setpoint(6.789), LEASE, RELEASE)
    await device.command(Setpoint(None, -1.5), LEASE, Setpoint(6.789))
    await device.command(RELEASE, LEASE, Setpoint(None, -1.5))
    await peer.catch_up()
    assert peer.documents("W/c0/20/Limit") == [{"value": 67.8, "timeout": 60}, {"value": None, "timeout": 60}]
    assert peer.payloads("W/c0/20/Var") == ["-1500", "off"]
    assert peer.payloads("R/c0/keepalive") == [""]
