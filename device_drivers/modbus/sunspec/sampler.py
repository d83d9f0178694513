"""Polls a measurement model: header, values and scale factors in one request."""

import asyncio
import struct
from collections.abc import Callable
from functools import cache

from device_drivers.contract import DeviceError, Reading
from device_drivers.modbus.reader import Contents, Reader
from device_drivers.modbus.registers import FORMATS
from device_drivers.modbus.sunspec.block import MOVED, registers_of
from device_drivers.modbus.sunspec.chain import ChainModel
from device_drivers.modbus.sunspec.decoding import decoder_for
from device_drivers.modbus.sunspec.models import POINTS
from device_drivers.modbus.transport.framing import Request
from device_drivers.modbus.transport.unit import Unit

_ATTEMPTS_WHEN_SPLIT = 3


@cache
def _layout(model_id: int) -> tuple[struct.Struct, bytes]:
    """Unpacks the model from its ID register on, and a model in which every point is missing."""
    codes, end = ">", 0
    for offset, kind in POINTS[model_id].values():
        codes += f"{2 * (offset - end)}x{FORMATS[kind].code}"
        end = offset + FORMATS[kind].size
    layout = struct.Struct(codes)
    return layout, layout.pack(*(FORMATS[kind].no_value for _, kind in POINTS[model_id].values()))


class Sampler:
    def __init__(self, unit: Unit, model: ChainModel, *, is_meter: bool) -> None:
        self._unit, self.model = unit, model
        self._time = asyncio.get_running_loop().time
        self._decode = decoder_for(model.id, is_meter=is_meter)
        self._layout, self._blank = _layout(model.id)
        self._header = model.id.to_bytes(2) if model.has_header else b""
        registers = registers_of(model)
        self._scale_factors = [register for name, register in registers.items() if name.endswith("_SF")]
        self._reader = Reader(unit, registers.values())
        self._whole: Request | None = None
        self._is_restless = False

    async def start(self) -> Reading:
        """Learn which reads the device accepts, and take a first sample."""
        contents = await self._reader.explore()
        if not contents:
            raise DeviceError(f"unit {self._unit.id} rejects every read of model {self.model.id}")
        first = self._reader.spans[0]
        if (first.address, 2 * first.size) == (self.model.address, self._layout.size):
            self._whole = self._unit.read_request(first.address, first.size)
            return self._reading(self._assemble(contents), 0)
        return await self.sample()

    async def sample(self) -> Reading:
        if self._whole is not None:
            return self._reading(await self._unit.fetch(self._whole), 2)
        return self._reading(self._assemble(await self._read_in_parts()), 0)

    def begin_sample(self, on_end: Callable[[], None]) -> bool:
        """With `take_sample`, this works like `Unit.begin_fetch`, and `sample` carries on from it."""
        return self._whole is not None and self._unit.begin_fetch(self._whole, on_end)

    def take_sample(self) -> Reading | None:
        reply = self._whole and self._unit.take_reply(self._whole)
        return self._reading(reply, 2) if reply else None

    def _reading(self, data: bytes, start: int) -> Reading:
        # A block of zeros is a known glitch, and decodes as no data.
        if not data.startswith(self._header, start) and any(data[start : start + 2]):
            raise DeviceError(MOVED)
        return self._decode(self._layout.unpack_from(data, start), self.model.id, self._time())

    async def _read_in_parts(self) -> Contents:
        """Values count only if the scale factors read the same before and after them.

        Factors that never rest may match by chance, so after such a sample every attempt has to match.
        """
        spans = self._reader.spans
        scaling = [span for span in spans if any(each in span.registers for each in self._scale_factors)]
        if len(spans) == 1 or not scaling:
            return await self._reader.read()
        for attempt in range(1, _ATTEMPTS_WHEN_SPLIT + 1):
            before = await self._reader.read(scaling)
            contents = await self._reader.read([span for span in spans if span not in scaling] + scaling)
            matches = all(before.get(each) == contents.get(each) for each in self._scale_factors)
            if matches != self._is_restless or attempt == _ATTEMPTS_WHEN_SPLIT:
                break
        self._is_restless = not matches
        # The device does answer, and must go on taking its commands, so only the values are dropped.
        return contents if matches else {key: contents[key] for key in contents.keys() - self._scale_factors}

    def _assemble(self, contents: Contents) -> bytes:
        data = bytearray(self._blank)
        for register, value in contents.items():
            start = 2 * (register.address - self.model.address)
            data[start : start + len(value)] = value
        return bytes(data)
