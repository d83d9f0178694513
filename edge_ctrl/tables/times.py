"""Times as loggers and spreadsheets spell them, turned into seconds."""

import re
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.tables.names import fold
from edge_ctrl.tables.numbers import CellError
from edge_ctrl.tables.time_columns import stated_unit_s

_DAY_S = 86400
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_]))(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<hours>[-+]\d\d?):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
# Year, month and day in digits alone, and then perhaps the hour, the minute and the second.
_DIGITS = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[ T:_-]?(\d\d)(?::?(\d\d)(?::?(\d\d))?)?)?(?:[.,]0*)?")
_OTHER_DIGIT_ORDERS = {8: "%d%m%Y", 10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}
_SPELLING = "Write it like 2024-06-01 12:00:00, or as seconds."


class TimeStyle:
    """Reads one column's times in order, and remembers what the earlier ones showed."""

    def __init__(self) -> None:
        self._unit_s: float | None = None
        self._zero = 0.0
        self._orders = ["day first", "month first"]
        self._first: dict[str, datetime] = {}
        self._last_s = 0.0
        self._has_stamps: bool | None = None
        self._day_first: bool | None = None
        self.presumes_seconds = False
        """Whether the column holds plain numbers, and neither they nor its heading show their unit."""

    @property
    def start(self) -> datetime | None:
        """The first row's date and time. None if the column holds plain numbers."""
        return self._first.get(self._orders[0])

    def presume(self, *, day_first: bool | None) -> None:
        """Take the order that a heading states, unless the dates themselves show another."""
        self._day_first = day_first

    def has_stamps(self, cells: list[str], *, in_seconds: bool) -> bool:
        """Whether the column holds dates and times of day, and not numbers. Its first cells decide."""
        if self._has_stamps is None:
            self._has_stamps = _is_stamp(cells[0]) or _are_dates_in_digits(cells, in_seconds=in_seconds)
            if not self._has_stamps and not in_seconds:
                _refuse_unreadable_digits(cells)
        return self._has_stamps

    def from_numbers(self, values: NDArray[np.float64], heading: str) -> NDArray[np.float64]:
        """A count in the heading's unit, or else in seconds. Unix times and spreadsheet dates count from the
        first row.
        """
        if self._unit_s is None:
            first, stated_s = float(values[0]), stated_unit_s(heading)
            steps = np.diff(np.unique(values))
            # Read as seconds, steps of an hour would be shorter than any logger's.
            longest_step = 1.0 if "dat" in fold(heading) or stated_s == _DAY_S else 0.045
            has_short_steps = len(steps) > 0 and np.median(steps) <= longest_step
            if stated_s != 1 and 25000 < first < 75000 and has_short_steps:
                self._unit_s, self._zero = _DAY_S, first
            elif first > 1e9:
                scales = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3))
                self._unit_s, self._zero = next((s for at, s in scales if first > at), 1.0), first
            else:
                self._unit_s, self.presumes_seconds = stated_s or 1.0, stated_s is None
        seconds = (values - self._zero) * self._unit_s
        return np.round(seconds, 3) if self._zero else seconds

    def learn(self, cells: list[str]) -> None:
        """A day above 12 settles whether 01/02/2024 is in January or in February."""
        for cell in cells if len(self._orders) > 1 else ():
            found = re.match(r"\s*(\d\d?)([-/.])(\d\d?)\2\d\d", cell)
            if found and (found[2] == "." or max(int(found[1]), int(found[3])) > 12):
                self._orders = ["month first" if int(found[3]) > 12 else "day first"]
                return
        if len(self._orders) > 1 and self._day_first is not None:
            self._orders = ["day first" if self._day_first else "month first"]

    def from_stamp(self, cell: str, *, starts_again: bool = False) -> float:
        """Seconds from the first row. A time with no zone is taken as it stands.

        A row that `starts_again` begins another series, and so does not follow the row above it in time.
        """
        if starts_again:
            self._last_s = 0.0
        elapsed = {order: self._elapsed_s(cell, order) for order in self._orders}
        if len(set(elapsed.values())) > 1:
            # The date has changed. In one reading only does this row follow the last within a day.
            near = [order for order, time_s in elapsed.items() if abs(time_s - self._last_s) <= _DAY_S]
            if len(near) != 1:
                raise CellError(cell, "could have the day or the month first", _SPELLING)
            self._orders = near
        time_s = elapsed[self._orders[0]]
        if len(cell.strip()) <= len("12:00:00.000 PM") and is_clock(cell):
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


