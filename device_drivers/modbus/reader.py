"""Reads a set of registers from a device that may reject long reads, gaps or single points."""

from collections.abc import Collection, Iterable
from itertools import pairwise

from device_drivers.modbus.registers import Register, Span, plan_spans
from device_drivers.modbus.transport.unit import Unit

Contents = dict[Register, bytes]


class Reader:
    def __init__(
        self,
        unit: Unit,
        registers: Iterable[Register],
        refused: Collection[Register] = (),
        *,
        splits_at_holes: bool = False,
    ) -> None:
        """Registers that the device is known to have `refused` are left out, and are read around.

        `splits_at_holes` suits a vendor's table, where the addresses between two values may not exist.
        """
        self._unit, self._splits_at_holes = unit, splits_at_holes
        self._planned = plan_spans(registers, unit.max_read_registers, refused)
        self.spans = self._planned

    async def explore(self) -> Contents:
        """Split each rejected read until it works, leave out what never does, and keep that plan."""
        contents: Contents = {}
        spans, untried = [], self._planned[::-1]
        while untried:
            span = untried.pop()
            request = self._unit.read_request(span.address, span.size, span.function, span.unit_id)
            cut = self._cut(span)
            data = await self._unit.gaps.read_or_note(request, self._unit.fetch, is_needed=not cut)
            if data is not None:
                contents |= span.split(data)
                spans.append(span)
            elif cut:
                untried += [Span.over(span.registers[cut:]), Span.over(span.registers[:cut])]
        self.spans = spans
        return contents

    def _cut(self, span: Span) -> int:
        """How many registers go into the first part: those before the widest hole, or else half."""
        holes = [after.address - each.address - each.size for each, after in pairwise(span.registers)]
        if self._splits_at_holes and max(holes, default=0) > 0:
            return holes.index(max(holes)) + 1
        return len(span.registers) // 2

    async def read(self, spans: Iterable[Span] | None = None) -> Contents:
        """Follow the plan that `explore` found, or a part of it."""
        contents: Contents = {}
        for span in self.spans if spans is None else spans:
            contents |= await self._read(span)
        return contents

    async def _read(self, span: Span) -> Contents:
        return span.split(await self._unit.read(span.address, span.size, span.function, span.unit_id))
