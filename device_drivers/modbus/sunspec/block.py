"""One model's points, read together and looked up by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from device_drivers.contract import DeviceError
from device_drivers.modbus.reader import Contents, Reader
from device_drivers.modbus.registers import Number, Text
from device_drivers.modbus.sunspec.chain import ChainModel
from device_drivers.modbus.sunspec.models import COMMON_TEXTS, FACTORS, POINTS
from device_drivers.modbus.transport.unit import Unit

MOVED = "the device's models have moved"


@lru_cache(maxsize=256)
def registers_of(model: ChainModel) -> Mapping[str, Number]:
    """The ID, and the points that fit the length which the model reports. Like devices share the result."""
    points = {name: Number(model.address + at, kind) for name, (at, kind) in POINTS[model.id].items()}
    fitting = {name: register for name, register in points.items() if _fits(register, model)}
    return ({"ID": Number(model.address)} if model.has_header else {}) | fitting


def _fits(register: Number | Text, model: ChainModel) -> bool:
    return register.address + register.size <= model.address + 2 + model.length


@dataclass(frozen=True, slots=True)
class Block:
    """Empty for a model that the device lacks."""

    registers: Mapping[str, Number]
    contents: Contents

    def raw(self, name: str | None) -> float | None:
        register = self.registers.get(name or "")
        return register.decode(self.contents[register]) if register and register in self.contents else None

    def implemented(self, name: str | None) -> Number | None:
        return self.registers[name] if name and self.raw(name) is not None else None

    def write_only(self, name: str) -> Number | None:
        register = self.registers.get(name)
        return None if register in self.contents else register

    def factor(self, scale_factor: str) -> float | None:
        exponent = self.raw(scale_factor)
        return None if exponent is None else FACTORS.get(int(exponent))


async def read_block(unit: Unit, model: ChainModel | None) -> Block:
    if model is None:
        return Block({}, {})
    registers = registers_of(model)
    block = Block(registers, await Reader(unit, registers.values()).explore())
    if block.raw("ID") not in (None, model.id):
        raise DeviceError(MOVED)
    return block


async def read_identity(unit: Unit, model: ChainModel | None) -> dict[str, str | None]:
    """The texts of model 1."""
    if model is None:
        return {}
    texts = {name: Text(model.address + at, size) for name, (at, size) in COMMON_TEXTS.items()}
    contents = await Reader(unit, (text for text in texts.values() if _fits(text, model))).explore()
    return {name: text.decode(contents[text]) for name, text in texts.items() if text in contents}
