"""Finds the columns that hold a table's times, and reads them as seconds."""

import math
import re
from collections.abc import Collection, Sequence
from datetime import date, timedelta
from itertools import islice, takewhile

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.tables.names import fold
from edge_ctrl.tables.table import Table
from edge_ctrl.tables.time_columns import TIME_COLUMNS, day_comes_first, is_time_heading, stated_unit_s
from edge_ctrl.tables.times import is_clock, is_date

_MIDNIGHT = re.compile(r"[ T]0?0:00(:00)?$")
_EVENING = re.compile(r"(1[89]|2[0-3]):")
_SERIAL_DATE = re.compile(r"[2-7]\d{4}")
_SERIAL_DATE_ZERO = date(1899, 12, 30)
_CLOCK_IN_DIGITS = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d)?")
_HOUR = re.compile(r"[01]?\d|2[0-4]")
_HOUR_S = 3600
_INTERVAL = re.compile(r"(.*?\d:\d\d(?::\d\d)?) ?[-\u2013] ?((?:\S+ )?\d\d?:\d\d(?::\d\d)?)")
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_LEAP_YEAR, _COMMON_YEAR = "2000", "2001"


class Timeline:
    """One column with the whole time, one with the date and one with the time of day, or one for each part.

    It is made from a table's first block, and then reads that block and the later ones in order.
    """

    def __init__(self, first: Table) -> None:
        headed = [name for name in first.columns if is_time_heading(name)]
        # A column of minutes may be only a part of the time, so the longest unit comes first.
        headed.sort(key=lambda name: -(stated_unit_s(name) or math.inf))
        main = first.column_among((*TIME_COLUMNS, *headed))
        parts = {part: first.column_among([part]) for part in _PARTS if _holds_part(first, part)}
        self._year = ""
        self._date: tuple[str, ...] = ()
        self._clock: tuple[str, ...] = (main,)
        if {"month", "day"} <= parts.keys() and (main in parts.values() or _holds_clocks(first, main)):
            self._date = tuple(parts[part] for part in _PARTS[:3] if part in parts)
            self._clock = tuple(name for name in (main, *headed) if _holds_clocks(first, name))[:1]
            days = zip(first.numbers("month", missing=0), first.numbers("day", missing=0), strict=True)
            self._year = "" if "year" in parts else _LEAP_YEAR if (2, 29) in days else _COMMON_YEAR
        elif fold(main) != "times":
            others = [name for name in dict.fromkeys([*headed, *first.columns]) if first.has_once(name)]
            *dates, clock = _with_its_partner(first, main, [name for name in others if name != main])
            self._date, self._clock = tuple(dates), (clock,)
        if self._clock == (parts.get("hour"),):
            self._clock = tuple(parts[part] for part in takewhile(parts.__contains__, _PARTS[3:]))
        self.columns = (*self._date, *self._clock)
        self._has_intervals = _holds_intervals(first, self.columns[-1])
        is_hhmm = stated_unit_s(main) == _HOUR_S and _holds_clocks_in_digits(first, main)
        self._is_plain = len(self.columns) == 1 and not (self._has_intervals or is_hhmm)
        self._last_date = self._last_clock = ""
        first.header.time_style.presume(day_first=day_comes_first(self.columns[0]))

    def seconds(self, block: Table, restarts: Collection[int] = ()) -> NDArray[np.float64]:
        """`restarts` are the rows at which another series begins, in a table that lists several in turn."""
        if self._is_plain:
            return block.times(self.columns[0], restarts)
        return block.stamps(self._stamps(block, restarts), " and ".join(self.columns), restarts)

    def _stamps(self, block: Table, restarts: Collection[int]) -> list[str]:
        clocks = _joined(block, self._clock, ":") if self._clock else ["00:00"] * len(block)
        if self._has_intervals:
            clocks = list(map(_start_of_interval, clocks))
        if not self._date:
            return list(map(_plain_clock, clocks))
        stamps = []
        for row, (day, clock) in enumerate(zip(_joined(block, self._date, "-"), clocks, strict=True)):
            # A spreadsheet may give the date only in each day's first row.
            day, clock = _plain_date(day) or self._last_date, _plain_clock(clock) or "(no time)"
            # Some meters give the midnight that ends a day that day's date.
            goes_on = day == self._last_date and row not in restarts
            if goes_on and _MIDNIGHT.match(f" {clock}") and _EVENING.match(self._last_clock):
                clock = "24:00"
            self._last_date, self._last_clock = day, clock
            stamps.append(f"{self._year}-{day} {clock}" if self._year else f"{day} {clock}")
        return stamps


