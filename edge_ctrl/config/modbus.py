"""The connection keys of a Modbus device."""

from collections.abc import Iterator

from pydantic import Field

from edge_ctrl.config.section import Conflict, Section


class ModbusKeys(Section):
    unit: int = Field(1, ge=0, le=255)

    def modbus_conflicts(self, driver: str, url: str) -> Iterator[Conflict]:
        if not url.startswith("tcp://"):
            yield Conflict("url", "url is not a Modbus address", "Write it as tcp://HOST:PORT.")

    def modbus_address(self, url: str) -> str:
        return f"{url} unit {self.unit}"
