"""Times out the requests of many connections with one timer."""

import asyncio
import math
from collections.abc import Callable

OnExpiry = Callable[[], None]


class Deadlines:
    """Nearly every request is answered in time, so a timer for each would only be set and cancelled again."""

    def __init__(self) -> None:
        self._due_at_s: dict[OnExpiry, float] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at_s = math.inf
        """No deadline is earlier than this."""

    def add(self, on_expiry: OnExpiry, at_s: float) -> None:
        """`on_expiry` is called at that time on the event loop's clock, unless it has been discarded."""
        self._due_at_s[on_expiry] = at_s
        if at_s < self._timer_at_s:
            self._set_timer(at_s)

    def discard(self, on_expiry: OnExpiry) -> None:
        self._due_at_s.pop(on_expiry, None)

    def _set_timer(self, at_s: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_at_s = asyncio.get_running_loop().call_at(at_s, self._look), at_s

    def _look(self) -> None:
        loop = asyncio.get_running_loop()
        now_s = max(loop.time(), self._timer_at_s)
        self._timer, self._timer_at_s = None, math.inf
        for on_expiry, at_s in self._due_at_s.items():
            if at_s <= now_s:
                # The loop reads its sockets before this runs, so a reply that has come in meanwhile counts.
                loop.call_at(at_s, self._expire, on_expiry, at_s)
        if later := [at_s for at_s in self._due_at_s.values() if at_s > now_s]:
            self._set_timer(min(later))

    def _expire(self, on_expiry: OnExpiry, at_s: float) -> None:
        if self._due_at_s.get(on_expiry) == at_s:
            del self._due_at_s[on_expiry]
            on_expiry()
