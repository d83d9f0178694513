"""A scenario's time series: the sun and the loads."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.lab.scenario.night import gaps_in_daylight
from edge_ctrl.lab.scenario.tables import InverterRow, note_unused, out_of_range
from edge_ctrl.problems import InputError, Problem, suggest
from edge_ctrl.tables.names import NameIndex
from edge_ctrl.tables.reader import read_table
from edge_ctrl.tables.table import MOST_PROBLEMS, Table, refuse
from edge_ctrl.tables.time_columns import TIME_COLUMNS, stated_unit_s
from edge_ctrl.tables.timeline import Timeline
from edge_ctrl.tables.typical_year import joined_into_one_year
from simulators.network.feeder import Feeder
from simulators.network.series import Series

_BUS_COLUMN = re.compile(r"(?:bus[\s_]*)?(\d{1,15}(?:[.,]\d*)?(?:e\+?\d\d?)?)", re.IGNORECASE)
# Sensors read a little below zero at night, and a cloud's edge lifts the sun above the rating.
_PV_RANGE = (-0.05, 1.5)
_LOAD_RANGE = (-50.0, 50.0)
# DWD and TMY3 files write these for a missing value.
_NO_VALUE_CODES = (-999, -9900, -9999)
_HOUR_S = 3600
_DAY_S = 24 * _HOUR_S

Starts = dict[Path, datetime]
"""For each file with dates or clock times, the one that is taken as time 0."""


def read_pv(
    path: Path, inverters: Sequence[InverterRow], notes: list[str], starts: Starts
) -> tuple[Series, dict[str, str]]:
    """The series, and by each inverter's name the column that it follows."""
    table = read_table(path, (), [*TIME_COLUMNS, *{row.pv or row.name for row in inverters}])
    timeline = Timeline(table)
    offered = [column for column in table.columns if column not in timeline.columns]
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
    columns = list(dict.fromkeys(chosen.values()))
    times_s, sun = rising_times(table, timeline, starts), table.matrix(columns, missing=math.nan)
    sun[np.isin(sun, _NO_VALUE_CODES)] = math.nan
    mend = "Give the power as a share of the rating: 1 is full power."
    refuse(list(out_of_range(table, columns, sun, _PV_RANGE, mend)))
    sun = _with_dark_nights(table, columns, times_s, sun)
    notes += table.header.notes
    return Series(times_s, dict(zip(columns, sun.T, strict=True))), chosen


def _with_dark_nights(table: Table, columns: list[str], times_s: Floats, sun: Floats) -> Floats:
    if not (missing := np.count_nonzero(np.isnan(sun))):
        return sun
    start, midnight_s = table.header.time_style.start, None
    if start:
        midnight_s = (start.replace(hour=0, minute=0, second=0) - start).total_seconds()
    gaps = gaps_in_daylight(times_s, sun, midnight_s)
    first_rows = np.argwhere(gaps & ~np.vstack([np.zeros_like(gaps[:1]), gaps[:-1]]))[: MOST_PROBLEMS + 1]
    problems = []
    for row, column in first_rows.tolist():
        last = row + int(np.append(gaps[row:, column], False).argmin()) - 1
        extent = f" from here to row {table.row_numbers[last]}" if last > row else ""
        cause = f"there is no value{extent}, and the sun may have shone then"
        mend = "Give the values, with 0 for no sun, or delete the rows to have them interpolated."
        problems.append(table.problem(row, columns[column], cause, mend))
    refuse(problems)
    table.header.note(f"cells with no value at night are taken as no sun ({missing:,} of them)")
    return np.nan_to_num(sun)


def read_load(path: Path, feeder: Feeder | None, notes: list[str], starts: Starts) -> Series:
    """Its columns are named by bus number. `feeder` is None when it could not be read."""
    table = read_table(path, (), TIME_COLUMNS)
    columns = _columns_by_bus(table, feeder)
    timeline, spelt = Timeline(table), list(columns.values())
    note_unused(table, [*timeline.columns, *spelt], notes)
    times_s, values = rising_times(table, timeline, starts), table.matrix(spelt)
    mend = "Give a multiplier: 1 is the feeder file's load."
    refuse(list(out_of_range(table, spelt, values, _LOAD_RANGE, mend)))
    notes += table.header.notes
    return Series(times_s, dict(zip(columns, values.T, strict=True)))


