"""A scenario's `load_kw` file: measured loads by name, with a column for each or a row for each reading."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.lab.scenario.series import Starts, note_start, rising_times
from edge_ctrl.lab.scenario.tables import out_of_range
from edge_ctrl.problems import InputError, Problem, first_few, suggest
from edge_ctrl.tables.names import NameIndex
from edge_ctrl.tables.reader import read_table
from edge_ctrl.tables.table import Table, refuse
from edge_ctrl.tables.time_columns import TIME_COLUMNS
from edge_ctrl.tables.timeline import Timeline
from simulators.network.feeder import Feeder
from simulators.network.series import CONSTANT, Series

_NAME_COLUMNS = ("name", "load", "meter", "customer", "id")
_POWER_COLUMNS = {"kw": ("kw", "p_kw", "load_kw", "power_kw"), "kvar": ("kvar", "q_kvar", "load_kvar")}
_WITH_UNIT = re.compile(
    r"(.+?)[\s._]*[(\[]?(?:(?<=[\s._(\[])[pq]_?)?(?<![a-z])(kw|kvar)[)\]]?", re.IGNORECASE
)
_ENERGY = re.compile(r"(?<![a-z])(kwh|kvarh)\b|[\s_(\[]wh[)\]]?$", re.IGNORECASE)
_RANGE_KW = (-1e6, 1e6)
_MOST_VALUES = 20_000_000


class _Column(NamedTuple):
    """One load's P or Q, with NaN where a reading is missing."""

    name: str
    unit: str
    place: str
    times_s: Floats
    values: Floats


def read_meter_data(path: Path, feeder: Feeder, notes: list[str], starts: Starts) -> tuple[Series, Series]:
    """The loads' P, and the Q of those for which it is given, in columns named as the feeder names them."""
    table = read_table(path, (), (*TIME_COLUMNS, *_NAME_COLUMNS, *_POWER_COLUMNS["kw"]))
    timeline = Timeline(table)
    _refuse_energies(table)
    is_long = any(map(table.has, _NAME_COLUMNS))
    columns = _matched(path, feeder, list((_long if is_long else _wide)(table, timeline, starts)))
    times_s = (
        np.unique(np.concatenate([column.times_s for column in columns])) if is_long else columns[0].times_s
    )
    if len(times_s) * len(columns) > _MOST_VALUES:
        cause = f"{len(columns):,} series at {len(times_s):,} different times would not fit in memory"
        raise InputError(Problem(path, "", cause, "Shorten it, or round its times to the minute."))
    if missing := sum(int(np.isnan(column.values).sum()) for column in columns):
        table.header.note(f"readings with no value are interpolated ({missing:,} of them)")
    if short := dict.fromkeys(column.name for column in columns if _is_short(column, times_s)):
        table.header.note(
            "the data of these loads start late or end early, "
            f"and their nearest reading holds: {first_few([*short])}"
        )
    metered = {column.name for column in columns}
    if others := [
        load.name for load in feeder.all_loads() if not (load.name in metered or load.is_generator)
    ]:
        table.header.note(f"these loads have no data, and stay as the feeder gives them: {first_few(others)}")
    notes += table.header.notes
    kw, kvar = (
        {column.name: _at(times_s, column) for column in columns if column.unit == unit}
        for unit in _POWER_COLUMNS
    )
    return Series(times_s, kw), Series(times_s, kvar) if kvar else CONSTANT


def _refuse_energies(table: Table) -> None:
    """A heading does not show whether they are a register's readings, nor which interval each belongs to."""
    if heading := next(filter(_ENERGY.search, table.columns), None):
        place = f'row {table.header.row_number}, column "{heading}"'
        mend = "Give the mean power in kW: for energies per quarter of an hour, four times the kWh."
        raise InputError(Problem(table.header.path, place, "this is an energy, and not a power", mend))


def _wide(table: Table, timeline: Timeline, starts: Starts) -> Iterator[_Column]:
    headings = [column for column in table.columns if column not in timeline.columns]
    place = f"row {table.header.row_number}"
    if not headings:
        raise InputError(Problem(table.header.path, place, "no column is a load's", "Add one for each load."))
    times_s = rising_times(table, timeline, starts)
    for heading, values in zip(headings, _powers(table, headings).T, strict=True):
        name, unit = found.groups() if (found := _WITH_UNIT.fullmatch(heading)) else (heading, "kw")
        yield _Column(name, unit.lower(), f'{place}, column "{heading}"', times_s, values)


