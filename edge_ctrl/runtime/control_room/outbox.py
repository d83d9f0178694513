"""The raises and clears of alarms that wait to be sent somewhere."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from edge_ctrl.observe.alarms import Event
from edge_ctrl.observe.severity import SEVERITIES, Severity

MOST_WAITING = 2000
_LAST_DELIVERY_S = 2.0


class Outbox:
    """It is bounded. When it is full, the oldest change of the lowest severity is dropped, and counted."""

    def __init__(self, min_severity: Severity = "info") -> None:
        self.dropped = 0
        self._waiting: dict[Severity, deque[Event]] = {}
        self._has_news, self._ends_pause = asyncio.Event(), asyncio.Event()
        self.start_afresh(min_severity)

    def start_afresh(self, min_severity: Severity) -> None:
        """Keep what waits, as far as it is still wanted, and try it without sitting out the pause."""
        wanted = SEVERITIES[SEVERITIES.index(min_severity) :]
        self._waiting = {severity: self._waiting.get(severity, deque()) for severity in wanted}
        self._ends_pause.set()

    def __len__(self) -> int:
        return sum(map(len, self._waiting.values()))

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.change != "noted" and event.severity in self._waiting:
                self._waiting[event.severity].append(event)
                self._has_news.set()
                if len(self) > MOST_WAITING:
                    next(filter(None, self._waiting.values())).popleft()
                    self.dropped += 1

    def peek(self) -> list[Event]:
        """All that waits, the most severe first. The changes of one kind of alarm stay in their order."""
        return [event for queue in reversed(self._waiting.values()) for event in queue]

    def remove(self, sent: Iterable[Event], reported_drops: int) -> None:
        self.dropped -= reported_drops
        identities = set(map(id, sent))
        for severity, queue in self._waiting.items():
            self._waiting[severity] = deque(event for event in queue if id(event) not in identities)

    async def keep_sending(self, send: Callable[[], Awaitable[float]]) -> None:
        """Call `send` while something waits. It returns the pause before its next call.

        On cancellation what still waits gets a last moment, since a stop raises alarms of its own.
        """
        try:
            while True:
                while not self:
                    self._has_news.clear()
                    await self._has_news.wait()
                self._ends_pause.clear()
                pause_s = await send()
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause_s):
                        await self._ends_pause.wait()
        except asyncio.CancelledError:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LAST_DELIVERY_S):
                    while waiting := len(self):
                        await send()
                        if len(self) >= waiting:
                            break
            raise
