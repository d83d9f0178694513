"""Tables of time intervals, whose rows can be merged without losing totals or extremes.

A table is a dict of named arrays, each with one row for each interval. A single cycle, a point of a chart, a
stored interval and the whole period of a report are all such rows. A column of sums may be left out of a
table, and then counts as zero; any other that is left out counts as unknown. Columns whose names agree up to
the first dot, such as `v_pu` and `v_pu.a`, are merged by the same rule.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.control.arrays import Floats, Mask

Intervals = dict[str, Floats]

TEN_MINUTES_S = 600.0
"""Standards judge a voltage by its means over the clock's blocks of this length."""
PHASE_SECONDS = "v_s"
"""The stem of the columns that say for how long each phase's voltage was known."""

_LOWEST = frozenset(
    {"start_s", "v_low_pu", "p_limit_low_kw", "q_set_low_kvar", "meter_p_low_kw", "order_low_kw"}
)
_HIGHEST = frozenset(
    {"end_s", "v_high_pu", "q_set_high_kvar", "meter_p_high_kw", "meter_current_high_a", "order_high_kw"}
)
# The columns that are means, each with the column that says for how long it was averaged. Columns that are
# not listed here or above are sums.
_MEANS = {
    "v_pu": "good_s",
    "p_kw": "good_s",
    "q_kvar": "good_s",
    "p_available_kw": "good_s",
    "p_limit_kw": "p_limited_s",
    "q_set_kvar": "q_set_s",
    "meter_p_kw": "meter_s",
    "meter_q_kvar": "meter_s",
    "meter_current_a": "meter_s",
}
_NOT_SUMS = _LOWEST | _HIGHEST | _MEANS.keys()


def row_count(table: Intervals) -> int:
    return len(table["start_s"]) if table else 0


def select(table: Intervals, rows: slice | Mask | NDArray[np.intp]) -> Intervals:
    """The chosen rows as a copy, so that the memory of the other rows can be freed."""
    return {name: column[rows].copy() for name, column in table.items()}


def join(tables: Sequence[Intervals]) -> Intervals:
    """The rows of all the tables, in order. The tables must describe the same devices."""
    tables = [table for table in tables if row_count(table)]
    if len(tables) == 1:
        return tables[0]
    shapes = {name: column.shape[1:] for table in tables for name, column in table.items()}
    return {
        name: np.concatenate([column_of(table, name, shape) for table in tables])
        for name, shape in shapes.items()
    }


def column_of(table: Intervals, name: str, row_shape: tuple[int, ...] = ()) -> Floats:
    """The column, or what it counts as if the table leaves it out."""
    if name in table:
        return table[name]
    return np.full((row_count(table), *row_shape), np.nan if _stem(name) in _NOT_SUMS else 0.0)


def _stem(name: str) -> str:
    return name.partition(".")[0]


def coarsen(table: Intervals, step_s: float) -> Intervals:
    """Merge consecutive rows that start within the same `step_s` of the wall clock.

    Only consecutive rows merge, so the order of recording survives a jump of the clock. A step of up to ten
    minutes also ends with each ten-minute block, so that the blocks' means can still be found.
    """
    if not row_count(table):
        return table
    steps = np.floor(table["start_s"] / step_s)
    if step_s < TEN_MINUTES_S:
        steps += np.floor(table["start_s"] / TEN_MINUTES_S)
    return merge(table, np.flatnonzero(np.concatenate([[True], steps[1:] != steps[:-1]])))


def total(table: Intervals) -> Intervals:
    """All the rows merged into one."""
    return merge(table, np.zeros(1, np.intp)) if row_count(table) else table


def merge(table: Intervals, first_rows: NDArray[np.intp]) -> Intervals:
    """Merge each group of consecutive rows into one. `first_rows` holds the index at which each begins."""
    if len(first_rows) == row_count(table):
        return table
    return {name: _merge_column(table, name, first_rows) for name in table}


def averaged_s(table: Intervals, name: str) -> Floats:
    """For how long a column of means was averaged. A phase may be missing from a good reading."""
    stem, _, letter = name.partition(".")
    return table.get(f"{PHASE_SECONDS}.{letter}", table["good_s"]) if stem == "v_pu" else table[_MEANS[stem]]


def _merge_column(table: Intervals, name: str, first_rows: NDArray[np.intp]) -> Floats:
    column, stem = table[name], _stem(name)
    if stem not in _MEANS:
        rule = np.fmin if stem in _LOWEST else np.fmax if stem in _HIGHEST else np.add
        return rule.reduceat(column, first_rows)
    known = np.isfinite(column)
    # The weights may have a column for each device, but powers exist only for inverters. Inverters come
    # first, so the leading columns are the right ones.
    weight_s = averaged_s(table, name)[:, : column.shape[1]] * known
    weighted = np.add.reduceat(np.where(known, column, 0.0) * weight_s, first_rows)
    with np.errstate(invalid="ignore"):
        return weighted / np.add.reduceat(weight_s, first_rows)