def _long(table: Table, timeline: Timeline, starts: Starts) -> Iterator[_Column]:
    label = table.column_among(_NAME_COLUMNS)
    headings = {
        unit: table.column_among(usual)
        for unit, usual in _POWER_COLUMNS.items()
        if unit == "kw" or any(map(table.has, usual))
    }
    if others := [
        name for name in table.columns if name not in (*timeline.columns, label, *headings.values())
    ]:
        cause = f'column "{others[0]}" is not understood'
        mend = "Remove it. A load's bus and phases come from the feeder."
        raise InputError(Problem(table.header.path, f"row {table.header.row_number}", cause, mend))
    names = table.texts(label)
    restarts = {row for row in range(2, len(names)) if names[row] != names[row - 1] == names[row - 2]}
    # Rows in the order of time may also have one name twice in a row, but then names return.
    is_by_load = sum(one != other for one, other in pairwise(names)) < len(set(names))
    times_s, powers = (
        timeline.seconds(table, restarts if is_by_load else ()),
        _powers(table, [*headings.values()]),
    )
    if table.header.time_style.start or times_s.min() < 0:
        times_s = times_s - times_s.min()
    note_start(table, timeline, times_s, starts)
    rows_of: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows_of.setdefault(name, []).append(row)
    for name, unsorted in rows_of.items():
        rows = np.array(unsorted)[times_s[unsorted].argsort(kind="stable")]
        if len(repeats := rows[1:][np.diff(times_s[rows]) == 0]):
            cause = f'"{name}" already has a reading at this time'
            raise InputError(table.problem(repeats[0], label, cause, "Remove one, or add them up."))
        for unit, values in zip(headings, powers[rows].T, strict=True):
            if unit == "kw" or np.isfinite(values).any():
                yield _Column(name, unit, f"row {table.row_numbers[unsorted[0]]}", times_s[rows], values)


def _powers(table: Table, headings: list[str]) -> Floats:
    values = table.matrix(headings, missing=math.nan)
    refuse(list(out_of_range(table, headings, values, _RANGE_KW, "Give the power in kW or kvar.")))
    return values


def _matched(path: Path, feeder: Feeder, columns: list[_Column]) -> list[_Column]:
    """The same columns, each with the name of its load."""
    names = [load.name for load in feeder.all_loads()]
    index, problems = NameIndex(names), []
    matched: dict[tuple[str, str], _Column] = {}
    for column in columns:
        found = index.find(column.name) or index.find(re.sub(r"(?i)^(load\.|bus[\s_]*)", "", column.name))
        if not found:
            mend = suggest(column.name, names, f"Its loads are {first_few(names, 4) or 'none'}.")
            problems.append(Problem(path, column.place, f'the feeder has no load "{column.name}"', mend))
        elif (key := (names[found[0]], column.unit)) in matched:
            problems.append(Problem(path, column.place, f'load "{key[0]}" is given twice', "Remove one."))
        elif np.isnan(column.values).all():
            problems.append(Problem(path, column.place, f'load "{key[0]}" has no value', "Remove it."))
        else:
            matched[key] = column._replace(name=key[0])
    for (name, _), column in matched.items():
        if (name, "kw") not in matched:
            problems.append(Problem(path, column.place, f'load "{name}" has kvar but no kW', "Add its kW."))
    refuse(list(dict.fromkeys(problems)))
    return list(matched.values())


def _is_short(column: _Column, times_s: Floats) -> bool:
    """Meters that are read at different moments may start and end one interval apart."""
    known_s = column.times_s[np.isfinite(column.values)]
    interval_s = np.diff(known_s).max(initial=0)
    return bool(max(known_s[0] - times_s[0], times_s[-1] - known_s[-1]) > interval_s)


def _at(times_s: Floats, column: _Column) -> Floats:
    known = np.isfinite(column.values)
    values = np.interp(times_s, column.times_s[known], column.values[known])
    # Two rows with one time make a step, which interpolation alone would lose.
    return np.where(known, column.values, values) if column.times_s is times_s else values
