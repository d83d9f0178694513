"""Times as loggers and spreadsheets spell them, turned into seconds."""

import re
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.tables.numbers import CellError

_DAY_S = 86400
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_]))(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<hours>[-+]\d\d?):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_SPELLING = "Write it like 2024-06-01 12:00:00, or as seconds."


class TimeStyle:
    """Reads one column's times in order, and remembers what the earlier ones showed."""

    def __init__(self) -> None:
        self._unit_s: float | None = None
        self._zero = 0.0
        self._orders = ["day first", "month first"]
        self._first: dict[str, datetime] = {}
        self._last_s = 0.0

    def from_numbers(self, values: NDArray[np.float64], *, in_seconds: bool) -> NDArray[np.float64]:
        """Seconds as they are; Unix times and spreadsheet dates from the first row."""
        if self._unit_s is None:
            first = float(values[0])
            step = float(np.median(np.abs(np.diff(values)))) if len(values) > 1 else 0.0
            # Read as seconds, these steps would be shorter than any logger's.
            is_serial_date = not in_seconds and 25000 < first < 75000 and 0 < step < 0.045
            scales = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3))
            self._unit_s = _DAY_S if is_serial_date else next((s for at, s in scales if first > at), 1.0)
            self._zero = first if is_serial_date or first > 1e9 else 0.0
        seconds = (values - self._zero) * self._unit_s
        return np.round(seconds, 3) if self._zero else seconds

    def learn(self, cells: list[str]) -> None:
        """A day above 12 settles whether 01/02/2024 is in January or in February."""
        for cell in cells if len(self._orders) > 1 else ():
            found = re.match(r"\s*(\d\d?)([-/.])(\d\d?)\2\d\d", cell)
            if found and (found[2] == "." or max(int(found[1]), int(found[3])) > 12):
                self._orders = ["month first" if int(found[3]) > 12 else "day first"]
                return

    def from_stamp(self, cell: str) -> float:
        """Seconds from the first row. A time with no zone is taken as it stands."""
        elapsed = {order: self._elapsed_s(cell, order) for order in self._orders}
        if len(set(elapsed.values())) > 1:
            # The date has changed. In one reading only does this row follow the last within a day.
            near = [order for order, time_s in elapsed.items() if abs(time_s - self._last_s) <= _DAY_S]
            if len(near) != 1:
                raise CellError(cell, "could have the day or the month first", _SPELLING)
            self._orders = near
        time_s = elapsed[self._orders[0]]
        if len(cell.strip()) <= len("12:00:00.000 PM") and _CLOCK.match(cell.strip()):
            # A time of day alone that falls back by hours has passed midnight.
            time_s += round((self._last_s - time_s) / _DAY_S + 0.25) * _DAY_S
        self._last_s = time_s
        return self._last_s

    def _elapsed_s(self, cell: str, order: str) -> float:
        try:
            moment = _parse(cell.strip(), day_first=order == "day first")
        except (ValueError, OverflowError):
            raise CellError(cell, "is not a time", _SPELLING) from None
        first = self._first.setdefault(order, moment)
        if (moment.tzinfo is None) != (first.tzinfo is None):
            cause = "has a time zone, but the first row has none"
            if moment.tzinfo is None:
                cause = "has no time zone, but the first row has one"
            raise CellError(cell, cause, "Write all times alike.")
        return (moment - first).total_seconds()


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date or a time of day, and not a count of seconds."""
    return bool(re.search(r":|\w[-/]\w+[-/]|\.\d+\.|[a-zA-Z]{3}.*\d|\dT\d|^\s*20\d{12}\s*$", cell[:100]))


def _parse(text: str, *, day_first: bool) -> datetime:
    try:
        return datetime.fromisoformat(f"{text[:8]}T{text[8:]}" if text[:14].isdigit() and text[8:] else text)
    except ValueError:
        clock = _CLOCK.search(text)
    if clock is None:
        return _date(text, day_first=day_first)
    date = text[: clock.start()].rstrip("T_, ")
    day = _date(date, day_first=day_first) if date else datetime(2000, 1, 1)
    hour, second = int(clock["hour"]), float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or int(clock["minute"]) > 59 or second >= 61:
        raise ValueError(text)
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    zone = UTC if clock["utc"] else None
    if clock["hours"]:
        minutes = int(clock["hours"][0] + (clock["minutes"] or "0"))
        zone = timezone(timedelta(hours=int(clock["hours"]), minutes=minutes))
    return day.replace(tzinfo=zone) + timedelta(hours=hour, minutes=int(clock["minute"]), seconds=second)


def _date(text: str, *, day_first: bool) -> datetime:
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s*", "", text.casefold())
    parts = re.split(r"[-/.,\s]+", text.rstrip("."))
    first, second, third = parts
    if second.isalpha() or len(first) == 4 == sum(map(str.isdigit, first)):
        year, month, day = parts if len(first) == 4 else (third, second, first)
    elif first.isalpha() or not day_first:
        month, day, year = parts
    else:
        day, month, year = parts
    named = [n for n, name in enumerate(_MONTHS, start=1) if len(month) >= 3 and name.startswith(month)]
    return datetime(int(year) + (2000 if len(year) == 2 else 0), named[0] if named else int(month), int(day))
