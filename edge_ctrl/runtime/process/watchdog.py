"""Notices, from outside the event loop, that cycles have stopped finishing."""

import sys
import threading
import traceback
from collections.abc import Callable
from typing import Self

_LOOKS_PER_TIMEOUT = 10


class LoopWatchdog:
    """Unless it is fed in time, it calls `on_hang` from its own thread, with the event loop's stack."""

    def __init__(self, hang_after_s: float, on_hang: Callable[[str], None]) -> None:
        self._hang_after_s = hang_after_s
        self._on_hang = on_hang
        self._looks_unfed = 0
        self._watched_thread_id = threading.get_ident()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="hang watcher", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def feed(self) -> None:
        self._looks_unfed = 0

    def set_timeout(self, hang_after_s: float) -> None:
        self._hang_after_s = hang_after_s
        self.feed()

    def _watch(self) -> None:
        # This counts its own wake-ups instead of reading a clock. A process that was suspended and
        # continued as a whole has not hung, and the inverters' timers have covered the gap.
        while not self._done.wait(self._hang_after_s / _LOOKS_PER_TIMEOUT):
            self._looks_unfed += 1
            if self._looks_unfed > _LOOKS_PER_TIMEOUT:
                frame = sys._current_frames().get(self._watched_thread_id)
                self._on_hang("".join(traceback.format_stack(frame)))
                return
