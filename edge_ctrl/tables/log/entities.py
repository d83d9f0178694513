"""Converts a log with one value in each row into a table with one row for each poll of the devices.

Home Assistant exports its history in this form, and calls each series of values an entity.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.tables.table import Header, Table
from edge_ctrl.tables.timeline import Timeline

ENTITY_COLUMNS = ("entity_id", "series", "metric")
VALUE_COLUMNS = ("state", "value")

Floats = NDArray[np.float64]

# Only changes are recorded, so a value holds until the next one. A real voltage never stays the same for this
# many polls, so it counts as missing after that.
_LONGEST_HOLD_IN_POLLS = 60
_WIDEST_SPREAD_IN_POLLS = 0.25
_CELLS_IN_A_BLOCK = 200_000


@dataclass(frozen=True, slots=True, eq=False)
class Changes:
    """One entity's values, oldest first."""

    time_s: Floats
    values: Floats
    row_numbers: NDArray[np.intp]


def has_entities(table: Table) -> bool:
    return any(map(table.has, ENTITY_COLUMNS)) and any(map(table.has, VALUE_COLUMNS))


class EntityLog:
    """Gathers every entity's values. The export lists one entity after another, so it cannot be streamed."""

    def __init__(self, first: Table, rest: Iterator[Table]) -> None:
        self._timeline = Timeline(first)
        self._entity, self._value = first.column_among(ENTITY_COLUMNS), first.column_among(VALUE_COLUMNS)
        self._numbers: dict[str, int] = {}
        # Other entities have states such as "on". A bad value counts only if its entity is asked for.
        self._first_bad_row: dict[int, Table] = {}
        parts = [self._read(first), *map(self._read, rest)]
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.lexsort((columns[1], columns[0]))
        self._entities, self._time_s, self._values, self._row_numbers = (each[order] for each in columns)

    @property
    def names(self) -> list[str]:
        return list(self._numbers)

    def changes(self, name: str | None) -> Changes:
        number = -1 if name is None else self._numbers[name]
        if bad_row := self._first_bad_row.get(number):
            bad_row.numbers(self._value, missing=math.nan)
        rows = slice(*np.searchsorted(self._entities, [number, number + 1]))
        return Changes(self._time_s[rows], self._values[rows], self._row_numbers[rows].astype(np.intp))

    def _read(self, block: Table) -> tuple[Floats, ...]:
        entities = [self._numbers.setdefault(name, len(self._numbers)) for name in block.texts(self._entity)]
        values, bad_rows = block.numbers_where_possible(self._value)
        for row in bad_rows:
            if entities[row] not in self._first_bad_row:
                self._first_bad_row[entities[row]] = block.only([row])
        return (
            np.array(entities, float),
            self._timeline.seconds(block),
            values,
            np.array(block.row_numbers, float),
        )


def rows_of_polls(
    header: Header, series: Sequence[Changes], voltages: int
) -> Iterator[tuple[Floats, Floats]]:
    """Blocks of times, and of each series' value at those times. The first `voltages` series are voltages."""
    present = [each.time_s for each in series if len(each.time_s)]
    poll_s = _poll_interval_s([each.time_s for each in series[:voltages]])
    times_s = np.unique(np.concatenate(present))
    ends = _ends_of_polls(times_s, poll_s)
    spread_s = float(np.median(times_s[ends] - times_s[np.append(0, ends[:-1] + 1)]))
    if spread_s > _WIDEST_SPREAD_IN_POLLS * poll_s:
        header.note(
            f"the values of one row were recorded up to {spread_s:.3g} s apart, in polls of {poll_s:.3g} s. "
            "If the powers changed within that time, the model comes out too small"
        )
    # Rows start once every series has begun. Before that, a missing Q would look like an inverter without Q.
    ends_s = times_s[ends][times_s[ends] >= max(each[0] for each in present)]
    for block_s in np.array_split(
        ends_s, min(math.ceil(len(ends_s) * len(series) / _CELLS_IN_A_BLOCK), len(ends_s))
    ):
        columns = [
            _held(each, block_s, _LONGEST_HOLD_IN_POLLS * poll_s if number < voltages else math.inf)
            for number, each in enumerate(series)
        ]
        yield block_s, np.column_stack(columns)


def _poll_interval_s(voltage_times_s: list[Floats]) -> float:
    """Estimate the time between polls from the voltages, which change at nearly every poll."""
    steps_s = np.concatenate([np.diff(each) for each in voltage_times_s])
    return float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else 1.0


def _ends_of_polls(times_s: Floats, poll_s: float) -> NDArray[np.intp]:
    """The index in `times_s` of each poll's last value.

    The values of one poll arrive moments apart, so a poll is taken to end at the longest pause within
    `poll_s` of its start.
    """
    pauses_s = np.diff(times_s, append=math.inf)
    # A poll that comes a little early must not join the one before.
    beyond = np.searchsorted(times_s, times_s + 0.9 * poll_s, side="right")
    ends, start = [], 0
    while start < len(times_s):
        ends.append(start + int(pauses_s[start : beyond[start]].argmax()))
        start = ends[-1] + 1
    return np.array(ends, dtype=np.intp)


def _held(changes: Changes, times_s: Floats, longest_s: float) -> Floats:
    if not len(changes.time_s):
        return np.full(len(times_s), np.nan)
    latest = np.searchsorted(changes.time_s, times_s, side="right") - 1
    return np.where(times_s - changes.time_s[latest] <= longest_s, changes.values[latest], np.nan)
