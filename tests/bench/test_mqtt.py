"""MQTT devices: their dialects with no connection, and then through a real broker."""

import asyncio
import json

import aiomqtt
import pytest

from edge_ctrl.lab.bench.config import BenchConfig
from edge_ctrl.lab.bench.mqtt import MqttSide
from edge_ctrl.lab.bench.plan import BenchPlan
from edge_ctrl.problems import RunError
from simulators.devices.faults import Fault
from simulators.devices.inverter import Obeyed, SimulatedInverter
from simulators.mqtt.dialect import Publication
from tests.bench.wire import small_bench, small_plant
from tests.support.broker import Broker
from tests.support.mqtt_peer import peer_of
from tests.support.virtual_time import in_virtual_time
from tests.support.waiting import until

SET = "bench/pv1/set"
OPENDTU = "bench/pv1/116100000001"
COMMAND = '{"p_limit_kw": 6.5, "q_kvar": -1, "valid_for_s": 5}'


def unconnected(kind):
    plant, config = small_plant(), BenchConfig(inverter_kinds=kind)
    inverter, side = SimulatedInverter(plant, 0), MqttSide(config, reports_available_power=True)
    side.add([BenchPlan(plant.setup, config, (), "").placements["pv1"]], {"pv1": inverter})
    return inverter, side.stations["pv1"]


def report(station):
    station.report()
    messages = [station.outbox.get_nowait() for _ in range(station.outbox.qsize())]
    return {message.topic: message.payload for message in messages}


@in_virtual_time
async def test_native_commands_are_leases():
    inverter, station = unconnected("mqtt")
    state = json.loads(report(station)["bench/pv1/state"])
    assert state == {"v_v": pytest.approx(244, abs=1), "p_kw": 10, "q_kvar": 0, "p_available_kw": 10}
    station.receive(Publication(SET, COMMAND))
    await asyncio.sleep(4)
    station.receive(Publication(SET, '{"q_kvar": 2, "valid_for_s": 5}'))
    assert inverter.in_force == Obeyed(6.5, 2.0)
    await asyncio.sleep(2)
    assert inverter.in_force == Obeyed(None, 2.0)
    station.receive(Publication(SET, '{"q_kvar": null}'))
    assert inverter.in_force == Obeyed()


@pytest.mark.parametrize(
    "command",
    [
        Publication(SET, COMMAND, retain=True),
        *(Publication(SET, payload) for payload in ("", "[]", "[" * 5000, '{"p_limit_kw": 1}')),
        *(Publication(SET, COMMAND.replace("6.5", bad)) for bad in ("NaN", "-1", '"1"', "true", "9" * 400)),
    ],
    ids=range(10),
)
@in_virtual_time
async def test_native_refuses_what_is_no_command(command):
    inverter, station = unconnected("mqtt")
    station.receive(command)
    assert (inverter.in_force, inverter.counts.refused_writes) == (Obeyed(), 1)


@in_virtual_time
async def test_opendtu_freezes_at_night_and_falls_back_to_its_stored_limit():
    inverter, station = unconnected("opendtu")
    station.receive(Publication(f"{OPENDTU}/cmd/limit_persistent_relative", "80"))
    station.receive(Publication(f"{OPENDTU}/cmd/limit_nonpersistent_absolute", "2500"))
    station.receive(Publication(f"{OPENDTU}/cmd/limit_nonpersistent_relative", "10", retain=True))
    first = report(station)
    await asyncio.sleep(600)
    day = report(station)
    assert int(day[f"{OPENDTU}/status/last_update"]) - int(first[f"{OPENDTU}/status/last_update"]) == 600
    assert (inverter.in_force, day[f"{OPENDTU}/status/limit_relative"]) == (Obeyed(2.5), "25.00")
    inverter.start_fault(Fault.of("night"))
    await asyncio.sleep(10)
    status = {topic: payload for topic, payload in day.items() if "/status/" in topic}
    assert report(station) == {
        **status,
        f"{OPENDTU}/status/reachable": "0",
        f"{OPENDTU}/status/producing": "0",
    }
    inverter.start_fault(Fault.of("reboot"))
    assert (inverter.in_force, inverter.counts.flash_writes) == (Obeyed(8.0), 1)


