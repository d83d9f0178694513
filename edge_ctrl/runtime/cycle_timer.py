"""Starts a cycle every period, without drift. A cycle that is too late is skipped, and not made up for."""

import asyncio
import math
from contextlib import suppress

# A cycle that would start later than this, as a share of the period, is skipped.
_LATENESS_ALLOWED = 0.5


class CycleTimer:
    def __init__(self) -> None:
        self.missed = 0
        self._tick_s: float | None = None
        self._cut_short = asyncio.Event()

    def start_again(self) -> None:
        """Tick at once, instead of sitting out a wait that began under a longer period."""
        self._cut_short.set()

    async def wait(self, period_s: float) -> None:
        """Wait for the next tick. The first call returns at once."""
        now_s = asyncio.get_running_loop().time()
        if self._tick_s is None:
            self._tick_s = now_s
            return
        while True:
            skipped = max(math.ceil((now_s - self._tick_s) / period_s - 1 - _LATENESS_ALLOWED), 0)
            self.missed += skipped
            self._tick_s += (skipped + 1) * period_s
            with suppress(TimeoutError):
                async with asyncio.timeout(self._tick_s - now_s):
                    await self._cut_short.wait()
            now_s = asyncio.get_running_loop().time()
            if self._cut_short.is_set():
                self._cut_short.clear()
                self._tick_s = now_s
            if now_s - self._tick_s <= period_s:
                return
            self.missed += 1
