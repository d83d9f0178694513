"""Starts a cycle every period, without drift. A cycle that is too late is skipped, and not made up for."""

import asyncio
import math

# A cycle that would start later than this, as a share of the period, is skipped.
_LATENESS_ALLOWED = 0.5


class CycleTimer:
    def __init__(self) -> None:
        self.missed = 0
        self._tick_s: float | None = None
        self._is_cut_short = False
        self._woken: asyncio.Future[None] | None = None

    def start_again(self) -> None:
        """Tick at once, instead of sitting out a wait that began under a longer period."""
        self._is_cut_short = True
        self._wake_up()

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
            if not self._is_cut_short:
                await self._sleep_until(self._tick_s)
            now_s = asyncio.get_running_loop().time()
            if self._is_cut_short:
                self._is_cut_short, self._tick_s = False, now_s
            if now_s - self._tick_s <= period_s:
                return
            self.missed += 1

    async def _sleep_until(self, at_s: float) -> None:
        loop = asyncio.get_running_loop()
        self._woken, timer = loop.create_future(), loop.call_at(at_s, self._wake_up)
        try:
            await self._woken
        finally:
            timer.cancel()

    def _wake_up(self) -> None:
        if self._woken and not self._woken.done():
            self._woken.set_result(None)
