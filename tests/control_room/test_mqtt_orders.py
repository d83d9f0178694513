import asyncio
import json
import random
import time

import pytest

from tests.control_room.rig import limits_kw, serving
from tests.support.mqtt_peer import peer_of
from tests.support.waiting import until

SET, REPLY, ECHO = "site/order/set", "site/order/reply", "site/orders"


def taking_orders(folder, broker, **keys):
    return serving(folder, {"mqtt": keys}, mqtt={"url": broker.url, "topic": "site"})


async def reply_to(peer, payload):
    await until(lambda: peer.payloads(ECHO), "the subscription")
    count = len(peer.payloads(REPLY))
    await peer.publish(SET, payload)
    return (await until(lambda: peer.documents(REPLY)[count:], "the reply"))[0]


async def test_an_order_is_answered_echoed_and_cancelled(tmp_path, broker, peer):
    async with taking_orders(tmp_path, broker):
        until_s = time.time() + 600
        reply = await reply_to(peer, {"production_max_kw": 900, "until": until_s, "id": "a"})
        assert reply == {"id": "a", "accepted": True, "why": None}
        await until(lambda: '"met"' in peer.payloads(ECHO)[-1], "the echo")
        [order] = peer.documents(ECHO)[-1]["orders"]
        assert (order["limit_kw"], order["until_wall_time_s"]) == (900, pytest.approx(until_s, abs=1))
        assert (await reply_to(peer, {"cancel": True}))["accepted"]
        await until(lambda: not peer.documents(ECHO)[-1]["orders"], "the empty echo")


async def test_a_date_stays_and_a_duration_moves_when_the_clock_is_set(tmp_path, broker, peer, monkeypatch):
    async def echoed_expiry(until_s):
        def is_echoed():
            return [each["until_wall_time_s"] for each in peer.documents(ECHO)[-1]["orders"]] == [until_s]

        await until(is_echoed, "the expiry in the echo")

    true_time, behind_s = time.time, 86400
    monkeypatch.setattr(time, "time", lambda: true_time() - behind_s)
    async with taking_orders(tmp_path, broker) as running:
        await reply_to(peer, {"production_max_kw": 1e6, "for_s": 600})
        await echoed_expiry(pytest.approx(time.time() + 600, abs=60))
        behind_s = 3600
        await echoed_expiry(pytest.approx(time.time() + 600, abs=60))
        await reply_to(peer, {"production_max_kw": 1e6, "until": true_time() - 1})
        await echoed_expiry(pytest.approx(true_time(), abs=60))
        behind_s = 0
        await until(lambda: not limits_kw(running), "the end of the order")


async def test_a_retained_order_is_never_acted_on(tmp_path, broker, peer):
    await peer.publish(SET, {"production_max_kw": 0, "for_s": 600}, retain=True)
    async with taking_orders(tmp_path, broker) as running:
        [reply] = await until(lambda: peer.documents(REPLY), "the refusal")
        assert "retained" in reply["why"]
        assert not running.service.orders.table.orders


async def test_bad_orders_are_refused_with_the_reason(tmp_path, broker, peer):
    cases = [
        ("100", "JSON object"),
        ("[" * 1000, "JSON object"),
        (" " * 100_000, "longer"),
        ({"production_max_kw": 5}, "for_s or until"),
        ({"production_max_kw": True, "for_s": 5}, "must be a number"),
        ({"production_max_kw": float("nan"), "for_s": 5}, "must be a number"),
        ({"production_max_kw": 5, "for_s": 10**400}, "for_s is not a number"),
        ({"production_max_kw": 5, "until": time.time() - 1}, "as the gateway's clock shows"),
        ({"production_max_kw": 5, "until": "16:00"}, "neither"),
        ({"production_max_kw": 5, "export_max_kw": 5, "for_s": 5}, "no export meter"),
        ({"\ud800\n": 5}, "is not one of"),
    ]
    async with taking_orders(tmp_path, broker) as running:
        for payload, why in cases:
            assert why in (await reply_to(peer, payload))["why"]
        assert not running.service.orders.table.orders


async def test_an_id_of_null_is_no_id(tmp_path, broker, peer):
    async with taking_orders(tmp_path, broker):
        assert await reply_to(peer, {"cancel": True, "id": None}) == {
            "id": None,
            "accepted": True,
            "why": None,
        }


async def test_after_a_flood_of_random_messages_the_last_order_stands(tmp_path, broker, peer):
    chance = random.Random(1883)
    keys = ["production_max_kw", "export_max_kw", "for_s", "until", "cancel", "id"]
    values = [0, -1, 60, 1e308, True, None, [], {}, "", "9999-12-31", "0001-01-01T00:00+23:59", "٣٣٣٣"]
    async with taking_orders(tmp_path, broker) as running:
        await until(lambda: peer.payloads(ECHO), "the subscription")
        for index in range(400):
            order = {key: chance.choice(values) for key in chance.sample(keys, 2)}
            await peer.client.publish(SET, json.dumps(order) if index % 4 else chance.randbytes(50))
            await asyncio.sleep(0.002)
        await peer.publish(SET, {"production_max_kw": 123, "for_s": 60})
        await until(lambda: limits_kw(running) == [123], "the last order")


async def test_the_default_applies_while_the_broker_is_away(tmp_path, broker):
    async with taking_orders(tmp_path, broker, link_timeout_s=1, default_production_max_kw=50) as running:
        broker.kill()
        await until(lambda: limits_kw(running) == [50] and running.standing("mqtt_link"), "the default")
        await asyncio.to_thread(broker.start)
        await until(lambda: not limits_kw(running), "the end of the default")


async def test_the_retained_echo_ends_with_the_table(tmp_path, broker, peer):
    async with taking_orders(tmp_path, broker) as running:
        await reply_to(peer, {"production_max_kw": 900, "for_s": 600})
        await until(lambda: peer.documents(ECHO)[-1]["orders"], "the echo")
        running.site_path.write_text(running.site_path.read_text().partition("[control_room]")[0])
        await running.reload()
        await until(lambda: not limits_kw(running), "the end of the order")
        await until(lambda: not peer.payloads(ECHO)[-1], "the withdrawal of the echo")
    async with peer_of(broker) as latecomer:
        await latecomer.catch_up()
        assert not latecomer.payloads(ECHO)


async def test_a_refused_subscription_is_no_alarm_once_the_table_is_gone(tmp_path, broker, monkeypatch):
    async def refuse(_session, topics):
        return set(topics)

    monkeypatch.setattr("device_drivers.mqtt.session.Session.listen_to", refuse)
    async with taking_orders(tmp_path, broker) as running:
        await until(lambda: running.standing("subscription"), "the alarm")
        running.site_path.write_text(running.site_path.read_text().partition("[control_room]")[0])
        await running.reload()
        await until(lambda: not running.standing("subscription"), "the end of the alarm")
