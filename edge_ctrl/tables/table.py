"""A table's cells as texts, numbers and times. Every error names the file, row, column and cause."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.problems import InputError, Problem, suggest
from edge_ctrl.tables.names import NameIndex, fold, from_cell
from edge_ctrl.tables.numbers import CellError, NumberStyle
from edge_ctrl.tables.times import TimeStyle, without_thousands_separators

MOST_PROBLEMS = 20


def refuse(problems: list[Problem]) -> None:
    """Raise the first few problems, if there are any."""
    if len(problems) > MOST_PROBLEMS:
        more = Problem(problems[0].source, "", "has more problems", "Mend those above to see them.")
        raise InputError(*problems[:MOST_PROBLEMS], more)
    if problems:
        raise InputError(*problems)


class Header:
    """What all blocks of one file share."""

    def __init__(self, path: Path, row_number: int, separator: str, names: tuple[str, ...]) -> None:
        self.path = path
        self.row_number = row_number
        self.separator = separator
        self.names = names
        self.index = NameIndex(names)
        self.number_style = NumberStyle(separator)
        self.time_style = TimeStyle()
        self.notes: list[str] = []
        """Sentences for the user, about what was passed over or taken for granted in reading the file."""
        self._positions: dict[tuple[str, ...], list[int]] = {}

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path}: {text}.")

    def positions(self, columns: Sequence[str]) -> list[int]:
        key = tuple(columns)
        if key not in self._positions:
            rivals = frozenset(columns)
            found = [self.index.find(column, rivals) for column in columns]
            taken = {at for matches in found for at in matches}
            spare = [name for at, name in enumerate(self.names) if at not in taken]
            wrong = [pair for pair in zip(columns, found, strict=True) if len(pair[1]) != 1]
            refuse([self.column_problem(*pair, spare) for pair in wrong[: MOST_PROBLEMS + 1]])
            self._positions[key] = [matches[0] for matches in found]
        return self._positions[key]

    def column_problem(self, column: str, matches: list[int], spare: list[str]) -> Problem:
        place = f"row {self.row_number}"
        if matches:
            cause = f'columns {matches[0] + 1} and {matches[1] + 1} are both "{column}"'
            return Problem(self.path, place, cause, "Remove or rename one.")
        near = suggest(column, [name for name in spare[:1000] if len(name) < 100], "")
        mend = near.replace("Did you mean", "Add it, or rename").replace("?", ".") or "Add it."
        return Problem(self.path, place, f'the header has no column "{column}"', mend)


@dataclass(slots=True)
class Table:
    """Columns are named in any letter case, with or without spaces. Rows are counted from 0."""

    header: Header
    rows: list[list[str]]
    row_numbers: list[int]
    """As an editor shows them."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> tuple[str, ...]:
        """As the file spells them."""
        return tuple(filter(None, self.header.names))

    def has(self, column: str) -> bool:
        return bool(self.header.index.find(column))

    def has_once(self, column: str) -> bool:
        return len(self.header.index.find(column)) == 1

    def column_among(self, names: Sequence[str]) -> str:
        """The file's spelling of the first of these columns that it has."""
        column = next(filter(self.has, names), names[0])
        return self.header.names[self.header.positions([column])[0]]

    def only(self, rows: Collection[int]) -> "Table":
        return Table(self.header, [self.rows[row] for row in rows], [self.row_numbers[row] for row in rows])

    def problem(self, row: int, column: str, cause: str, mend: str) -> Problem:
        return Problem(self.header.path, f'row {self.row_numbers[row]}, column "{column}"', cause, mend)

    def texts(self, column: str) -> list[str]:
        return [from_cell(cell) for cell in self._cells([column])]

    def numbers(self, column: str, *, missing: float | None = None) -> NDArray[np.float64]:
        """Finite numbers. A cell with no value gets `missing`, and without that is an error."""
        return self.matrix([column], missing=missing)[:, 0]

    def matrix(self, columns: Sequence[str], *, missing: float | None = None) -> NDArray[np.float64]:
        """As `numbers`, for several columns side by side."""
        cells = self._cells(columns)
        values = self._plain_numbers(cells)
        problems: list[Problem] = []
        for at in np.flatnonzero(~np.isfinite(values)).tolist():
            row, column = at // len(columns), columns[at % len(columns)]
            try:
                values[at] = self._number(cells[at], column, missing)
            except CellError as error:
                problems.append(self.problem(row, column, error.cause, error.mend))
                if len(problems) > MOST_PROBLEMS:
                    break
        refuse(problems)
        return values.reshape(len(self), len(columns))

    def numbers_where_possible(self, column: str) -> tuple[NDArray[np.float64], list[int]]:
        """As `numbers` with NaN for no value, and the rows that it would refuse, which get NaN too."""
        cells = self._cells([column])
        values, refused = self._plain_numbers(cells), []
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            try:
                values[row] = self._number(cells[row], column, math.nan)
            except CellError:
                values[row] = math.nan
                refused.append(row)
        return values, refused

    def times(self, column: str, restarts: Collection[int] = ()) -> NDArray[np.float64]:
        """In seconds: plain counts from 0, and every other spelling from the first row."""
        cells, style = self._cells([column]), self.header.time_style
        in_seconds = fold(column) == "times"
        cells = without_thousands_separators(cells)
        try:
            has_stamps = style.has_stamps(cells, in_seconds=in_seconds)
        except CellError as error:
            raise InputError(self.problem(0, column, error.cause, error.mend)) from None
        if has_stamps:
            return self.stamps(cells, column, restarts)
        return style.from_numbers(self.numbers(column), column)

    def stamps(self, cells: list[str], column: str, restarts: Collection[int] = ()) -> NDArray[np.float64]:
        """Dates and times, one for each row, in seconds from the file's first row.

        `restarts` are the rows at which another series begins.
        """
        style = self.header.time_style
        style.learn(cells)
        seconds = np.empty(len(cells))
        problems: list[Problem] = []
        for row, cell in enumerate(cells):
            try:
                seconds[row] = style.from_stamp(cell[:100], starts_again=row in restarts)
            except CellError as error:
                problems.append(self.problem(row, column, error.cause, error.mend))
                if len(problems) > MOST_PROBLEMS:
                    break
        refuse(problems)
        return seconds

    def _cells(self, columns: Sequence[str]) -> list[str]:
        positions = self.header.positions(columns)
        if len(positions) < 2:
            return [row[at] for row in self.rows for at in positions]
        return list(chain.from_iterable(map(itemgetter(*positions), self.rows)))

    def _plain_numbers(self, cells: list[str]) -> NDArray[np.float64]:
        """The quick way, which leaves NaN wherever a cell needs a closer look."""
        style = self.header.number_style
        joined = "\n".join(cells)
        doubtful = ["_", *(mark for mark in ".," if not style.is_decimal(mark))]
        if "," in joined and "," not in doubtful:
            cells = [cell.replace(",", ".") if "." not in cell else cell for cell in cells]
        if any(mark in joined for mark in doubtful):
            pairs = zip(cells, joined.split("\n"), strict=True)
            cells = ["" if any(mark in given for mark in doubtful) else cell for cell, given in pairs]
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return np.fromiter(map(_float_or_nan, cells), np.float64, len(cells))

    def _number(self, cell: str, column: str, missing: float | None) -> float:
        value = self.header.number_style.parse(cell, column) if cell else math.nan
        if not math.isnan(value):
            return value
        if missing is None:
            raise CellError(cell, "is not a number", "Give the value.")
        return missing


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell) if cell else math.nan
    except ValueError:
        return math.nan
