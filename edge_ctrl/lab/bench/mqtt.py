"""Gives the bench's MQTT devices their topics, and connects them to the broker."""

import asyncio
import re
from collections.abc import Iterable, Mapping
from contextlib import AsyncExitStack
from pathlib import Path

from device_drivers.contract import DeviceError
from edge_ctrl.config.connections.mqtt import BrokerKeys
from edge_ctrl.config.toml.writer import Keys
from edge_ctrl.lab.bench.config import BenchConfig
from edge_ctrl.lab.bench.plan import Placement
from edge_ctrl.problems import RunError
from edge_ctrl.runtime.devices.mqtt_factory import load_broker
from simulators.devices.device import SimulatedDevice
from simulators.devices.inverter import SimulatedInverter
from simulators.mqtt.client import BrokerAddress, BrokerError, Client
from simulators.mqtt.dialect import Dialect
from simulators.mqtt.hoymiles import AhoyDtu, OpenDtu
from simulators.mqtt.meters import Shelly, Tasmota
from simulators.mqtt.native import NativeInverter, NativeMeter
from simulators.mqtt.station import MqttEndpoint


class MqttSide:
    def __init__(self, config: BenchConfig, *, reports_available_power: bool) -> None:
        self.stations: dict[str, MqttEndpoint] = {}
        self.keys: dict[str, Keys] = {}
        """For each device's entry in a site file."""
        self._config, self._reports_available_power = config, reports_available_power

    def add(self, placements: Iterable[Placement], devices: Mapping[str, SimulatedDevice]) -> None:
        config = self._config
        login = config.model_dump(include=set(BrokerKeys.model_fields), exclude_none=True)
        login = {key: value.resolve() if isinstance(value, Path) else value for key, value in login.items()}
        for placed in placements:
            is_plain = re.fullmatch(r"[\w-]+", placed.name, re.ASCII)
            topic = f"{config.topic_prefix}/{placed.name if is_plain else f'device.{placed.index + 1}'}"
            dialect, keys = self._dialect(placed, devices[placed.name], topic)
            self.stations[placed.name] = MqttEndpoint(dialect)
            self.keys[placed.name] = Keys(driver="mqtt", url=str(config.broker), topic=dialect.topic)
            self.keys[placed.name].update(keys, **login)

    async def open(self, stack: AsyncExitStack, period_s: float) -> None:
        if not self.stations:
            return
        broker = self._broker()
        clients = [Client(station, broker, period_s) for station in self.stations.values()]
        stack.push_async_callback(_close, clients)
        try:
            for client in clients:
                await client.start()
        except BrokerError as error:
            mend = "Start the broker, or check its address and the login under [bench]."
            raise RunError(f"The bench cannot use {self._config.broker} ({error}). {mend}") from None

    def _broker(self) -> BrokerAddress:
        broker = load_broker(str(self._config.broker), self._config)
        try:
            password = broker.password() if broker.password else None
        except DeviceError as error:
            raise RunError(f"The bench cannot log in: {error}") from None
        return BrokerAddress(broker.host, broker.port, broker.tls, broker.username, password)

    def _dialect(self, placed: Placement, device: SimulatedDevice, topic: str) -> tuple[Dialect, Keys]:
        kind = placed.kind
        if not isinstance(device, SimulatedInverter):
            if kind == "shelly":
                return Shelly(device, topic), {"preset": kind}
            if kind == "tasmota":
                return Tasmota(device, topic), {"preset": kind, "topic": f"tele/{topic}"}
            return NativeMeter(device, topic), {}
        keys = Keys(rated_kw=device.rated_kw)
        if kind == "mqtt":
            keys.update(rated_kva=device.rated_kva, q_max_kvar=device.q_max_kvar)
            return NativeInverter(device, topic, reports_available_power=self._reports_available_power), keys
        keys.update(preset=kind, allow_no_revert=True)
        if kind == "opendtu":
            return OpenDtu(device, f"{topic}/1161{device.index + 1:08}"), keys
        dtu = AhoyDtu(device, f"{topic}/inverter", is_three_phase=placed.options.phases == 3)
        return dtu, {**keys, "device_id": 0}


async def _close(clients: list[Client]) -> None:
    await asyncio.gather(*(client.close() for client in clients))
