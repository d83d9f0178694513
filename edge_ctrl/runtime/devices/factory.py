"""Chooses each device's driver. A protocol's library is imported only if the site uses it."""

from typing import Protocol

from device_drivers.contract import Device
from edge_ctrl.config.devices import DeviceConfig


class _ProtocolFactory(Protocol):
    def build(self, config: DeviceConfig) -> Device: ...

    async def close(self) -> None: ...


class DriverFactory:
    """Owns the links, one per endpoint, that its devices share."""

    def __init__(self) -> None:
        self._by_protocol: dict[str, _ProtocolFactory] = {}

    def build(self, config: DeviceConfig) -> Device:
        """This touches no device. It raises InputError if a file that the entry names is bad."""
        protocol = "mqtt" if config.driver == "mqtt" else "modbus"
        if protocol not in self._by_protocol:
            self._by_protocol[protocol] = _load(protocol)
        return self._by_protocol[protocol].build(config)

    async def close(self) -> None:
        for factory in self._by_protocol.values():
            await factory.close()


def _load(protocol: str) -> _ProtocolFactory:
    if protocol == "mqtt":
        from edge_ctrl.runtime.devices.mqtt_factory import MqttFactory

        return MqttFactory()
    from edge_ctrl.runtime.devices.modbus_factory import ModbusFactory

    return ModbusFactory()