@pytest.mark.parametrize(("payload", "limit_kw"), [("70", 7.0), ("600W", 0.6), ("null", 0.2), ("100", None)])
@in_virtual_time
async def test_ahoydtu_obeys_anything(payload, limit_kw):
    inverter, station = unconnected("ahoydtu")
    station.receive(Publication("bench/pv1/ctrl/limit/0", payload, retain=True))
    assert inverter.in_force == Obeyed(limit_kw)
    assert "bench/pv1/inverter/ack_pwr_limit" in report(station)


@in_virtual_time
async def test_ahoydtu_publishes_its_limit_only_when_it_has_read_it_anew():
    inverter, station = unconnected("ahoydtu")

    def limits():
        return [report(station).get("bench/pv1/inverter/ch0/active_PowerLimit") for _ in range(2)]

    assert limits() == ["100.0", None]
    station.receive(Publication("bench/pv1/ctrl/limit/0", "70"))
    assert limits() == ["70.0", None]
    inverter.start_fault(night := Fault.of("night"))
    assert limits() == [None, None]
    inverter.end_fault(night)
    assert limits() == ["70.0", None]


@pytest.mark.parametrize(
    ("fault", "arrives"),
    [(Fault.of("hang"), False), (Fault.of("loss", probability=1), False), (Fault.of("delay"), True)],
)
@in_virtual_time
async def test_faults_act_in_both_directions(fault, arrives):
    inverter, station = unconnected("mqtt")
    inverter.start_fault(fault)
    station.receive(Publication(SET, COMMAND))
    assert (report(station), inverter.in_force) == ({}, Obeyed())
    await asyncio.sleep(1)
    assert (not station.outbox.empty(), inverter.in_force != Obeyed()) == (arrives, arrives)


@pytest.mark.parametrize(
    ("kind", "topic", "voltage", "presence", "gone"),
    [
        ("shelly", "bench/meter/status/em:0", lambda each: each["c_voltage"], "bench/meter/online", "false"),
        (
            "tasmota",
            "tele/bench/meter/SENSOR",
            lambda each: each["ENERGY"]["Voltage"],
            "tele/bench/meter/LWT",
            "Offline",
        ),
    ],
)
async def test_a_meter_reports_and_leaves_its_will(broker, peer, kind, topic, voltage, presence, gone):
    async with small_bench(meter_kinds=kind, broker=broker.url) as bench:
        state = (await until(lambda: peer.documents(topic), "a sample"))[-1]
        assert voltage(state) == pytest.approx(230 * bench.plant.true.v_pu[1], abs=0.051)
        bench.start_fault("meter", "disconnect")
        await until(lambda: peer.payloads(presence)[-1] == gone, "the will")
        bench.end_fault("meter")
        await until(lambda: peer.payloads(presence)[-1] != gone, "the return")


async def test_tls_with_a_password_across_a_restart_of_the_broker(tmp_path):
    (tmp_path / "password").write_text("secret\n")
    with Broker(tmp_path, tls=True, users={"lab": "secret"}) as broker:
        ca_file = broker.certificates.ca_file
        login = {"username": "lab", "password": "secret", "tls_params": aiomqtt.TLSParameters(str(ca_file))}
        keys = {
            "broker": broker.url,
            "username": "lab",
            "password_file": tmp_path / "password",
            "ca_file": ca_file,
        }
        async with small_bench("mqtt", **keys) as bench:
            assert "secret" not in bench.site_text()
            broker.restart()
            async with peer_of(broker, **login) as peer:
                await until(lambda: peer.payloads("bench/pv1/state"), "the inverter to reconnect")
                await peer.publish(SET, COMMAND.replace("5}", "500}"))
                await until(lambda: bench["pv1"].in_force == Obeyed(6.5, -1.0), "the command")
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_a_refused_login_stops_the_bench_and_leaves_nothing_open(tmp_path):
    with Broker(tmp_path, users={"lab": "secret"}) as broker, pytest.raises(RunError, match="Not authorized"):
        await small_bench("mqtt", broker=broker.url).__aenter__()
    assert asyncio.all_tasks() == {asyncio.current_task()}
