"""The keys of `[[inverter]]` and `[[meter]]` that say how to reach a device."""

from collections.abc import Iterator
from typing import Literal

from edge_ctrl.config.connections.modbus import ModbusKeys
from edge_ctrl.config.connections.mqtt import MqttKeys, login_in_url
from edge_ctrl.config.section import Conflict


class ConnectionKeys(ModbusKeys, MqttKeys):
    driver: Literal["sunspec", "registers", "mqtt"] = "sunspec"
    url: str

    def conflicts(self) -> Iterator[Conflict]:
        if refusals := list(login_in_url(self.url)):
            yield from refusals
        elif self.driver != "mqtt" and self.url.startswith(("mqtt://", "mqtts://")):
            yield Conflict(
                "url", f'url is a broker\'s, but the driver is "{self.driver}"', 'Set driver = "mqtt".'
            )
        else:
            yield from self._keys_of_the_other_driver()
            if self.driver == "mqtt":
                yield from self.mqtt_conflicts(self.url)
            else:
                yield from self.modbus_conflicts(self.driver, self.url)

    def _keys_of_the_other_driver(self) -> Iterator[Conflict]:
        other, protocol = (ModbusKeys, "Modbus") if self.driver == "mqtt" else (MqttKeys, "MQTT")
        for name, field in other.model_fields.items():
            if name in self.model_fields_set:
                key = field.alias or name
                cause = f'{key} is for {protocol} devices, but the driver is "{self.driver}"'
                yield Conflict(key, cause, "Remove it, or change the driver.")

    def address(self) -> str:
        """A text that is equal for two entries exactly when they reach the same device.

        It holds no secret.
        """
        if self.driver == "mqtt":
            return self.mqtt_address(self.url)
        return self.modbus_address(self.url)
