"""A countdown on the event loop's clock."""

import asyncio
from collections.abc import Callable


class Timer:
    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action
        self._handle: asyncio.TimerHandle | None = None

    @property
    def remaining_s(self) -> float | None:
        """None unless it is running."""
        return max(self._handle.when() - asyncio.get_running_loop().time(), 0.0) if self._handle else None

    def start(self, duration_s: float) -> None:
        self.stop()
        self._handle = asyncio.get_running_loop().call_later(duration_s, self._expire)

    def stop(self) -> None:
        if self._handle:
            self._handle.cancel()
            self._handle = None

    def _expire(self) -> None:
        self._handle = None
        self._action()
