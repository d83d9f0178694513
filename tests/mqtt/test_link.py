"""Logins, losses, and brokers that misbehave."""

import asyncio
import contextlib
import logging
import socket
import tracemalloc

import pytest

from device_drivers.contract import DeviceError
from device_drivers.mqtt.broker import Broker as Address
from device_drivers.mqtt.link import BrokerLink
from device_drivers.mqtt.payloads import ABSENT, decode
from device_drivers.mqtt.session import Farewell
from tests.support.broker import HOST, Broker, Certificates, RecipeCertificates
from tests.support.mqtt_peer import peer_of
from tests.support.programs import require_program
from tests.support.waiting import until

PASSWORD = "s3cret pass"


@pytest.fixture
async def link_to(tidy_loop):
    links = []

    def link_to(broker, farewell=None, **options):
        links.append(BrokerLink(Address(HOST, broker.port, **options), farewell))
        return links[-1]

    yield link_to
    for link in links:
        await link.close()


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    with Broker(folder, tls=True, client_certificates=True, users={"site": PASSWORD}) as broker:
        yield broker


@pytest.fixture
def chatty(tmp_path):
    with Broker(tmp_path, logs_packets=True) as broker:
        yield broker


@pytest.fixture
def login(secure, tmp_path):
    (tmp_path / "password").write_bytes(f"{PASSWORD}\r\n".encode())
    files = {key: getattr(secure.certificates, key) for key in ("ca_file", "cert_file", "key_file")}
    return {"username": "site", "password_file": tmp_path / "password", **files}


async def test_tls_with_a_client_certificate_and_a_password(secure, login, build, caplog):
    caplog.set_level(logging.DEBUG)
    device = build(secure, **login)
    await device.connect()
    assert device._link.is_connected
    assert PASSWORD not in caplog.text + repr(device._link.broker)


async def test_a_password_from_a_systemd_credential(secure, login, build, monkeypatch, tmp_path):
    login |= {"password_file": None, "password_credential": "password"}
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    await build(secure, **login).connect()


async def test_a_credential_outside_systemd_fails_only_on_connecting(secure, login, build, monkeypatch):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    device = build(secure, **login | {"password_file": None, "password_credential": "password"})
    with pytest.raises(DeviceError, match="LoadCredential"):
        await device.connect()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"username": "other"}, "login was refused"),
        ({"ca_file": None}, "certificate verify failed"),
        ({"cert_file": None, "key_file": None}, "certificate"),
    ],
)
async def test_a_refusal_names_its_cause(secure, login, build, change, cause):
    with pytest.raises(DeviceError, match=cause) as refusal:
        await build(secure, **login | change).connect()
    assert PASSWORD not in str(refusal.value)


async def test_a_plain_login_at_a_tls_port(secure, build):
    with pytest.raises(DeviceError, match="mqtts://"):
        await build(secure, url=f"mqtt://{HOST}:{secure.port}").connect()


async def test_a_tls_login_at_a_plain_port(broker, build):
    with pytest.raises(DeviceError, match="mqtt:// against mqtts://"):
        await build(broker, url=f"mqtts://{HOST}:{broker.port}").connect()


async def test_a_certificate_for_another_name_is_refused(tmp_path, build):
    certificates = Certificates(tmp_path, server_name="DNS:broker.example")
    with Broker(tmp_path, certificates=certificates) as broker, pytest.raises(DeviceError, match="mismatch"):
        await build(broker, ca_file=certificates.ca_file).connect()


async def test_an_authority_made_by_mosquittos_recipe_is_trusted_and_still_checked(tmp_path, build):
    certificates, other = RecipeCertificates(tmp_path / "ours"), RecipeCertificates(tmp_path / "other")
    with Broker(tmp_path, certificates=certificates) as broker:
        by_name = f"mqtts://localhost:{broker.port}"
        await build(broker, url=by_name, ca_file=certificates.ca_file).connect()
        with pytest.raises(DeviceError, match="certificate verify failed"):
            await build(broker, url=by_name, ca_file=other.ca_file).connect()
        with pytest.raises(DeviceError, match="mismatch"):
            await build(broker, ca_file=certificates.ca_file).connect()


async def test_an_intermediate_authority_is_enough_in_ca_file(tmp_path, build):
    certificates = Certificates(tmp_path / "intermediate", parent=Certificates(tmp_path / "root"))
    with Broker(tmp_path, certificates=certificates) as broker:
        await build(broker, ca_file=certificates.ca_file).connect()


async def test_a_burst_over_tls_arrives_whole(secure, login, build):
    link, heard = build(secure, **login)._link, []
    link.join(secure, lambda topic, payload, retained: heard.append(len(payload)), ["a"])
    await link.confirm()
    sizes = [1, 40_000, *range(200)]
    for size in sizes:
        link.send("a", bytes(size))
    await until(lambda: heard == sizes, "every message")


