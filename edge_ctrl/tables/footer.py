"""Tells the legend or the credits below a table from its rows."""

import re
from collections.abc import Iterator

from edge_ctrl.tables.numbers import means_no_value
from edge_ctrl.tables.table import Header
from edge_ctrl.tables.time_columns import is_time_heading
from edge_ctrl.tables.times import is_date

Row = tuple[int, list[str]]
"""A row's number in the file, and its cells."""

_LONGEST_FOOTER_ROWS = 200
# Such as the years in "(c) Somebody, 2001-2024".
_YEARS = re.compile(r"(19|20)\d\d ?[-\u2013] ?(19|20)\d\d\.?")


def without_footer(header: Header, rows: Iterator[Row]) -> Iterator[Row]:
    """Drops the prose at the very end, with a note.

    Prose with data below it is no footer, and neither is anything with a value in it. Such rows are passed
    on, so that a damaged row is refused and never dropped.
    """
    held: list[Row] = []
    last_number = None
    for number, cells in rows:
        # Only an odd row, or one after a blank line, is looked at closely. That keeps a long log quick.
        is_odd = held or len(cells) != len(header.names) or not cells[-1] or number - 1 != last_number
        is_prose = is_odd and last_number and len(held) < _LONGEST_FOOTER_ROWS and _is_prose(cells)
        if is_prose and (held or _opens_a_footer(header, cells, after_a_gap=number - 1 != last_number)):
            held.append((number, cells))
            continue
        yield from held
        held.clear()
        last_number = number
        yield number, cells
    if held:
        first, last = held[0][0], held[-1][0]
        which = f"row {first} is" if first == last else f"rows {first} to {last} are"
        header.note(f'{which} taken as text below the table ("{_text(held[0][1])[:40]}")')


def _is_prose(cells: list[str]) -> bool:
    # A damaged row may have another separator than the rest.
    parts = (part.strip() for cell in cells for part in re.split(r"[,;\t|]", cell))
    return not any(part and _is_a_value(part) for part in parts)


def _is_a_value(text: str) -> bool:
    if re.match(r"[-+.]?\d", text):
        return not _YEARS.fullmatch(text)
    return means_no_value(text) or is_date(" ".join(text.split()[:3]))


def _opens_a_footer(header: Header, cells: list[str], *, after_a_gap: bool) -> bool:
    """A word or two could be what is left of a row that begins with a name, though not with a time."""
    text = _text(cells)
    if after_a_gap and not any(cells[1:]) and is_time_heading(header.names[0]):
        return True
    return bool(re.search(r":(\s|$)|\(c\)|©", text)) or len(text.split()) >= (3 if after_a_gap else 5)


def _text(cells: list[str]) -> str:
    return ",".join(filter(None, cells)).strip()
