"""Reads how long an order is to last, from a duration or from a time."""

import re
from datetime import datetime, time, timedelta
from typing import NamedTuple

from edge_ctrl.config.control_room import LONGEST_ORDER_S
from edge_ctrl.observe.history.time_range import time_text

_UNIT_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_PART = r"(\d{1,9}(?:\.\d+)?) ?(s|min|m|h|d) ?"


class Expiry(NamedTuple):
    duration_s: float
    unix_s: float | None = None
    """If the order names a date. Its sender's clock may be right while the gateway's is still to be set."""


def parse_duration_s(text: str) -> float:
    """Such as 90s, 30m, 2h or 1h30m. A ValueError completes a sentence that begins with the text."""
    if not re.fullmatch(f"(?:{_PART})+", text := text.strip().lower(), re.ASCII):
        raise ValueError("is not a duration")
    return checked_s(sum(float(number) * _UNIT_S[unit] for number, unit in re.findall(_PART, text)))


def parse_until(text: str, wall_time_s: float) -> Expiry:
    """A time without an offset is local.

    A time of day is its next occurrence, and gives only a duration, since the gateway's date may be wrong.
    """
    try:
        if found := re.fullmatch(r"(\d?\d)(:\d\d.*)", text := text.strip(), re.ASCII):
            of_day = time.fromisoformat(f"{found[1]:0>2}{found[2]}")
            moment = datetime.combine(datetime.fromtimestamp(wall_time_s, of_day.tzinfo), of_day)
            moment += timedelta(days=moment.timestamp() <= wall_time_s)
        else:
            moment = datetime.fromisoformat(text)
        unix_s = moment.timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError("is not a time") from None
    return Expiry(checked_s(unix_s - wall_time_s)) if found else at_date(unix_s, wall_time_s)


def at_date(unix_s: float, wall_time_s: float) -> Expiry:
    try:
        return Expiry(checked_s(unix_s - wall_time_s), unix_s)
    except ValueError as error:
        raise ValueError(f"{error}, as the gateway's clock shows {time_text(wall_time_s)}") from None


def checked_s(seconds: float) -> float:
    if not seconds > 0:
        raise ValueError("ends the order before it begins")
    if seconds > LONGEST_ORDER_S:
        raise ValueError("is more than a year away")
    return seconds
