"""The control room against `edge-ctrl run` as a process."""

import asyncio
import json
import os

import pytest

from edge_ctrl.config.control_room import Iec104Addresses
from edge_ctrl.config.site import load_site
from edge_ctrl.observe.status.client import ask_service
from tests.control_room.clients import iec104_client, sunspec_models
from tests.control_room.rig import HOST, sunny_bench, webhook_receiver, with_control_room
from tests.process.running import QUICK, kill, operate, run
from tests.support.bench import are_released
from tests.support.programs import free_port
from tests.support.waiting import until

AT = Iec104Addresses()


async def orders_of(site):
    """As the running service shows them, by source."""
    async with asyncio.timeout(60):
        while True:
            status = await asyncio.to_thread(ask_service, load_site(site))
            if isinstance(status, dict) and status["health"] == "ok":
                return {order["source"]: order for order in status["orders"]}
            await asyncio.sleep(0.1)


async def test_an_order_from_each_source_is_met_echoed_kept_over_a_kill_and_lapses(tmp_path, broker, peer):
    sunspec_port, iec104_port = free_port(), free_port()
    control_room = {
        "sunspec": {"listen": f"{HOST}:{sunspec_port}"},
        "iec104": {"listen": f"{HOST}:{iec104_port}", "valid_for_s": 600},
        "mqtt": {},
    }

    def by_iec104(limit_kw, *, sends):
        with iec104_client(iec104_port) as client:
            assert not sends or client.send(AT.set_production_max_kw, limit_kw)
            client.wait_for(AT.echo_production_max_kw, pytest.approx(limit_kw))

    async def met(share):
        def is_met():
            return 0.96 * share <= bench.plant.true.p_kw.sum() / rated_kw <= share

        await until(is_met, f"{share} of the ratings")

    async with sunny_bench() as bench:
        site = bench.write_site(tmp_path, control=QUICK, mqtt={"url": broker.url, "topic": "site"})
        with_control_room(site, control_room)
        rated_kw = sum(each.rated_kw for each in bench.inverters)
        async with run(site) as service:
            await until(lambda: peer.payloads("site/orders"), "the start", 60)
            done = await operate("order", site, "--production-max-kw", 0.8 * rated_kw, "--for", "1h")
            assert "from operator" in done.stdout
            await met(0.8)
            await peer.publish("site/order/set", {"production_max_kw": 0.7 * rated_kw, "for_s": 600})
            await met(0.7)
            settings = {"WMaxLimPct": 60, "WMaxLimPctRvrtTms": 600, "WMaxLimPctEna": 1}
            await asyncio.to_thread(sunspec_models, sunspec_port, **settings)
            await met(0.6)
            await asyncio.to_thread(by_iec104, 0.5 * rated_kw, sends=True)
            await met(0.5)
            before = await orders_of(site)
            await kill(service)
        control_room["iec104"]["valid_for_s"] = 3
        with_control_room(site, control_room)
        async with run(site) as service:
            after = await orders_of(site)
            assert list(after) == list(before) == ["iec104", "sunspec", "mqtt", "operator"]
            for source, order in after.items():
                assert order["limit_kw"] == before[source]["limit_kw"]
                assert order["until_wall_time_s"] == pytest.approx(before[source]["until_wall_time_s"], abs=1)
            await met(0.5)
            await asyncio.to_thread(by_iec104, 0.5 * rated_kw, sends=False)
            assert (await asyncio.to_thread(sunspec_models, sunspec_port))[704]["WMaxLimPct"] == 60
            await operate("order", site, "--production-max-kw", 0.8 * rated_kw, "--for", "2s")
            await peer.publish("site/order/set", {"production_max_kw": 0.7 * rated_kw, "for_s": 1})
            await asyncio.to_thread(sunspec_models, sunspec_port, WMaxLimPctRvrtTms=1)
            await asyncio.to_thread(by_iec104, 0.4 * rated_kw, sends=True)
            await until(lambda: not peer.documents("site/orders")[-1]["orders"], "the lapses", 40)
            await until(lambda: are_released(bench.inverters), "the release")
            assert (await asyncio.to_thread(sunspec_models, sunspec_port))[704]["WMaxLimPctEna"] == 0
            service.terminate()
            assert await service.wait() == 0
    report = (await operate("report", site)).stdout
    for source in before:
        assert f"order from {source}: production at most" in report


async def test_an_alarm_reaches_a_webhook_and_a_broker(tmp_path, broker, peer):
    def messages():
        return [(each["kind"], each["change"]) for each in peer.documents("site/alarm")]

    async with sunny_bench() as bench, webhook_receiver() as receiver:
        site = bench.write_site(tmp_path, control=QUICK, mqtt={"url": broker.url, "topic": "site"})
        with_control_room(site, {"webhook": {"url": f"{receiver.url}/hush-hush", "format": "json"}})
        async with run(site) as service:
            await orders_of(site)
            bench.start_fault("pv02", "disconnect")
            await until(lambda: receiver.taken and ("unreachable", "raised") in messages(), "the raise")
            bench.end_fault("pv02", "disconnect")
            await until(lambda: ("unreachable", "cleared") in messages(), "the clear")
            service.terminate()
            assert await service.wait() == 0
    posted = [(each["kind"], each["change"]) for post in receiver.taken for each in post.json()["alarms"]]
    assert sorted(posted) == sorted(messages())
    assert "hush" not in service.log() + json.dumps([message.payload.decode() for message in peer.heard])


async def test_without_the_tables_none_of_the_interfaces_is_loaded(tmp_path):
    async with sunny_bench() as bench:
        site = bench.write_site(tmp_path, control=QUICK)
        async with run(site, env={**os.environ, "PYTHONVERBOSE": "1"}) as service:
            await orders_of(site)
    imported = {line.split("'")[1] for line in service.log().splitlines() if line.startswith("import '")}
    assert "edge_ctrl.runtime.control_loop" in imported
    unwanted = ("edge_ctrl.runtime.control_room", "hat", "aiohttp", "paho")
    assert [name for name in imported if name.startswith(unwanted)] == []