def without_thousands_separators(cells: list[str]) -> list[str]:
    """A spreadsheet takes a date in digits for a large number, and may group it as 202,406,010,600."""
    if not re.fullmatch(r"\s*\d{1,3}([,.'\s]\d{3}){2,}\s*", cells[0]):
        return cells
    return [re.sub(r"[,.'\s]", "", cell) for cell in cells]


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day alone."""
    return _CLOCK.match(cell.strip()) is not None


def is_date(cell: str) -> bool:
    """Whether a cell is a date alone."""
    if ":" in cell or len(cell) > 40 or re.search(r"\d{9}|\dT\d|\d{8}\D\d", cell):
        return False
    return any(_is_time(cell, day_first=order) for order in (True, False))


def _is_time(cell: str, *, day_first: bool = True) -> bool:
    try:
        _parse(cell.strip(), day_first=day_first)
    except (ValueError, OverflowError):
        return False
    return True


def _are_dates_in_digits(cells: list[str], *, in_seconds: bool) -> bool:
    """202406010600 is a date. With 8 or 10 digits it could also be seconds, which are seldom valid dates."""
    sample = [cell.strip() for cell in cells[:1000]]
    if re.fullmatch(r"(19|20)(\d{10}|\d{12})([.,]0*)?", sample[0]):
        return True
    dates = sum(bool(_DIGITS.fullmatch(cell)) and _is_time(cell) for cell in sample)
    return not in_seconds and dates > len(sample) / 2


def _refuse_unreadable_digits(cells: list[str]) -> None:
    """Dates that would otherwise pass for seconds or for a Unix time."""
    sample = [cell.strip() for cell in cells[:1000]]
    if re.fullmatch(r"(1[.,]9|2[.,]0)\d*[eE]\+?11", sample[0]):
        cause = "looks like a date that a spreadsheet has rounded"
        raise CellError(sample[0], cause, "Use the file as it was exported, or format the column as text.")
    spelling = _OTHER_DIGIT_ORDERS.get(len(sample[0]))
    # Ten digits that begin with 1 are a Unix time of our days.
    if spelling is None or len(sample) < 3 or re.fullmatch(r"1\d{9}", sample[0]):
        return
    try:
        moments = [datetime.strptime(cell, spelling) for cell in sample]
    except ValueError:
        return
    if (
        all(1990 < each.year < 2060 for each in moments)
        and [each.strftime(spelling) for each in moments] == sample
    ):
        mend = "Write a date like 2024-06-01 12:00:00, or head a column of seconds time_s."
        raise CellError(sample[0], "could be a date or a count of seconds", mend)


def _is_stamp(cell: str) -> bool:
    """Whether a cell is a date or a time of day, and not a count of seconds."""
    return bool(re.search(r":|\w[-/]\w+[-/]|\.\d+\.|[a-zA-Z]{3}.*\d|\dT\d|\d{8}[ _-]\d\d", cell[:100]))


def _parse(text: str, *, day_first: bool) -> datetime:
    if digits := _DIGITS.fullmatch(text):
        year, month, day_of_month, hour, minute, whole_second = map(int, digits.groups("0"))
        # Hour 24 is the end of the day.
        moment = datetime(year, month, day_of_month, 0 if hour == 24 else hour, minute, whole_second)
        return moment + timedelta(days=hour // 24)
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
    if re.fullmatch(r"\d{8}", text):
        return datetime.fromisoformat(text)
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
