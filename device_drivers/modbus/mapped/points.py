"""The values that a register map reads: measurements, states, and the checks of what a device is."""

from collections.abc import Mapping
from typing import NamedTuple

from device_drivers.contract import OperatingState
from device_drivers.modbus.registers import Number, Register, Text

_Contents = Mapping[Register, bytes]


class Scaled(NamedTuple):
    """Its value is the raw number over `gain`."""

    register: Number
    gain: float = 1.0
    no_value: tuple[int, ...] = ()
    bits: int | None = None
    """Only so many of the lowest bits count. In a signed type, the highest of them is the sign."""
    high_word_address: int | None = None
    """For a 32-bit value whose words lie apart. `register` then gives the address of the low word."""

    def registers(self) -> list[Number]:
        if self.high_word_address is None:
            return [self.register]
        low = self.register._replace(type="uint16")
        return [low, low._replace(address=self.high_word_address)]

    def value(self, contents: _Contents) -> float | None:
        raw = self._raw(contents)
        if raw is None or raw in self.no_value:
            return None
        if self.bits:
            span = 1 << self.bits
            raw = int(raw) % span
            if self.register.type.startswith("int") and raw >= span // 2:
                raw -= span
        return raw / self.gain

    def _raw(self, contents: _Contents) -> float | None:
        if self.high_word_address is None:
            data = contents.get(self.register)
            return None if data is None else self.register.decode(data)
        low, high = (contents.get(word) for word in self.registers())
        return self.register._replace(low_word_first=False).decode(high + low) if low and high else None


class States(NamedTuple):
    """Any other code means asleep."""

    point: Scaled
    running: tuple[int, ...]
    fault: tuple[int, ...] = ()

    def state(self, contents: _Contents) -> OperatingState | None:
        code = self.point.value(contents)
        if code is None:
            return None
        if code in self.running:
            return OperatingState.RUNNING
        return OperatingState.FAULT if code in self.fault else OperatingState.ASLEEP


class Check(NamedTuple):
    """What a register has to hold. A text register has to hold printable text."""

    what: str
    register: Register
    ranges: tuple[tuple[float, float], ...] = ()
    starts_with: str = ""
    same_as: Number | None = None
    is_required: bool = True
    advice: str = ""

    def registers(self) -> list[Register]:
        return [self.register, self.same_as] if self.same_as else [self.register]

    def failure(self, contents: _Contents) -> str | None:
        """Says what the device shows instead. It quotes no text, which may be a serial number."""
        register, place = self.register, f"{self.what} at {self.register.address}"
        if any(each not in contents for each in self.registers()):
            return f"{place} cannot be read"
        if isinstance(register, Text):
            text = contents[register].partition(b"\0")[0].strip().decode("latin-1")
            if not (text and text.isascii() and text.isprintable()):
                return f"{place} is not text"
            is_met = text.lower().startswith(self.starts_with.lower())
            return None if is_met else f'{place} does not start with "{self.starts_with}"'
        if (raw := register.decode(contents[register])) is None:
            return f"{place} has no value"
        if self.same_as and raw != self.same_as.decode(contents[self.same_as]):
            return f"{place} differs from the value at {self.same_as.address}"
        is_met = not self.ranges or any(low <= raw <= high for low, high in self.ranges)
        return None if is_met else f"{place} is {raw:.10g}"
