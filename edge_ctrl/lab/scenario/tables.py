"""A scenario's table of inverters, and the checks that its other tables share."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.lab.scenario.keys import is_usable_name
from edge_ctrl.problems import InputError, Problem, Problems
from edge_ctrl.tables.names import fold
from edge_ctrl.tables.reader import read_table
from edge_ctrl.tables.table import MOST_PROBLEMS, Table, refuse

MOST_INVERTERS = 2000
SITE_KEYS = ("weight", "p_min_kw", "p_max_kw", "p_ramp_kw_per_s", "q_ramp_kvar_per_s")
"""The columns that only the controller uses. They mean the same as these keys of a site file."""

_REQUIRED = ("name", "bus", "rated_kw", "q_max_kvar")
_RANGES = {
    "rated_kw": (1e-3, 1e6),
    "q_max_kvar": (0, 1e6),
    "rated_kva": (1e-3, 1e6),
    "v_nominal_v": (10, 1e6),
    "weight": (1e-3, 1e3),
    "p_min_kw": (0, 1e6),
    "p_max_kw": (0, 1e6),
    "p_ramp_kw_per_s": (1e-6, 1e6),
    "q_ramp_kvar_per_s": (1e-6, 1e6),
}
_TEXTS = ("name", "bus", "pv", "phases", "phase")
# To pass over such a column would give the results of another feeder than the table describes.
_ELECTRICAL = re.compile(r"phas|fase|conn|wiring|^ph$|^pf$|powerfactor|cosphi|^l[123]$|^nodes?$")
_ORDERED = (
    ("q_max_kvar", "rated_kva"),
    ("p_min_kw", "p_max_kw"),
    ("p_min_kw", "rated_kw"),
    ("p_max_kw", "rated_kw"),
)


@dataclass(frozen=True, slots=True)
class InverterRow:
    name: str
    bus: str
    pv: str
    """Empty when not given."""
    phases: str
    """Such as "b" or "abc", or empty when not given."""
    numbers: dict[str, float]
    """By column, for the cells that have a value."""
    place: str


def read_inverters(path: Path, notes: list[str], *, numbered_buses: bool) -> list[InverterRow]:
    table = read_table(path, _REQUIRED, (*_TEXTS, *_RANGES))
    if len(table) > MOST_INVERTERS:
        cause = f"has {len(table):,} inverters, more than the limit of {MOST_INVERTERS:,}"
        raise InputError(Problem(path, "", cause, "Merge those that share a bus."))
    problems = Problems()
    values: dict[str, Floats] = {}
    for column in filter(table.has, _RANGES):
        with problems.gathering():
            values[column] = table.numbers(column, missing=None if column in _REQUIRED else math.nan)
    names, buses, phases = table.texts("name"), table.texts("bus"), [""] * len(table)
    with problems.gathering():
        buses = _bus_numbers(table) if numbered_buses else buses
    used = [column for column in (*_TEXTS, *_RANGES) if table.has(column)]
    if table.has("phases") and table.has("phase"):
        used.remove("phase")
    with problems.gathering():
        if table.has("phases") or table.has("phase"):
            phases = _phases(table, table.column_among(("phases", "phase")))
    refuse([*problems.found, *_name_problems(table, names), *_number_problems(table, values)])
    notes += table.header.notes
    note_unused(table, used, notes)
    series = table.texts("pv") if table.has("pv") else [""] * len(table)
    return [
        InverterRow(
            name=names[row],
            bus=buses[row],
            pv=series[row],
            phases=phases[row],
            numbers={key: float(cells[row]) for key, cells in values.items() if not math.isnan(cells[row])},
            place=f"row {table.row_numbers[row]}",
        )
        for row in range(len(table))
    ]


def _bus_numbers(table: Table) -> list[str]:
    numbers, mend = table.numbers("bus"), "Give the feeder's bus number."
    rows = np.flatnonzero(numbers % 1).tolist()
    refuse([table.problem(row, "bus", "this is not a whole number", mend) for row in rows])
    return [f"{number:.0f}" for number in numbers]


def _phases(table: Table, column: str) -> list[str]:
    """A bare number is refused, since 3 may be the third phase or all three."""
    phases, problems = [], []
    for row, cell in enumerate(table.texts(column)):
        letters = re.sub(r"l([123])", lambda found: "abc"[int(found[1]) - 1], cell.lower())
        letters = "".join(sorted(re.sub(r"[\s,;+/-]|(?<=.)n$", "", letters)))
        if not re.fullmatch("a?b?c?", letters):
            mend = "Give a, b or c (or L1, L2 or L3) for one phase, and abc for all three."
            problems.append(table.problem(row, column, f'"{cell[:40]}" does not name phases', mend))
        phases.append(letters)
    refuse(problems)
    return phases


def _name_problems(table: Table, names: list[str]) -> Iterator[Problem]:
    first_row: dict[str, int] = {}
    for row, name in enumerate(names):
        if not is_usable_name(name):
            yield table.problem(row, "name", "a name must be 1 to 64 printable characters", "Correct it.")
        elif (first := first_row.setdefault(fold(name), row)) != row:
            cause = f'"{name}" is also the name in row {table.row_numbers[first]}'
            yield table.problem(row, "name", cause, "Rename one.")


def _number_problems(table: Table, values: dict[str, Floats]) -> Iterator[Problem]:
    for column, cells in values.items():
        yield from out_of_range(
            table, [column], cells[:, None], _RANGES[column], "Check the value and its unit."
        )
    for lower, upper in _ORDERED:
        if lower in values and upper in values:
            for row in np.flatnonzero(values[lower] > values[upper]).tolist():
                yield table.problem(row, lower, f"this is above {upper}", "Correct one of the two.")


def out_of_range(
    table: Table, columns: Sequence[str], values: Floats, limits: tuple[float, float], mend: str
) -> Iterator[Problem]:
    lowest, highest = limits
    for row, column in np.argwhere((values < lowest) | (values > highest))[: MOST_PROBLEMS + 1].tolist():
        value = values[row, column]
        cause = f"{value:g} is below {lowest:g}" if value < lowest else f"{value:g} is above {highest:g}"
        yield table.problem(row, columns[column], cause, mend)


def note_unused(table: Table, used: Sequence[str], notes: list[str]) -> None:
    """Other columns get a note, unless their heading shows that they would change the results."""
    header, taken = table.header, set(table.header.positions(used))
    for at, name in enumerate(header.names):
        if at not in taken and _ELECTRICAL.search(fold(name)):
            cause = f'column "{name[:40]}" is not understood, and may change the results'
            mend = 'Remove it. An inverter\'s phases go in the column "phases" of the inverter table.'
            raise InputError(Problem(header.path, f"row {header.row_number}", cause, mend))
    unused = [
        f'"{name[:40]}"' if name else f"number {at + 1}"
        for at, name in enumerate(table.header.names)
        if at not in taken
    ]
    if unused:
        notes.append(f"{table.header.path}: these columns are not used: {', '.join(unused[:10])}.")
