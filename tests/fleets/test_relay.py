"""`edge-ctrl relay` between a Modbus inverter and a plain MQTT client."""

import asyncio
import os
import signal
import socket
import time

import pytest

from edge_ctrl.runtime.dispatch.release import release, resume
from tests.fleets.fleet import running, write_relay
from tests.support.bench import are_released, make_bench, make_plant
from tests.support.programs import HANGS_ON_SIGNAL, edge_ctrl
from tests.support.waiting import until

SET, STATE = "barn/pv01/set", "barn/pv01/state"
# Longer than any test, so that what ends a command is the relay.
LONG_TIMER = {"revert_after_s": 600}


@pytest.fixture
async def bench():
    async with make_bench(plant=make_plant(1, meters=1)) as bench:
        yield bench


async def cycles_pass(peer, topic=STATE, count=3):
    seen = len(peer.payloads(topic))
    await until(lambda: len(peer.payloads(topic)) >= seen + count, f"states on {topic}")


def order(p_limit_kw, q_kvar=None, valid_for_s=600):
    return {"p_limit_kw": p_limit_kw, "q_kvar": q_kvar, "valid_for_s": valid_for_s}


async def test_commands_are_screened_clipped_and_ended(tmp_path, broker, peer, bench):
    inverter = bench["pv01"]
    cap_kw = 0.8 * inverter.rated_kw
    await peer.publish(SET, order(1), retain=True)
    file = write_relay(tmp_path, "barn", bench, ["pv01"], broker, {"p_max_kw": cap_kw}, watchdog=LONG_TIMER)

    def is_only_capped():
        return inverter.in_force[:2] == (pytest.approx(cap_kw, rel=0.01), None)

    async with running("relay", file) as relay:
        await until(is_only_capped, "the cap")
        await cycles_pass(peer)
        writes = inverter.counts.writes
        for bad in ("", "50", order("1"), order(1, valid_for_s=None), order(1, float("nan"))):
            await peer.publish(SET, bad)
        await cycles_pass(peer)
        assert inverter.counts.writes == writes
        assert "it is retained" in relay.log

        await peer.publish(SET, order(1e9, -1e9))
        await until(lambda: None not in inverter.in_force, "the command")
        assert inverter.in_force[:2] == pytest.approx((cap_kw, -inverter.q_max_kvar), rel=0.01)

        sent_at_s = time.monotonic()
        await peer.publish(SET, order(cap_kw / 2, valid_for_s=1))
        await until(lambda: inverter.in_force.q_kvar is None, "null to release Q")
        assert not is_only_capped()
        await until(is_only_capped, "the lease to end")
        assert time.monotonic() - sent_at_s >= 1

        await peer.publish(SET, order(cap_kw / 2))
        await until(lambda: not is_only_capped(), "another command")
        assert await release(file) == []
        assert are_released([inverter])
        resume(file)
        await until(lambda: 0 < (inverter.in_force.p_limit_kw or 0) < 0.6 * cap_kw, "the command to resume")

        assert await relay.stop() == 0
        assert are_released([inverter])
        await peer.catch_up()
        assert peer.documents("barn/status")[-1] == {"online": False}


async def test_by_default_it_only_reads_and_sends_each_reading_once(tmp_path, broker, peer, bench):
    inverter = bench["pv01"]
    file = write_relay(tmp_path, "barn", bench, ["pv01", "meter1"], broker, mode=None)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        address = f"edge-ctrl-relay-test-{os.getpid()}"
        systemd.bind(f"\0{address}")
        async with running("relay", file, env=os.environ | {"NOTIFY_SOCKET": f"@{address}"}) as relay:
            await cycles_pass(peer)
            assert systemd.recv(1000, socket.MSG_DONTWAIT).startswith(b"READY=1")
            assert systemd.recv(1000, socket.MSG_DONTWAIT) == b"WATCHDOG=1"
            state = peer.documents(STATE)[-1]
            assert state["v_v"] == pytest.approx(bench.plant.true.v_pu[0] * inverter.v_nominal_v, rel=0.005)
            assert (state["p_kw"], state["rated_kw"]) == pytest.approx(
                (inverter.output_kw, inverter.rated_kw), rel=0.01
            )
            assert peer.documents("barn/status")[0]["mode"] == "shadow"

            await peer.publish(SET, order(1))
            relay.process.send_signal(signal.SIGHUP)
            await cycles_pass(peer)
            bench.start_fault("pv01", "hang")
            await cycles_pass(peer, "barn/meter1/state")
            sent = len(peer.payloads(STATE))
            await cycles_pass(peer, "barn/meter1/state")
            assert len(peer.payloads(STATE)) == sent
            assert await relay.stop(signal.SIGINT) == 0
    assert inverter.counts.writes == 0


async def test_a_second_relay_is_refused_and_a_hung_one_releases_and_exits(tmp_path, broker, peer, bench):
    inverter = bench["pv01"]
    file = write_relay(tmp_path, "barn", bench, ["pv01"], broker, watchdog=LONG_TIMER | {"hang_after_s": 1})
    async with running("relay", file, HANGS_ON_SIGNAL) as relay:
        await cycles_pass(peer, count=1)
        await peer.publish(SET, order(1, -1))
        await until(lambda: None not in inverter.in_force, "the command")

        second = await asyncio.to_thread(edge_ctrl, "relay", file)
        assert (second.returncode, "already running" in second.stderr) == (1, True)
        await peer.catch_up()
        assert all(status["online"] for status in peer.documents("barn/status"))
        assert None not in inverter.in_force

        assert await relay.stop(signal.SIGUSR1) == 1
        assert "has hung" in relay.log
        assert are_released([inverter])
        await until(lambda: peer.documents("barn/status")[-1] == {"online": False}, "its will")


async def test_status_names_the_topic_of_a_running_relay(tmp_path, broker, peer, bench):
    file = write_relay(tmp_path, "barn", bench, ["pv01"], broker)
    async with running("relay", file):
        await cycles_pass(peer, count=1)
        status = await asyncio.to_thread(edge_ctrl, "status", file)
    assert (status.returncode, status.stdout.split()) == (1, ["Service", "unknown"])
    assert status.stderr == f"{file}: a relay gives its status only on the broker, as barn/status.\n"


async def test_a_relay_of_meters_alone(tmp_path, broker, peer, bench):
    async with running("relay", write_relay(tmp_path, "barn", bench, ["meter1"], broker)) as relay:
        await cycles_pass(peer, "barn/meter1/state", count=1)
        assert await relay.stop() == 0
