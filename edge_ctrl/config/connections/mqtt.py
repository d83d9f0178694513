"""The keys that reach an MQTT broker, and a device behind it."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from edge_ctrl.config.section import Conflict, FilePath, Section

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_LONGEST_TEXT = 256
_DTU_PRESETS = ("opendtu", "ahoydtu")
_PRESETS_WITH_DEVICE_ID = ("ahoydtu", "shelly-em1", "shelly-gen1")


class BrokerUrl(NamedTuple):
    host: str
    port: int
    tls: bool


def parse_broker_url(url: str) -> BrokerUrl:
    """Split a broker's URL. A ValueError never quotes the URL, since that may hold a password."""
    try:
        parts = urlsplit(url.strip())
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        raise ValueError("url has a malformed host or port") from None
    if parts.scheme not in _DEFAULT_PORTS or not re.fullmatch(r"[\w.:%-]+", host) or port == 0:
        raise ValueError("url is not a broker's address")
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError("url has more than a host and a port")
    return BrokerUrl(host, port or _DEFAULT_PORTS[parts.scheme], tls=parts.scheme == "mqtts")


def login_in_url(url: str) -> Iterator[Conflict]:
    if "@" in url and not url.startswith("rtu:"):
        mend = "Remove it, and for a broker give username with password_file or password_credential."
        yield Conflict("url", "url holds a user name or a password, which would end up in logs", mend)


def _usable_text(text: str) -> str:
    # A broker closes the connection when it gets a control character, which would cut off every device on it.
    if not 0 < len(text) <= _LONGEST_TEXT or not text.isprintable():
        raise ValueError(f"must be 1 to {_LONGEST_TEXT} printable characters")
    return text


def _usable_topic(topic: str) -> str:
    if "+" in topic or "#" in topic:
        raise ValueError("must name one topic, without the wildcards + and #")
    if topic != topic.strip() or topic.endswith("/"):
        raise ValueError("must not end with a slash, nor begin or end with a blank")
    return _usable_text(topic)


def _usable_credential(name: str) -> str:
    if "/" in name or name in (".", ".."):
        raise ValueError("must be a credential's name, not a path")
    return _usable_text(name)


Topic = Annotated[str, AfterValidator(_usable_topic)]
Credential = Annotated[str, AfterValidator(_usable_credential)]


class BrokerKeys(Section):
    username: Annotated[str, AfterValidator(_usable_text)] | None = None
    password_file: FilePath | None = None
    password_credential: Credential | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    def broker_conflicts(self, url: str) -> Iterator[Conflict]:
        try:
            tls = parse_broker_url(url).tls
        except ValueError as error:
            yield Conflict("url", str(error), "Write it as mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS.")
            tls = True
        for key in ("ca_file", "cert_file", "key_file"):
            if getattr(self, key) and not tls:
                yield Conflict(key, f"{key} has no effect without TLS", "Begin the url with mqtts://.")
        if self.key_file and not self.cert_file:
            yield Conflict("key_file", "key_file needs a cert_file", "Name the client's certificate too.")
        if self.password_file and self.password_credential:
            cause = "password_file and password_credential are both given"
            yield Conflict("password_file", cause, "Keep one of the two.")
        if (self.password_file or self.password_credential) and not self.username:
            yield Conflict("username", "a password needs a username", "Add the username.")


class StatusConfig(BrokerKeys):
    """The `[mqtt]` table: a broker, and the topic under which this process publishes its own status."""

    url: str
    topic: Topic
    every_s: float = Field(5.0, ge=0.05, le=3600)

    def conflicts(self) -> Iterator[Conflict]:
        yield from list(login_in_url(self.url)) or self.broker_conflicts(self.url)


class MqttKeys(BrokerKeys):
    topic: Topic | None = None
    preset: Literal["native", "opendtu", "ahoydtu", "shelly", "shelly-em1", "shelly-gen1", "tasmota"] = (
        "native"
    )
    topic_map: FilePath | None = None
    device_id: int | None = Field(None, ge=0, le=2**31)
    wait_for_limit: bool | None = None
    """By default, as the preset or the topic map says."""

    def mqtt_conflicts(self, url: str) -> Iterator[Conflict]:
        yield from self.broker_conflicts(url)
        if self.topic is None:
            yield Conflict("topic", 'driver = "mqtt" needs a topic', 'Add one, such as topic = "site/pv02".')
        if self.topic_map and "preset" in self.model_fields_set:
            yield Conflict("preset", "preset and topic_map are both given", "Keep one of the two.")
        elif not self.topic_map:
            yield from self._preset_conflicts()

    def _preset_conflicts(self) -> Iterator[Conflict]:
        preset = f'preset "{self.preset}"'
        if self.preset in _PRESETS_WITH_DEVICE_ID and self.device_id is None:
            mend = "Add the inverter's number in the DTU, or the meter's channel. Both count from 0."
            yield Conflict("device_id", f"{preset} needs a device_id", mend)
        if self.preset not in _PRESETS_WITH_DEVICE_ID and self.device_id is not None:
            yield Conflict("device_id", f"device_id has no effect with {preset}", "Remove it.")
        if self.preset in _DTU_PRESETS and self.topic and not self.topic.rpartition("/")[0]:
            mend = 'Write it as "solar/SERIAL" for OpenDTU, or "inverter/NAME" for AhoyDTU.'
            yield Conflict("topic", "topic lacks the DTU's prefix or the inverter", mend)

    def mqtt_inverter_conflicts(self, rated_kw: float | None) -> Iterator[Conflict]:
        if self.preset not in ("native", *_DTU_PRESETS):
            yield Conflict("preset", f'preset "{self.preset}" is for a meter', "Make this table a [[meter]].")
        elif self.preset in _DTU_PRESETS and rated_kw is None:
            cause = f'preset "{self.preset}" needs rated_kw, as it reads no rating from the device'
            yield Conflict("rated_kw", cause, "Add the inverter's rated power.")

    def mqtt_address(self, url: str) -> str:
        try:
            host, port, _ = parse_broker_url(url)
        except ValueError:
            host, port = "", 0
        number = "" if self.device_id is None else f" device {self.device_id}"
        through = f" by {self.topic_map.name}" if self.topic_map else ""
        return f"{host}:{port} topic {self.topic}{number}{through}"
