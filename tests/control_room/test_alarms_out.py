"""The webhook and the alarm topic."""

import asyncio
import logging
import ssl

import pytest

from edge_ctrl.config.connections.mqtt import StatusConfig
from edge_ctrl.observe.alarms import Event
from edge_ctrl.runtime.control_room.alarm_topic import AlarmTopic
from edge_ctrl.runtime.control_room.outbox import MOST_WAITING, Outbox
from edge_ctrl.runtime.relay.status_topic import StatusTopic
from tests.control_room.rig import HOST, serving, webhook_receiver, with_control_room
from tests.support.broker import Certificates
from tests.support.mqtt_peer import peer_of
from tests.support.waiting import until


@pytest.fixture(autouse=True)
def _quick_posts(monkeypatch):
    monkeypatch.setattr("edge_ctrl.runtime.control_room.webhook._BETWEEN_POSTS_S", 0.02)


async def test_a_raise_and_a_clear_reach_a_phone_service_after_retries(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "token").write_text("hush-token\n")
    async with webhook_receiver([500, 302, 429, 401]) as receiver:
        webhook = {"url": f"{receiver.url}/hush-path?key=hush-key", "token_file": "token"}
        async with serving(tmp_path, {"webhook": webhook}) as running:
            running.alarms.set("band_broken", "the voltage is high in Zürich")
            running.alarms.clear("band_broken", "it is back")
            await until(lambda: len(receiver.taken) == 2, "both posts")
            await until(lambda: [each.kind for each in running.events].count("webhook") == 2, "its own alarm")
    raised, cleared = receiver.taken
    assert raised.request == "POST /hush-path?key=hush-key HTTP/1.1"
    assert raised.headers["Authorization"] == "Bearer hush-token"
    assert raised.headers["Title"].endswith("band_broken raised (critical)")
    assert (raised.headers["Priority"], raised.text) == ("5", "the voltage is high in Zürich")
    assert (cleared.headers["Priority"], cleared.text) == ("2", "it is back")
    assert "status 429" in caplog.text
    assert "hush" not in caplog.text


async def test_neither_a_flapping_device_nor_an_outage_floods_the_webhook(tmp_path):
    async with webhook_receiver() as receiver:
        webhook = {"url": receiver.url, "format": "json"}
        async with serving(tmp_path, {"webhook": webhook}, name="Mill Lane") as running:
            for _ in range(500):
                running.alarms.set("deaf", "does not follow", "flapper")
                running.alarms.clear("deaf", "follows", "flapper")
            for index in range(250):
                running.alarms.set("unreachable", "does not answer", f"roof{index}")
            await until(lambda: "roof" in "".join(each.text for each in receiver.taken), "the outage")
    *flapping, outage = (each.json() for each in receiver.taken)
    assert [each["alarms"][0]["flapping"] for each in flapping] == [False] * 5 + [True]
    assert (outage["site"], len(outage["alarms"])) == ("Mill Lane", 250)
    assert outage["text"].endswith("and 240 more")


@pytest.mark.parametrize("is_trusted", [True, False])
async def test_https_checks_the_certificate(tmp_path, is_trusted):
    certificates, tls = Certificates(tmp_path / "tls"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificates.server_cert_file, certificates.server_key_file)
    authority = certificates if is_trusted else Certificates(tmp_path / "other")
    async with webhook_receiver(tls=tls) as receiver:
        (tmp_path / "url").write_text(f"{receiver.url}/topic\n")
        async with serving(
            tmp_path, {"webhook": {"url_file": "url", "ca_file": authority.ca_file}}
        ) as running:
            running.alarms.set("deaf", "does not follow")
            await until(lambda: receiver.taken or running.standing("webhook"), "the outcome")
    assert bool(receiver.posts) == is_trusted


async def test_ca_file_may_hold_the_intermediate_authority_that_signed_the_server(tmp_path):
    certificates = Certificates(tmp_path / "tls", parent=Certificates(tmp_path / "root"))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificates.server_cert_file, certificates.server_key_file)
    async with webhook_receiver(tls=tls) as receiver:
        webhook = {"url": receiver.url, "ca_file": certificates.ca_file}
        async with serving(tmp_path, {"webhook": webhook}) as running:
            running.alarms.set("deaf", "does not follow")
            await until(lambda: receiver.taken or running.standing("webhook"), "the outcome")
    assert receiver.taken


