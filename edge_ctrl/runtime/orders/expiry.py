"""Reads how long an order is to last, from a duration or from a time."""

import re
from datetime import datetime, time, timedelta

from edge_ctrl.config.control_room import LONGEST_ORDER_S

_UNIT_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_PART = r"(\d{1,9}(?:\.\d+)?) ?(s|min|m|h|d) ?"


def parse_duration_s(text: str) -> float:
    """Such as 90s, 30m, 2h or 1h30m. A ValueError completes a sentence that begins with the text."""
    if not re.fullmatch(f"(?:{_PART})+", text := text.strip().lower(), re.ASCII):
        raise ValueError("is not a duration")
    return checked_s(sum(float(number) * _UNIT_S[unit] for number, unit in re.findall(_PART, text)))


def seconds_until(text: str, wall_time_s: float) -> float:
    """A time of day is its next occurrence. A time without an offset is local."""
    try:
        if found := re.fullmatch(r"(\d?\d)(:\d\d.*)", text := text.strip(), re.ASCII):
            of_day = time.fromisoformat(f"{found[1]:0>2}{found[2]}")
            moment = datetime.combine(datetime.fromtimestamp(wall_time_s, of_day.tzinfo), of_day)
            moment += timedelta(days=moment.timestamp() <= wall_time_s)
        else:
            moment = datetime.fromisoformat(text)
        seconds = moment.timestamp() - wall_time_s
    except (ValueError, OverflowError, OSError):
        raise ValueError("is not a time") from None
    return checked_s(seconds)


def checked_s(seconds: float) -> float:
    if not seconds > 0:
        raise ValueError("ends the order before it begins")
    if seconds > LONGEST_ORDER_S:
        raise ValueError("is more than a year away")
    return seconds
