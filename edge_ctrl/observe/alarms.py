"""Keeps the alarms that are raised, and logs each change and each event without flooding the log."""

import asyncio
import logging
import time
from collections import deque
from dataclasses import dataclass, replace
from typing import Literal

from edge_ctrl.observe.severity import WARNING_NOTES, Severity, severity_of

log = logging.getLogger("edge_ctrl")

# An alarm that keeps coming and going gets this many log lines in each window. Further changes are counted.
_LINES_PER_WINDOW = 6
_WINDOW_S = 600.0
# Orders are a record of what the site was told, so many more of them are kept one by one.
_ORDERS_PER_WINDOW = 120
_MOST_UNCOLLECTED_EVENTS = 10_000

Change = Literal["raised", "cleared", "noted"]
_Key = tuple[str, str | None]


@dataclass(frozen=True, slots=True)
class Event:
    wall_time_s: float
    change: Change
    kind: str
    """A stable word for programs, such as "unreachable"."""
    device: str | None
    text: str
    """A sentence for people. It may quote a device or a file, so never treat it as markup."""
    is_flapping: bool = False
    """Whether it changes so often that some changes, before or after this one, are only counted."""

    @property
    def severity(self) -> Severity:
        if self.change == "noted":
            return "warning" if self.kind in WARNING_NOTES else "info"
        return severity_of(self.kind)


@dataclass(slots=True)
class _Window:
    ends_at_s: float
    most_lines: int
    changes: int = 0


class AlarmBoard:
    """The service's alarms and events. It is not thread-safe, so use it on the event loop only."""

    def __init__(self) -> None:
        self._standing: dict[_Key, Event] = {}
        self._events: deque[Event] = deque(maxlen=_MOST_UNCOLLECTED_EVENTS)
        self._windows: dict[_Key, _Window] = {}
        self._muted: dict[_Key, Event] = {}

    @property
    def standing(self) -> tuple[Event, ...]:
        return tuple(self._standing.values())

    def set(self, kind: str, text: str, device: str | None = None) -> None:
        """Raise an alarm, unless it is raised already."""
        if (kind, device) not in self._standing:
            self._standing[kind, device] = self._record("raised", kind, text, device)

    def clear(self, kind: str, text: str, device: str | None = None) -> None:
        """Clear an alarm, if it is raised."""
        if self._standing.pop((kind, device), None):
            self._record("cleared", kind, text, device)

    def note(self, kind: str, text: str, device: str | None = None) -> None:
        """Record something that happened, and has no end to wait for."""
        self._record("noted", kind, text, device)

    def forget(self, device: str) -> None:
        for kind, _ in [key for key in self._standing if key[1] == device]:
            self.clear(kind, "is no longer in the site file", device)

    def collect_events(self) -> tuple[Event, ...]:
        """The events since the last call."""
        if self._muted:
            self._unmute(asyncio.get_running_loop().time())
        events = tuple(self._events)
        self._events.clear()
        return events

    def _record(self, change: Change, kind: str, text: str, device: str | None) -> Event:
        event = Event(time.time(), change, kind, device, text)
        now_s = asyncio.get_running_loop().time()
        self._unmute(now_s)
        window = self._windows.get((kind, device))
        if window is None or now_s >= window.ends_at_s:
            most_lines = _ORDERS_PER_WINDOW if kind == "order" else _LINES_PER_WINDOW
            window = self._windows[kind, device] = _Window(now_s + _WINDOW_S, most_lines)
        window.changes += 1
        if window.changes > window.most_lines:
            self._muted[kind, device] = event
        else:
            last = window.changes == window.most_lines
            self._publish(event, " (keeps changing, so further changes are summed up)" if last else "")
        return event

    def _unmute(self, now_s: float) -> None:
        for key in [key for key in self._muted if now_s >= self._windows[key].ends_at_s]:
            window = self._windows.pop(key)
            unlogged = window.changes - window.most_lines
            self._publish(self._muted.pop(key), f" (the last of {unlogged} more changes)")

    def _publish(self, event: Event, remark: str) -> None:
        self._events.append(replace(event, is_flapping=True) if remark else event)
        level = logging.WARNING if event.change == "raised" or event.kind in WARNING_NOTES else logging.INFO
        log.log(level, "%s%s%s", f"{event.device}: " if event.device else "", event.text, remark)
