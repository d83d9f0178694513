"""A scenario's CSV files: the inverters, the sun and the loads."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_ctrl.control.signals import Floats
from edge_ctrl.lab.scenario_file import is_usable_name
from edge_ctrl.problems import InputError, Problem, Problems, suggest
from edge_ctrl.tables.names import NameIndex, fold
from edge_ctrl.tables.reader import TIME_COLUMNS, read_table
from edge_ctrl.tables.table import MOST_PROBLEMS, Table, refuse
from simulators.series import Series

MOST_INVERTERS = 2000
SITE_KEYS = ("weight", "p_min_kw", "p_max_kw", "p_ramp_kw_per_s", "q_ramp_kvar_per_s")
"""Columns that only the controller reads, as it reads those keys of a site file."""

_REQUIRED = ("name", "bus", "rated_kw", "q_max_kvar")
_RANGES = {
    "bus": (0, 1e15),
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
_ORDERED = (
    ("q_max_kvar", "rated_kva"),
    ("p_min_kw", "p_max_kw"),
    ("p_min_kw", "rated_kw"),
    ("p_max_kw", "rated_kw"),
)
_BUS_COLUMN = re.compile(r"(?:bus[\s_]*)?(\d{1,15}(?:[.,]\d*)?(?:e\+?\d\d?)?)", re.IGNORECASE)
# Sensors read a little below zero at night, and a cloud's edge lifts the sun above the rating.
_PV_RANGE = (-0.05, 1.5)
_LOAD_RANGE = (-50.0, 50.0)


@dataclass(frozen=True, slots=True)
class InverterRow:
    name: str
    pv: str
    """Empty when not given."""
    numbers: dict[str, float]
    """By column, for the cells that have a value."""
    place: str

    @property
    def bus(self) -> int:
        return int(self.numbers["bus"])


def read_inverters(path: Path, notes: list[str]) -> list[InverterRow]:
    table = read_table(path, _REQUIRED, ("pv", *_RANGES))
    if len(table) > MOST_INVERTERS:
        cause = f"has {len(table):,} inverters, more than the limit of {MOST_INVERTERS:,}"
        raise InputError(Problem(path, "", cause, "Merge those that share a bus."))
    problems = Problems()
    values: dict[str, Floats] = {}
    for column in filter(table.has, _RANGES):
        with problems.gathering():
            values[column] = table.numbers(column, missing=None if column in _REQUIRED else math.nan)
    names = table.texts("name")
    refuse([*problems.found, *_name_problems(table, names), *_number_problems(table, values)])
    _note_unused(table, [column for column in ("name", "pv", *_RANGES) if table.has(column)], notes)
    series = table.texts("pv") if table.has("pv") else [""] * len(table)
    return [
        InverterRow(
            name=names[row],
            pv=series[row],
            numbers={key: float(cells[row]) for key, cells in values.items() if not math.isnan(cells[row])},
            place=f"row {table.row_numbers[row]}",
        )
        for row in range(len(table))
    ]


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
        yield from _out_of_range(
            table, [column], cells[:, None], _RANGES[column], "Check the value and its unit."
        )
    for row in np.flatnonzero(values.get("bus", np.zeros(0)) % 1).tolist():
        yield table.problem(row, "bus", "this is not a whole number", "Give the feeder's bus number.")
    for lower, upper in _ORDERED:
        if lower in values and upper in values:
            for row in np.flatnonzero(values[lower] > values[upper]).tolist():
                yield table.problem(row, lower, f"this is above {upper}", "Correct one of the two.")


def read_pv(path: Path, inverters: Sequence[InverterRow], notes: list[str]) -> tuple[Series, dict[str, str]]:
    """The series, and by each inverter's name the column that it follows."""
    table = read_table(path, (), [*TIME_COLUMNS, *{row.pv or row.name for row in inverters}])
    time_column = table.column_among(TIME_COLUMNS)
    offered = [column for column in table.columns if column != time_column]
    index = NameIndex(offered)
    chosen: dict[str, str] = {}
    problems: dict[str, Problem] = {}
    for row in inverters:
        if found := index.find(row.pv or row.name) or ([0] if len(offered) == 1 and not row.pv else []):
            chosen[row.name] = offered[found[0]]
        else:
            cause = f'there is no column "{row.pv or row.name}", which inverter "{row.name}" follows'
            mend = suggest(row.pv, offered, "Name one of its columns in the inverter table's pv column.")
            problems.setdefault(row.pv, Problem(path, f"row {table.header.row_number}", cause, mend))
    refuse(list(problems.values()))
    mend = "Give the power as a share of the rating: 1 is full power."
    columns = {column: column for column in chosen.values()}
    return _series(table, columns, _PV_RANGE, mend, notes), chosen


