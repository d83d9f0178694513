"""Typed, named and scaled values in blocks of registers, and the rules for reading and writing them."""

import math
import struct
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from simulators.devices.device import Counts
from simulators.modbus.pdu import MAX_READ_REGISTERS, WRITE_ONE, Code, RefusedError


class Encoding(NamedTuple):
    packer: struct.Struct
    lowest: float
    highest: float
    missing: float


_U16 = Encoding(struct.Struct(">H"), 0, 0xFFFE, 0xFFFF)
_S16 = Encoding(struct.Struct(">h"), -0x7FFF, 0x7FFF, -0x8000)
_U32 = Encoding(struct.Struct(">I"), 0, 0xFFFFFFFE, 0xFFFFFFFF)
_U64 = Encoding(struct.Struct(">Q"), 0, 2**64 - 2, 2**64 - 1)
ENCODINGS = {
    "uint16": _U16,
    "enum16": _U16,
    "bitfield16": _U16,
    "int16": _S16,
    "sunssf": _S16,
    "pad": _S16,
    "uint32": _U32,
    "bitfield32": _U32,
    "acc32": _U32._replace(missing=0),
    "int32": Encoding(struct.Struct(">i"), -0x7FFFFFFF, 0x7FFFFFFF, -0x80000000),
    "uint64": _U64,
    "acc64": _U64._replace(missing=0),
    "float32": Encoding(struct.Struct(">f"), -3e38, 3e38, math.nan),
}


class ServedPoint(NamedTuple):
    name: str
    type: str
    offset: int
    size: int
    scale: str | None = None
    """The name of its power of ten."""


class ServedBlock:
    """Adjacent points. Each starts as "not implemented" and read-only."""

    def __init__(self, label: str, points: Mapping[str, ServedPoint]) -> None:
        self.label = label
        self.points = points
        self.size = max(point.offset + point.size for point in points.values())
        self.words = bytearray(2 * self.size)
        self.accepted: dict[str, Callable[[float], bool]] = {}
        self.in_flash: set[str] = set()
        self.write_only: dict[str, float | None] = {}
        """What a read shows instead of the stored value. None refuses the read."""
        self.before_read: Callable[[], None] | None = None
        self.after_write: Callable[[Collection[str]], None] | None = None
        self._steps: dict[str | None, float] = {None: 1.0}
        for point in points.values():
            if point.type != "string":
                self.put(point.name, None)

    def scale(self, name: str, exponent: int) -> None:
        """Set a scale factor. Values that use it must be put afterwards."""
        self._steps[name] = 10.0**exponent
        if name in self.points:
            self.put(name, exponent)

    def put(self, name: str, value: float | None) -> None:
        """Store a value, rounded to its step and held within its type."""
        self._encode(self.words, self.points[name], value)

    def put_all(self, **values: float | None) -> None:
        for name, value in values.items():
            self._encode(self.words, self.points[name], value)

    def put_text(self, name: str, text: str) -> None:
        _, _, offset, size, _ = self.points[name]
        whole_characters = text.encode()[: 2 * size].decode(errors="ignore").encode()
        self.words[2 * offset : 2 * (offset + size)] = whole_characters.ljust(2 * size, b"\0")

    def get(self, name: str) -> float:
        """The value of an implemented point."""
        point = self.points[name]
        return self.decode(point, self.words[2 * point.offset :])

    def accept(self, name: str, initial: float, lowest: float, highest: float) -> None:
        """Implement a point that may be written."""
        self.put(name, initial)
        self.accepted[name] = lambda value: lowest - 1e-9 <= value <= highest + 1e-9

    def accept_one_of(self, name: str, initial: int, choices: Collection[int]) -> None:
        self.put(name, initial)
        self.accepted[name] = choices.__contains__

    def setting(self, name: str) -> float:
        """The value of a point that may be written, or 0 if this device lacks it."""
        return self.get(name) if name in self.accepted else 0.0

    def decode(self, point: ServedPoint, words: bytes | bytearray) -> float:
        raw: float = ENCODINGS[point.type].packer.unpack_from(words)[0]
        return raw * self._steps[point.scale]

    def shown(self, start: int, end: int) -> bytearray:
        if self.before_read:
            self.before_read()
        words = self.words.copy() if self.write_only else self.words
        for name, value in self.write_only.items():
            point = self.points[name]
            if value is None and point.offset < end and start < point.offset + point.size:
                raise RefusedError(Code.ILLEGAL_ADDRESS)
            self._encode(words, point, value)
        return words[2 * start : 2 * end]

    def _encode(self, words: bytearray, point: ServedPoint, value: float | None) -> None:
        packer, lowest, highest, raw = ENCODINGS[point.type]
        if value is not None and value == value:
            raw = value / self._steps[point.scale]
            raw = lowest if raw < lowest else highest if raw > highest else raw
            if point.type != "float32":
                raw = round(raw)
        packer.pack_into(words, 2 * point.offset, raw)


