"""Parses the time range of `--from` and `--to`, and formats times and durations for people."""

import math
import re
from dataclasses import dataclass
from datetime import datetime

from edge_ctrl.problems import Problems

_AGO = re.compile(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d|w)", re.ASCII)
_UNIT_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_MEND = 'Give a date such as 2026-06-19, a time such as "2026-06-19 14:30", or an age such as 90m, 24h or 7d.'


@dataclass(frozen=True, slots=True)
class TimeRange:
    from_s: float = -math.inf
    to_s: float = math.inf


def parse_period(start: str | None, end: str | None, now_s: float) -> TimeRange:
    """A time without an offset is local. A date alone in `end` includes that day."""
    problems = Problems()
    bounds = [-math.inf, math.inf]
    for index, (option, text) in enumerate((("--from", start), ("--to", end))):
        try:
            if text is not None:
                bounds[index] = _parse(text.strip(), now_s, to_end_of_day=option == "--to")
        except (ValueError, OverflowError, OSError):
            problems.add(option, "", f'"{text}" is not a time', _MEND)
    if bounds[0] >= bounds[1]:
        problems.add("--from", "", f'"{start}" is not before "{end}"', "Give the earlier time first.")
    problems.raise_any()
    return TimeRange(*bounds)


def _parse(text: str, now_s: float, *, to_end_of_day: bool) -> float:
    if ago := _AGO.fullmatch(text.lower()):
        return now_s - float(ago[1]) * _UNIT_S[ago[2]]
    moment = datetime.fromisoformat(text)
    if to_end_of_day and len(text) <= len("2026-06-19"):
        moment = datetime.combine(moment, datetime.max.time())
    return moment.timestamp()


def local_time(wall_time_s: float) -> datetime:
    return datetime.fromtimestamp(wall_time_s).astimezone()


def time_text(wall_time_s: float) -> str:
    return f"{local_time(wall_time_s):%Y-%m-%d %H:%M:%S}"


def duration_text(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.1f} s".replace(".0", "")
    whole = round(seconds)
    for large_s, large, small_s, small in (
        (86400, "d", 3600, "h"),
        (3600, "h", 60, "min"),
        (60, "min", 1, "s"),
    ):
        if whole >= large_s:
            rest = whole % large_s // small_s
            return f"{whole // large_s} {large}" + (f" {rest} {small}" if rest else "")
    return f"{whole} s"
