"""The keys of `[[inverter]]` and `[[meter]]` that say how to reach a device."""

from collections.abc import Iterator
from typing import Literal

from edge_ctrl.config.modbus import ModbusKeys
from edge_ctrl.config.section import Conflict


class Connection(ModbusKeys):
    driver: Literal["sunspec", "registers"] = "sunspec"
    url: str

    def conflicts(self) -> Iterator[Conflict]:
        yield from self.modbus_conflicts(self.driver, self.url)

    def address(self) -> str:
        """Equal for two entries exactly when they reach the same device. Holds no secret."""
        return self.modbus_address(self.url)
