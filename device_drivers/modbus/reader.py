"""Reads a set of registers from a device that may reject long reads, gaps or single points."""

from collections.abc import Iterable

from device_drivers.modbus.errors import RejectedError
from device_drivers.modbus.registers import Register, Span, plan_spans
from device_drivers.modbus.unit import Unit

Contents = dict[Register, bytes]


class Reader:
    def __init__(self, unit: Unit, registers: Iterable[Register]) -> None:
        self._unit = unit
        self._planned = plan_spans(registers, unit.max_read_registers)
        self.spans = self._planned

    async def explore(self) -> Contents:
        """Halve each rejected read until it works, leave out what never does, and keep that plan."""
        contents: Contents = {}
        spans, untried = [], self._planned[::-1]
        while untried:
            span = untried.pop()
            try:
                contents |= await self._read(span)
            except RejectedError:
                if half := len(span.registers) // 2:
                    untried += [Span.over(span.registers[half:]), Span.over(span.registers[:half])]
            else:
                spans.append(span)
        self.spans = spans
        return contents

    async def read(self, spans: Iterable[Span] | None = None) -> Contents:
        """Follow the plan that `explore` found, or a part of it."""
        contents: Contents = {}
        for span in self.spans if spans is None else spans:
            contents |= await self._read(span)
        return contents

    async def _read(self, span: Span) -> Contents:
        return span.split(await self._unit.read(span.address, span.size, span.function))