@dataclass(frozen=True, slots=True)
class Rules:
    """How a make departs from the specification."""

    max_read_registers: int = MAX_READ_REGISTERS
    reads_whole_points: bool = False
    drops_single_writes: bool = False
    refuses_multiple_writes: bool = False
    writes_point_by_point: bool = False
    """Unsupported points are skipped in silence, and a bad value leaves those before it written."""


class Bank:
    """Blocks at their addresses. A request may span blocks that touch."""

    def __init__(self, blocks: Mapping[int, ServedBlock], rules: Rules, counts: Counts) -> None:
        self.addresses = sorted(blocks)
        self.blocks = [blocks[address] for address in self.addresses]
        self._rules = rules
        self._counts = counts

    def read(self, address: int, count: int) -> bytes:
        if count > self._rules.max_read_registers:
            raise RefusedError(Code.ILLEGAL_VALUE)
        spans = self._spans(address, count)
        if self._rules.reads_whole_points:
            for span in spans:
                _whole_points(*span)
        return b"".join([block.shown(start, end) for block, start, end in spans])

    def write(self, address: int, words: bytes, function: int) -> None:
        if function == WRITE_ONE and self._rules.drops_single_writes:
            return
        if function != WRITE_ONE and self._rules.refuses_multiple_writes:
            raise RefusedError(Code.ILLEGAL_ADDRESS)
        writes = []
        for block, start, end in self._spans(address, len(words) // 2):
            for point in _whole_points(block, start, end):
                writes.append(_Write(block, point, words[: 2 * point.size]))
                words = words[2 * point.size :]
        if self._rules.writes_point_by_point:
            writes = [write for write in writes if write.point.name in write.block.accepted]
        elif any(write.point.name not in write.block.accepted for write in writes):
            raise RefusedError(Code.ILLEGAL_ADDRESS)
        first_bad = next((index for index, write in enumerate(writes) if not write.is_valid()), None)
        if first_bad is None or self._rules.writes_point_by_point:
            self._store(writes[:first_bad])
        if first_bad is not None:
            raise RefusedError(Code.ILLEGAL_VALUE)

    def _store(self, writes: Iterable["_Write"]) -> None:
        written: dict[ServedBlock, set[str]] = {}
        for block, point, words in writes:
            block.words[2 * point.offset : 2 * point.offset + len(words)] = words
            written.setdefault(block, set()).add(point.name)
            self._counts.writes_by_point[f"{block.label}.{point.name}"] += 1
            if point.name in block.in_flash:
                self._counts.flash_writes_by_point[f"{block.label}.{point.name}"] += 1
        for block, names in written.items():
            if block.after_write:
                block.after_write(names)

    def _spans(self, address: int, count: int) -> list[tuple[ServedBlock, int, int]]:
        spans = []
        while count:
            index = bisect_right(self.addresses, address) - 1
            block, start = self.blocks[index], address - self.addresses[index]
            if not 0 <= start < block.size:
                raise RefusedError(Code.ILLEGAL_ADDRESS)
            taken = min(count, block.size - start)
            spans.append((block, start, start + taken))
            address, count = address + taken, count - taken
        return spans


class _Write(NamedTuple):
    block: ServedBlock
    point: ServedPoint
    words: bytes

    def is_valid(self) -> bool:
        return self.block.accepted[self.point.name](self.block.decode(self.point, self.words))


def _whole_points(block: ServedBlock, start: int, end: int) -> list[ServedPoint]:
    points = [point for point in block.points.values() if start <= point.offset <= end - point.size]
    if sum(point.size for point in points) != end - start:
        raise RefusedError(Code.ILLEGAL_ADDRESS)
    return points