def read_load(path: Path, buses: Collection[int] | None, notes: list[str]) -> Series:
    """`buses` is None when the feeder could not be read."""
    table = read_table(path, (), TIME_COLUMNS)
    place = f"row {table.header.row_number}"
    columns: dict[str, str] = {}
    problems = []
    for match in filter(None, map(_BUS_COLUMN.fullmatch, table.columns)):
        number = float(match[1].replace(",", "."))
        bus = int(number) if number.is_integer() else number
        if str(bus) in columns:
            problems.append(Problem(path, place, f"bus {bus} has two columns", "Remove one."))
        elif buses is not None and bus not in buses:
            problems.append(
                Problem(path, place, f"the feeder has no bus {bus}", "Correct that column's name.")
            )
        columns[str(bus)] = match[0]
    if not columns:
        problems.append(Problem(path, place, "no column is named for a bus", "Head each with a bus number."))
    refuse(problems)
    _note_unused(table, [table.column_among(TIME_COLUMNS), *columns.values()], notes)
    return _series(table, columns, _LOAD_RANGE, "Give a multiplier: 1 is the feeder file's load.", notes)


def _series(
    table: Table, columns: dict[str, str], limits: tuple[float, float], mend: str, notes: list[str]
) -> Series:
    """`columns` gives the file's spelling of each name in the series."""
    time_column, spelt = table.column_among(TIME_COLUMNS), list(columns.values())
    times_s, values = table.times(time_column), table.matrix(spelt)
    problems = list(_out_of_range(table, spelt, values, limits, mend))
    for row in np.flatnonzero(np.diff(times_s) < 0)[:1].tolist():
        cause = "this time is earlier than the one above"
        problems.append(table.problem(row + 1, time_column, cause, "Sort the rows by time, earliest first."))
    refuse(problems)
    first = table.texts(time_column)[0]
    if times_s[0] == 0 and re.search("[1-9]", first):
        notes.append(f'{table.header.path}: its first time, "{first[:40]}", is taken as time 0.')
    elif times_s[0] > 0:
        notes.append(f"{table.header.path}: it starts at {times_s[0]:g} s; its first row holds until then.")
    return Series(times_s, dict(zip(columns, values.T, strict=True)))


def _out_of_range(
    table: Table, columns: Sequence[str], values: Floats, limits: tuple[float, float], mend: str
) -> Iterator[Problem]:
    lowest, highest = limits
    for row, column in np.argwhere((values < lowest) | (values > highest))[: MOST_PROBLEMS + 1].tolist():
        value = values[row, column]
        cause = f"{value:g} is below {lowest:g}" if value < lowest else f"{value:g} is above {highest:g}"
        yield table.problem(row, columns[column], cause, mend)


def _note_unused(table: Table, used: Sequence[str], notes: list[str]) -> None:
    taken = set(table.header.positions(used))
    unused = [
        f'"{name[:40]}"' if name else f"number {at + 1}"
        for at, name in enumerate(table.header.names)
        if at not in taken
    ]
    if unused:
        notes.append(f"{table.header.path}: these columns are not used: {', '.join(unused[:10])}.")