def _joined(block: Table, columns: Sequence[str], mark: str) -> list[str]:
    rows = zip(*(_whole(block, column) for column in columns), strict=True)
    if len(columns) == 1:
        return [cell for (cell,) in rows]
    return [mark.join(cell.zfill(2) if cell else "?" for cell in row) if any(row) else "" for row in rows]


def _whole(block: Table, column: str) -> list[str]:
    """pandas writes the parts of a time as 6.0 once their column has had a gap."""
    cells = block.texts(column)
    return [re.sub(r"^(\d+)[.,]0$", r"\1", cell) for cell in cells] if fold(column) in _PARTS else cells


def _holds_part(table: Table, part: str) -> bool:
    """Whether a column such as "Month" holds a number. A year needs its century, to be told from a day."""
    digits = r"\d{4}" if part == "year" else r"\d\d?"
    return table.has_once(part) and re.fullmatch(digits, _whole(table, part)[0]) is not None


def _holds_intervals(table: Table, column: str) -> bool:
    """12:00-12:15 could be a time with its zone, but a zone does not change from row to row."""
    found = [_INTERVAL.fullmatch(cell[:100]) for cell in islice(dict.fromkeys(table.texts(column)), 3)]
    return len({each[2] for each in found if each}) == 3


def _start_of_interval(cell: str) -> str:
    return found[1] if (found := _INTERVAL.fullmatch(cell[:100])) else cell


def _with_its_partner(table: Table, main: str, others: list[str]) -> tuple[str, ...]:
    """A date or a time of day alone would put the rows at the wrong times, if the table has the other."""
    if _holds_dates(table, main):
        # Where each date has one row, another column of clock times is data, such as the sunrise.
        repeats = len(set(table.texts(main))) < len(table)
        clocks = (
            name for name in others if (repeats or is_time_heading(name)) and _holds_clocks(table, name)
        )
        return next(((main, clock) for clock in clocks), (main,))
    dated = [name for name in others if is_time_heading(name)]
    if _holds_clocks(table, main):
        # A date that never changes, under some other heading, need not be the row's own.
        dated += [name for name in others if name not in dated and _holds_changing_dates(table, name)]
        for name in dated:
            if _holds_dates(table, name):
                return name, main
        if dated:
            table.header.note(f'column "{dated[0]}" holds no dates that can be read, and is not used')
    elif re.fullmatch(r"[\d.,]{1,4}", table.texts(main)[0]):
        for name in [name for name in dated if _holds_dates(table, name)][:1]:
            table.header.note(f'column "{main}" is taken as the whole time, and column "{name}" is not used')
    return (main,)


def _holds_dates(table: Table, column: str) -> bool:
    cells = table.texts(column)
    is_serial = _SERIAL_DATE.fullmatch(cells[0]) and "dat" in fold(column)
    # A column of whole times may begin at midnight, so one cell does not settle it.
    return bool(is_serial or is_date(_plain_date(cells[0]))) and not any(":" in _plain_date(c) for c in cells)


def _holds_changing_dates(table: Table, column: str) -> bool:
    return _holds_dates(table, column) and len(set(table.texts(column))) > 1


def _holds_clocks(table: Table, column: str) -> bool:
    cells = _whole(table, column)
    if is_clock(_start_of_interval(cells[0])):
        return True
    if stated_unit_s(column) == _HOUR_S and _HOUR.fullmatch(cells[0]):
        return True
    return is_time_heading(column) and _holds_clocks_in_digits(table, column)


def _holds_clocks_in_digits(table: Table, column: str) -> bool:
    cells = table.texts(column)
    # A count has no leading zero.
    return any(cell.startswith("0") for cell in cells) and all(map(_CLOCK_IN_DIGITS.fullmatch, cells))


def _plain_date(cell: str) -> str:
    if _SERIAL_DATE.fullmatch(cell):
        return (_SERIAL_DATE_ZERO + timedelta(days=int(cell))).isoformat()
    return _MIDNIGHT.sub("", cell)


def _plain_clock(cell: str) -> str:
    if found := _CLOCK_IN_DIGITS.fullmatch(cell):
        return ":".join(found.groups("00"))
    return f"{cell}:00" if _HOUR.fullmatch(cell) else cell
