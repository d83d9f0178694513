"""A typed value in a device's registers, and the fewest reads that cover several."""

import math
import struct
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal, NamedTuple

READ_HOLDING, READ_INPUT = 3, 4
LONGEST_READ = 125
LAST_ADDRESS = 0xFFFF

NumberType = Literal["int16", "uint16", "int32", "uint32", "float32"]


class Format(NamedTuple):
    code: str
    size: int
    """In registers."""
    no_value: float
    lowest: float
    highest: float
    """The range leaves out `no_value`."""


FORMATS: dict[NumberType, Format] = {
    "int16": Format("h", 1, -0x8000, -0x7FFF, 0x7FFF),
    "uint16": Format("H", 1, 0xFFFF, 0, 0xFFFE),
    "int32": Format("i", 2, -0x8000_0000, -0x7FFF_FFFF, 0x7FFF_FFFF),
    "uint32": Format("I", 2, 0xFFFF_FFFF, 0, 0xFFFF_FFFE),
    "float32": Format("f", 2, math.nan, -3.4e38, 3.4e38),
}
_PACKERS = {kind: struct.Struct(f">{form.code}") for kind, form in FORMATS.items()}


class Number(NamedTuple):
    """A tuple, since it is the key of every look-up in a device's contents, and those hash quickly."""

    address: int
    type: NumberType = "uint16"
    low_word_first: bool = False
    function: int = READ_HOLDING
    unit_id: int | None = None
    """Given only for a register that the device shows at another unit id than its usual one."""

    @property
    def size(self) -> int:
        return FORMATS[self.type].size

    def decode(self, data: bytes) -> float | None:
        """None for the type's mark of a missing value."""
        form = FORMATS[self.type]
        (raw,) = _PACKERS[self.type].unpack(self._in_order(data))
        return raw if form.lowest <= raw <= form.highest else None

    def encode(self, raw: float) -> bytes:
        """Raises ValueError rather than wrap, truncate or write the mark of a missing value."""
        form = FORMATS[self.type]
        whole = self.type != "float32"
        if not form.lowest <= raw <= form.highest or (whole and raw != int(raw)):
            raise ValueError(f"{raw} does not fit the {self.type} at {self.address}")
        return self._in_order(_PACKERS[self.type].pack(int(raw) if whole else raw))

    def _in_order(self, data: bytes) -> bytes:
        return data[2:] + data[:2] if self.low_word_first else data


@dataclass(frozen=True, slots=True)
class Text:
    address: int
    size: int
    function: int = READ_HOLDING
    unit_id: int | None = None

    def decode(self, data: bytes) -> str | None:
        text = data.partition(b"\0")[0].decode(errors="ignore")
        return "".join(char for char in text if char.isprintable()).strip() or None


Register = Number | Text


class Span(NamedTuple):
    """One read, which begins and ends where a value does."""

    registers: tuple[Register, ...]
    address: int
    size: int
    function: int
    unit_id: int | None
    places: tuple[slice, ...]
    """Where each of the registers lies in the bytes that are read."""

    @classmethod
    def over(cls, registers: Iterable[Register]) -> "Span":
        members = tuple(registers)
        address = min(register.address for register in members)
        end = max(register.address + register.size for register in members)
        places = tuple(_place(each.address - address, each.size) for each in members)
        return cls(members, address, end - address, members[0].function, members[0].unit_id, places)

    def split(self, data: bytes) -> dict[Register, bytes]:
        return {register: data[place] for register, place in zip(self.registers, self.places, strict=True)}


@cache
def _place(offset: int, size: int) -> slice:
    """All spans share these few slices."""
    return slice(2 * offset, 2 * (offset + size))


def _table(register: Register) -> tuple[int, int]:
    """Registers can share a read only if this is the same for them."""
    return register.unit_id or 0, register.function


def plan_spans(registers: Iterable[Register], longest: int, refused: Collection[Register] = ()) -> list[Span]:
    """Cover the registers with few reads, none of which touches one that the device has `refused`."""
    return list(_planned(tuple(registers), longest, tuple(refused)))


@lru_cache(maxsize=256)
def _planned(registers: tuple[Register, ...], longest: int, refused: tuple[Register, ...]) -> list[Span]:
    """Like devices share their spans."""
    groups: list[list[Register]] = []
    for register in sorted(
        dict.fromkeys([*registers, *refused]), key=lambda each: (_table(each), each.address)
    ):
        first = groups[-1][0] if groups and groups[-1] else None
        end = register.address + register.size
        if register in refused:
            groups.append([])
        elif first and _table(first) == _table(register) and end - first.address <= longest:
            groups[-1].append(register)
        else:
            groups.append([register])
    return [Span.over(group) for group in groups if group]