def _columns_by_bus(table: Table, feeder: Feeder | None) -> dict[str, str]:
    buses, loads = (feeder.buses, feeder.loads) if feeder else ((), ())
    bus_index, load_index = NameIndex([bus.label for bus in buses]), NameIndex([load.name for load in loads])
    columns: dict[str, str] = {}
    faults = []
    in_kw = "For meter data in kW, name this file in load_kw."
    for heading in table.columns:
        match = _BUS_COLUMN.fullmatch(heading)
        label = f"{float(match[1].replace(',', '.')):.15g}" if match else heading
        found = bus_index.find(heading) or bus_index.find(label)
        key = str(buses[found[0]].number) if found else label
        if key in columns:
            faults.append((f"bus {label} has two columns", "Remove one."))
        elif found or (match and not feeder):
            columns[key] = heading
        elif match:
            faults.append((f"the feeder has no bus {label}", "Correct that column's name."))
        elif load_index.find(heading):
            faults.append((f'"{heading}" is a load, and this file multiplies the loads of buses', in_kw))
    if not columns and not faults and feeder:
        faults.append(("no column is named for a bus", f"Head each with its bus. {in_kw}"))
    refuse([Problem(table.header.path, f"row {table.header.row_number}", *fault) for fault in faults])
    return columns


def rising_times(table: Table, timeline: Timeline, starts: Starts) -> Floats:
    header, column = table.header, " and ".join(timeline.columns)
    times_s, start = timeline.seconds(table), header.time_style.start
    if start and (joined_s := joined_into_one_year(times_s, start)) is not None:
        header.note("its months come from different years, and are taken as one typical year")
        times_s = joined_s
    steps_s = np.diff(times_s)
    if (steps_s < 0).any():
        row = int((steps_s < 0).argmax())
        mend = "Sort the rows by time, earliest first."
        if start and start.tzinfo is None and steps_s[row] >= -_HOUR_S:
            mend += " If summer time ended here, give the times in UTC or with their offsets instead."
        raise InputError(table.problem(row + 1, column, "this time is earlier than the one above", mend))
    # Two rows with one time make a step, but a row between two such has no effect at all.
    if len(hidden := np.flatnonzero(times_s[2:] == times_s[:-2])):
        if (start or stated_unit_s(column) == _DAY_S) and (steps_s % _DAY_S == 0).all():
            cause = "several rows have this date, and no column gives their time of day"
            raise InputError(table.problem(hidden[0], column, cause, 'Add a column "time", like 12:00.'))
        header.note(
            f"three or more rows share the time of row {table.row_numbers[hidden[0]]}. "
            "Of such rows, only the first and the last count"
        )
    note_start(table, timeline, times_s, starts)
    return times_s


def note_start(table: Table, timeline: Timeline, times_s: Floats, starts: Starts) -> None:
    """Say how the file's times, in the order of its rows, are laid on the scenario's."""
    header, row = table.header, int(times_s.argmin())
    first = " ".join(table.only([row]).texts(column)[0] for column in timeline.columns)
    if start := header.time_style.start:
        starts[header.path] = start + timedelta(seconds=times_s[row] - times_s[0])
    if header.time_style.presumes_seconds and np.ptp(times_s):
        header.note(
            f'column "{timeline.columns[0]}" is taken as seconds, so the file covers {np.ptp(times_s):g} s. '
            "Head it time_s, time_min or time_h to state the unit"
        )
    if times_s[row] == 0 and re.search("[1-9]", first):
        header.note(f'its first time, "{first[:40]}", is taken as time 0')
    elif times_s[row] > 0:
        header.note(f"it starts at {times_s[row]:g} s; its first row holds until then")
