"""Finds the columns that hold a table's times, and reads them as seconds."""

import re
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.tables.names import fold
from edge_ctrl.tables.table import Table
from edge_ctrl.tables.time_columns import TIME_COLUMNS, day_comes_first, is_time_heading
from edge_ctrl.tables.times import is_clock, is_date

_MIDNIGHT = re.compile(r"[ T]0?0:00(:00)?$")
_EVENING = re.compile(r"(1[89]|2[0-3]):")
_SERIAL_DATE = re.compile(r"[2-7]\d{4}")
_SERIAL_DATE_ZERO = date(1899, 12, 30)
_CLOCK_IN_DIGITS = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d)?")
_HOUR = re.compile(r"[01]?\d|2[0-4]")
_HOUR_HEADINGS = ("hour", "heure", "hora", "ora")


class Timeline:
    """One column with the whole time, or one with the date and one with the time of day.

    It is made from a table's first block, and then reads that block and the later ones in order.
    """

    def __init__(self, first: Table) -> None:
        headed = [name for name in first.columns if is_time_heading(name)]
        main = first.column_among((*TIME_COLUMNS, *headed))
        self.columns: tuple[str, ...] = (main,)
        self._last_date = self._last_clock = ""
        if fold(main) != "times":
            others = [name for name in dict.fromkeys([*headed, *first.columns]) if first.has_once(name)]
            self.columns = _with_its_partner(first, main, [name for name in others if name != main])
        first.header.time_style.presume(day_first=day_comes_first(self.columns[0]))

    def seconds(self, block: Table) -> NDArray[np.float64]:
        if len(self.columns) == 1:
            return block.times(self.columns[0])
        return block.stamps(self.texts(block), " and ".join(self.columns))

    def texts(self, block: Table) -> list[str]:
        if len(self.columns) == 1:
            return block.texts(self.columns[0])
        stamps = []
        for day, clock in zip(*map(block.texts, self.columns), strict=True):
            # A spreadsheet may give the date only in each day's first row.
            day, clock = _plain_date(day) or self._last_date, _plain_clock(clock) or "(no time)"
            # Some meters give the midnight that ends a day that day's date.
            if day == self._last_date and _MIDNIGHT.match(f" {clock}") and _EVENING.match(self._last_clock):
                clock = "24:00"
            self._last_date, self._last_clock = day, clock
            stamps.append(f"{day} {clock}")
        return stamps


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
            table.header.note(f'column "{main}" is taken as seconds, and column "{name}" is not used')
    return (main,)


def _holds_dates(table: Table, column: str) -> bool:
    cells = table.texts(column)
    is_serial = _SERIAL_DATE.fullmatch(cells[0]) and "dat" in fold(column)
    # A column of whole times may begin at midnight, so one cell does not settle it.
    return bool(is_serial or is_date(_plain_date(cells[0]))) and not any(":" in _plain_date(c) for c in cells)


def _holds_changing_dates(table: Table, column: str) -> bool:
    return _holds_dates(table, column) and len(set(table.texts(column))) > 1


def _holds_clocks(table: Table, column: str) -> bool:
    cells = table.texts(column)
    if is_clock(cells[0]):
        return True
    if fold(column) in _HOUR_HEADINGS and _HOUR.fullmatch(cells[0]):
        return True
    # A count of seconds has no leading zero.
    has_leading_zero = any(cell.startswith("0") for cell in cells)
    return is_time_heading(column) and has_leading_zero and all(map(_CLOCK_IN_DIGITS.fullmatch, cells))


def _plain_date(cell: str) -> str:
    if _SERIAL_DATE.fullmatch(cell):
        return (_SERIAL_DATE_ZERO + timedelta(days=int(cell))).isoformat()
    return _MIDNIGHT.sub("", cell)


def _plain_clock(cell: str) -> str:
    if found := _CLOCK_IN_DIGITS.fullmatch(cell):
        return ":".join(found.groups("00"))
    return f"{cell}:00" if _HOUR.fullmatch(cell) else cell