@pytest.mark.parametrize("reply", [b"HTTP/1.1 400 Bad Request\r\n\r\n" * 9, b"\x30\0", b"\x20\2\0\1"])
async def test_a_server_that_speaks_no_mqtt_311_is_an_ordinary_failure(tidy_loop, reply):
    async def answer(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            writer.write(reply)
            await reader.read()
        ended.set()

    ended = asyncio.Event()
    async with await asyncio.start_server(answer, HOST, 0) as server:
        link = BrokerLink(Address(HOST, server.sockets[0].getsockname()[1]))
        link.join(server)
        with pytest.raises(DeviceError, match="before the login"):
            await link.confirm()
        await link.close()
        await ended.wait()


async def test_an_idle_connection_is_kept_alive_and_its_silent_loss_is_noticed(chatty, link_to, monkeypatch):
    monkeypatch.setattr("device_drivers.mqtt.session._KEEPALIVE_S", 1)
    monkeypatch.setattr("device_drivers.mqtt.session._KEEPALIVE_CHECK_S", 0.1)
    link = link_to(chatty, timeout_s=1.0)
    link.join(chatty)
    await link.confirm()
    await until(lambda: chatty.log_file.read_text().count("Received PINGREQ") >= 2, "two pings")
    assert (link.is_connected, link.logins) == (True, 1)
    chatty.freeze()
    await until(lambda: not link.is_connected, "the loss")
    chatty.thaw()


async def test_it_reconnects_and_subscribes_again_by_itself(broker, link_to):
    link, heard = link_to(broker), []
    link.join(broker, lambda *message: heard.append(message), ["a"])
    await link.confirm()
    assert link._session._client.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    broker.restart()
    await until(lambda: link.logins == 2, "a second login")
    await link.confirm()
    link.send("a", b"again")
    assert await until(lambda: heard, "the message") == [("a", b"again", False)]


async def test_a_mute_broker_is_dropped_and_holds_a_bounded_backlog(broker, link_to):
    link = link_to(broker, timeout_s=1.0)
    link.join(broker)
    await link.confirm()
    broker.freeze()

    def flood():
        for _ in range(1000):
            link.send("a", bytes(1000))

    with pytest.raises(DeviceError, match="stopped taking"):
        flood()
    with pytest.raises(DeviceError, match="no answer"):
        await link.confirm()
    with pytest.raises(DeviceError):
        link.send("a", b"late")
    broker.thaw()
    await link.confirm()


async def test_a_broker_that_never_answers_the_login(broker, link_to):
    broker.freeze()
    link = link_to(broker, timeout_s=0.2)
    link.join(broker)
    with pytest.raises(DeviceError, match="timed out"):
        await link.confirm()


@pytest.mark.parametrize("turns", range(0, 12, 2))
async def test_closing_in_the_middle_of_a_login_leaves_nothing(broker, link_to, turns):
    link = link_to(broker)
    link.join(broker)
    for _ in range(turns):
        await asyncio.sleep(0)
    await link.close()
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_the_farewell_is_stored_after_a_clean_exit_too(broker, link_to):
    link = link_to(broker, Farewell("status", b"gone"))
    link.join(broker)
    await link.confirm()
    link.send("status", b"here", retain=True)
    await link.close()
    async with peer_of(broker) as peer:
        await peer.catch_up()
        assert peer.payloads("status") == ["gone"]


async def test_a_huge_message_costs_little_memory_and_spares_the_next(broker, link_to, tmp_path):
    link, heard = link_to(broker), []
    link.join(broker, lambda topic, payload, retained: heard.append(decode(payload)), ["a"])
    await link.confirm()
    (tmp_path / "huge").write_bytes(b"1" * 20_000_000)
    tracemalloc.start()
    try:
        arguments = ["-h", HOST, "-p", str(broker.port), "-t", "a", "-f", tmp_path / "huge"]
        publisher = await asyncio.create_subprocess_exec(require_program("mosquitto_pub"), *arguments)
        await publisher.wait()
        await until(lambda: heard, "the huge message")
        assert tracemalloc.get_traced_memory()[1] < 3_000_000
    finally:
        tracemalloc.stop()
    link.send("a", b"231")
    await until(lambda: len(heard) == 2, "the next message")
    assert (heard, link.logins) == ([ABSENT, 231], 1)


async def test_a_bug_in_a_listener_is_not_taken_for_a_lost_connection(broker, link_to):
    link = link_to(broker)
    link.join(broker, lambda *_: 1 / 0, ["a"])
    await link.confirm()
    link.send("a", b"")
    await until(link._task.done, "the link to stop")
    with pytest.raises(ZeroDivisionError):
        link.require_connection()
    link.join(broker)
    await link.confirm()


async def test_a_refused_subscription_is_an_error(tidy_loop):
    """Mosquitto's access file grants every subscription and then withholds the messages; others refuse."""

    async def refuse(reader, writer):
        with contextlib.closing(writer):
            while (head := await reader.readexactly(2))[0] != 0xE0:
                packet_id = (await reader.readexactly(head[1]))[:2]
                answers = {
                    0x10: b"\x20\2\0\0",
                    0x82: b"\x90\3%b\x80" % packet_id,
                    0xA2: b"\xb0\2" + packet_id,
                }
                writer.write(answers[head[0]])
        ended.set()

    ended = asyncio.Event()
    async with await asyncio.start_server(refuse, HOST, 0) as server:
        link = BrokerLink(Address(HOST, server.sockets[0].getsockname()[1]))
        link.join(server, print, ["a"])
        with pytest.raises(DeviceError, match="subscription to a was refused"):
            await link.confirm(["a"])
        await link.close()
        await ended.wait()
