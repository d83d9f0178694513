"""Builds MQTT devices and links from their keys, reading the files that those name."""

import asyncio
import os
import ssl
from collections.abc import Callable
from pathlib import Path

from device_drivers.contract import DeviceError
from device_drivers.mqtt.broker import Broker, checking_context
from device_drivers.mqtt.device import MqttDevice
from device_drivers.mqtt.link import BrokerLink
from edge_ctrl.config.connections.mqtt import BrokerKeys, parse_broker_url
from edge_ctrl.config.connections.topic_map import TopicMap, file_of
from edge_ctrl.config.devices import DeviceConfig, MeterConfig
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.problems import InputError, Problem, Problems
from edge_ctrl.textfile import MIB, read_bytes, read_text

_LONGEST_PASSWORD = 16000


class MqttFactory:
    """Devices with the same broker and login share one connection."""

    def __init__(self) -> None:
        self._links: dict[tuple[object, ...], BrokerLink] = {}
        self._maps: dict[Path, TopicMap] = {}

    def build(self, config: DeviceConfig) -> MqttDevice:
        problems = Problems()
        file = file_of(config)
        with problems.gathering():
            if file not in self._maps:
                self._maps[file] = read_toml(file, TopicMap)
            layout = self._maps[file].layout_for(config, file, is_meter=isinstance(config, MeterConfig))
        key = (parse_broker_url(config.url), *(getattr(config, key) for key in BrokerKeys.model_fields))
        with problems.gathering():
            if key not in self._links:
                self._links[key] = BrokerLink(load_broker(config.url, config))
        problems.raise_any()
        return MqttDevice(self._links[key], layout, config.given_ratings())

    async def close(self) -> None:
        await asyncio.gather(*(link.close() for link in self._links.values()))


def load_broker(url: str, keys: BrokerKeys) -> Broker:
    host, port, uses_tls = parse_broker_url(url)
    problems = Problems()
    with problems.gathering():
        password = _password(keys)
    with problems.gathering():
        tls = _tls_context(keys) if uses_tls else None
    problems.raise_any()
    return Broker(host, port, keys.username, password, tls)


def _password(keys: BrokerKeys) -> Callable[[], str] | None:
    file = keys.password_file
    if keys.password_credential is not None:
        if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
            # Only the service is given its credentials, and `check` must still pass in a shell.
            return _no_credentials
        file = Path(folder, keys.password_credential)
    if file is None:
        return None
    password = read_text(file, max_bytes=MIB).rstrip("\n")
    if not 0 < len(password) <= _LONGEST_PASSWORD or "\n" in password:
        raise InputError(Problem(file, "", "does not hold a password", "Put it there alone, on one line."))
    return lambda: password


def _no_credentials() -> str:
    raise DeviceError(
        "password_credential needs CREDENTIALS_DIRECTORY, which systemd sets for LoadCredential="
    )


def _tls_context(keys: BrokerKeys) -> ssl.SSLContext:
    problems = Problems()
    for file in filter(None, (keys.ca_file, keys.cert_file, keys.key_file)):
        with problems.gathering():
            read_bytes(file, max_bytes=4 * MIB)
    problems.raise_any()
    try:
        context = checking_context(keys.ca_file)
    except OSError:
        mend = "Give the certificate of the authority that signed the broker's, in PEM form."
        raise InputError(Problem(keys.ca_file or "ca_file", "", "holds no certificate", mend)) from None
    if keys.cert_file:
        try:
            # With no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(keys.cert_file, keys.key_file, password="")
        except OSError:
            cause = "is not a certificate with a matching key"
            mend = "Give cert_file and key_file in PEM form, the key without a passphrase."
            raise InputError(Problem(keys.cert_file, "", cause, mend)) from None
    return context
