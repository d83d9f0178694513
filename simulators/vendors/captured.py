"""A device that shows the registers which were captured from a real one."""

import asyncio
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from simulators.modbus.pdu import READ_HOLDING, READ_INPUT, Code, RefusedError

Words = Mapping[tuple[int, int], int]
"""By the function that reads a register, and its address."""

_LAST_STEP_S = 1.0


class Moment(NamedTuple):
    at_s: float
    changes: Words
    failed: bool = False


class CapturedRegisters:
    """It plays its trace over and over from the first request on. A write is stored and has no effect."""

    def __init__(self, first: Words, trace: Sequence[Moment]) -> None:
        self._first = first
        self._trace = [Moment(0.0, {})]
        for moment in sorted(trace, key=lambda each: each.at_s):
            self._trace.append(moment._replace(changes={**self._trace[-1].changes, **moment.changes}))
        self._written: dict[tuple[int, int], int] = {}
        self._started_at_s: float | None = None

    def read(self, address: int, count: int) -> bytes:
        return self._read(READ_HOLDING, address, count)

    def read_input(self, address: int, count: int) -> bytes:
        return self._read(READ_INPUT, address, count)

    def write(self, address: int, words: bytes, function: int) -> None:
        for offset, place in enumerate(self._places(READ_HOLDING, address, len(words) // 2)):
            self._written[place] = int.from_bytes(words[2 * offset : 2 * offset + 2])

    def _read(self, function: int, address: int, count: int) -> bytes:
        places, moment = self._places(function, address, count), self._now()
        if moment.failed:
            raise RefusedError(Code.DEVICE_FAILURE)
        words = (self._written.get(each, moment.changes.get(each, self._first[each])) for each in places)
        return b"".join(word.to_bytes(2) for word in words)

    def _places(self, function: int, address: int, count: int) -> list[tuple[int, int]]:
        places = [(function, each) for each in range(address, address + count)]
        if any(each not in self._first for each in places):
            raise RefusedError(Code.ILLEGAL_ADDRESS)
        return places

    def _now(self) -> Moment:
        now_s = asyncio.get_running_loop().time()
        if self._started_at_s is None:
            self._started_at_s = now_s
        at_s = (now_s - self._started_at_s) % (self._trace[-1].at_s + _LAST_STEP_S)
        return self._trace[bisect_right(self._trace, at_s, key=lambda each: each.at_s) - 1]
