"""The one reader of tables: finds the header and the separator, and splits the rows.

table = read_table(path, ["name", "rated_kw"])      # refuses a file that lacks one of these
names = table.texts("name")
rated_kw = table.numbers("rated_kw")
weights = table.numbers("weight", missing=1.0) if table.has("weight") else None
raise InputError(table.problem(3, "name", "is given twice", "Rename one."))
"""

import csv
import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from edge_ctrl.problems import InputError, Problem
from edge_ctrl.tables.footer import without_footer
from edge_ctrl.tables.names import fold, from_cell
from edge_ctrl.tables.numbers import is_unit_of
from edge_ctrl.tables.table import Header, Table, refuse
from edge_ctrl.tables.time_columns import is_time_heading
from edge_ctrl.textfile import MIB, read_lines

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_LINES_IN_A_CELL = 20


@dataclass(frozen=True, slots=True)
class Limits:
    bytes: int = 32 * MIB
    rows: int = 1_000_000
    columns: int = 10_000
    cells_in_a_block: int = 50_000


_HELD_WHOLE = Limits()


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), limits: Limits = _HELD_WHOLE
) -> Table:
    """The whole table, which has at least one row. The names given tell the header from a title."""
    with closing(read_blocks(path, required, optional, limits)) as blocks:
        table = next(blocks)
        for block in blocks:
            table.rows += block.rows
            table.row_numbers += block.row_numbers
    return table


def read_blocks(
    path: Path, required: Sequence[str], optional: Sequence[str], limits: Limits
) -> Generator[Table, None, None]:
    """As `read_table`, some rows at a time, so that memory does not grow with the file."""
    with closing(read_lines(path, max_bytes=limits.bytes, max_lines=limits.rows)) as lines:
        top = list(islice(lines, _HEADER_WITHIN_LINES))
        header = _find_header(path, top, {fold(name) for name in (*required, *optional)})
        if len(header.names) > limits.columns:
            cause = f"has {len(header.names):,} columns, more than the limit of {limits.columns:,}"
            raise InputError(Problem(path, f"row {header.row_number}", cause, "Remove those not needed."))
        header.positions(required)
        below = enumerate(chain(top[header.row_number :], lines), start=header.row_number + 1)
        rows = without_footer(header, _data_rows(header, below))
        empty = True
        while block := list(islice(rows, max(limits.cells_in_a_block // len(header.names), 2))):
            empty = False
            yield _checked(header, block)
        if empty:
            raise InputError(Problem(path, "", "has no rows below its header", "Add the data."))


def _find_header(path: Path, top: list[str], expected: set[str]) -> Header:
    """The row, and the separator, that give the most expected names.

    Among equals, one with some heading for the time wins if a time is expected, and then the most cells.
    """
    best: tuple[tuple[int, bool, int], int, str, list[str]] | None = None
    for number, line in enumerate(top, start=1):
        for separator in [mark for mark in _SEPARATORS if mark in line] or ",":
            names = [from_cell(cell) for cell in _split_alone(line.lstrip("# "), separator)]
            is_timed = "time" in expected and any(map(is_time_heading, names))
            score = (len(expected.intersection(map(fold, names))), is_timed, sum(map(bool, names)))
            if score[-1] and (best is None or score > best[0]):
                best = score, number, separator, names
        if best and best[0][0] > max(len(expected) // 2, 2):
            break
    if best is None:
        raise InputError(Problem(path, "", "is empty", "Give a header row, and the data below it."))
    _, number, separator, names = best
    while not names[-1]:
        names.pop()
    return Header(path, number, separator, tuple(names))


def _split_alone(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _data_rows(header: Header, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
    separator = header.separator
    first = True
    for number, line in lines:
        cells = _split_quoted(header, number, line, lines) if '"' in line else line.split(separator)
        if not any(map(str.strip, cells)):
            continue
        if line.startswith(("#", "```")) and not any(map(str.strip, cells[1:])):
            continue
        if not (first and _are_units(cells, header.names)):
            yield number, cells
        first = False


def _split_quoted(header: Header, number: int, line: str, rest: Iterator[tuple[int, str]]) -> list[str]:
    unclosed = Problem(header.path, f"row {number}", "a quote is never closed", "Close it, or remove it.")

    def lines() -> Iterable[str]:
        yield line
        yield from (f" {more}" for _, more in islice(rest, _LINES_IN_A_CELL))
        raise InputError(unclosed)

    try:
        return next(csv.reader(lines(), delimiter=header.separator, skipinitialspace=True))
    except csv.Error:
        raise InputError(unclosed) from None


def _are_units(cells: list[str], names: Sequence[str]) -> bool:
    """A row of units is passed over only if they are the units that the columns have anyway."""
    return all(
        re.fullmatch(r"-?|p\.?u\.?/m(w|var)", fold(cell)) or is_unit_of(cell, name)
        for cell, name in zip(cells, names, strict=False)
    )


def _checked(header: Header, block: list[tuple[int, list[str]]]) -> Table:
    width = len(header.names)
    problems = []
    for number, cells in block:
        if len(cells) < width or any(map(str.strip, cells[width:])):
            cause = f"has {len(cells)} cells, but the header in row {header.row_number} has {width}"
            mend = "Complete the row, or delete it."
            if len(cells) > width:
                mend = "Quote any cell that holds the separator; with decimal commas, separate by semicolons."
            problems.append(Problem(header.path, f"row {number}", cause, mend))
    refuse(problems)
    rows = [cells for _, cells in block]
    header.number_style.learn(rows)
    return Table(header, rows, [number for number, _ in block])