def webhook_alarm(running):
    return next((each.text for each in running.alarms.standing if each.kind == "webhook"), None)


async def test_the_alarm_names_a_credential_that_was_not_handed_over(tmp_path, monkeypatch):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    async with webhook_receiver([401] * 99) as receiver:
        webhook = {"url": receiver.url, "token_credential": "token"}
        async with serving(tmp_path, {"webhook": webhook}) as running:
            running.alarms.set("deaf", "does not follow")
            assert "CREDENTIALS_DIRECTORY" in await until(lambda: webhook_alarm(running), "the alarm")


async def test_the_alarm_points_to_the_scheme_when_the_server_speaks_no_tls(tmp_path):
    async def answer_plainly(reader, writer):
        await reader.read(4096)
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(answer_plainly, HOST, 0) as server:
        url = f"https://{HOST}:{server.sockets[0].getsockname()[1]}"
        async with serving(tmp_path, {"webhook": {"url": url}}) as running:
            running.alarms.set("deaf", "does not follow")
            assert "http:// against https://" in await until(lambda: webhook_alarm(running), "the alarm")


async def test_a_reload_that_corrects_the_webhook_delivers_what_waited(tmp_path, monkeypatch):
    # The corrected webhook must not have to sit out the pause that the wrong one has earned.
    monkeypatch.setattr("edge_ctrl.runtime.control_room.webhook.Webhook._fail", lambda *_: 3600.0)
    async with (
        webhook_receiver([404] * 99) as wrong,
        webhook_receiver() as right,
        serving(tmp_path, {"webhook": {"url": wrong.url}}) as running,
    ):
        running.alarms.set("band_broken", "too high")
        running.alarms.clear("band_broken", "back")
        running.alarms.set("deaf", "still deaf")
        await until(lambda: wrong.posts, "the failure")
        with_control_room(running.site_path, {"webhook": {"url": right.url}})
        await running.reload()
        await until(lambda: any(each.text == "still deaf" for each in right.taken), "the standing alarm")
    assert [each.text for each in right.taken] == ["too high", "back", "still deaf"]


def test_a_new_min_severity_holds_for_what_waits():
    outbox = Outbox()
    events = [Event(0, "raised", "band_broken", None, ""), Event(0, "raised", "deaf", "pv01", "")]
    outbox.add(events)
    outbox.start_afresh("critical")
    outbox.add(events[1:])
    assert outbox.peek() == events[:1]
    outbox.start_afresh("info")
    outbox.add(events[1:])
    assert outbox.peek() == events


def test_a_full_queue_drops_the_least_severe_and_counts_it():
    outbox = Outbox()
    outbox.add([critical := Event(0, "raised", "band_broken", None, "")])
    outbox.add(Event(0, "raised", "deaf", f"pv{index}", "") for index in range(MOST_WAITING + 9))
    assert (len(outbox), outbox.dropped) == (MOST_WAITING, 10)
    assert (outbox.peek()[0], outbox.peek()[1].device) == (critical, "pv10")


async def test_alarms_wait_for_a_broker_that_is_away(tmp_path, broker):
    async with serving(tmp_path, {}) as running:
        status = StatusTopic(StatusConfig(url=broker.url, topic="site"), running.alarms)
        alarm_topic = AlarmTopic(status.link, "site")
        running.alarms.set("deaf", "does not follow", "pv09")
        running.alarms.clear("deaf", "follows", "pv09")
        async with alarm_topic:
            await until(lambda: running.record.events, "the events")
            alarm_topic.observe(running.record)
            await asyncio.sleep(0.05)
            async with peer_of(broker) as peer, status:
                await until(lambda: len(peer.payloads("site/alarm")) == 2, "both messages")
    changes = [(each["change"], each["device"], each["severity"]) for each in peer.documents("site/alarm")]
    assert changes == [("raised", "pv09", "warning"), ("cleared", "pv09", "warning")]
