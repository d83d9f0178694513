"""Tables of time intervals, whose rows can be merged without losing totals or extremes.

A table is a dict of named arrays, each with one row for each interval. A single cycle, a point of a chart, a
stored interval and the whole period of a report are all such rows. A column of sums may be left out of a
table, and then counts as zero.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.control.arrays import Floats, Mask

Intervals = dict[str, Floats]

_LOWEST = frozenset({"start_s", "v_low_pu", "p_limit_low_kw", "q_set_low_kvar"})
_HIGHEST = frozenset({"end_s", "v_high_pu", "q_set_high_kvar"})
# The columns that are means, each with the column that says for how long it was averaged. Columns that are
# not listed here or above are sums.
_MEANS = {
    "v_pu": "good_s",
    "p_kw": "good_s",
    "q_kvar": "good_s",
    "p_available_kw": "good_s",
    "p_limit_kw": "p_limited_s",
    "q_set_kvar": "q_set_s",
}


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
        name: np.concatenate(
            [table[name] if name in table else np.zeros((row_count(table), *shape)) for table in tables]
        )
        for name, shape in shapes.items()
    }


def coarsen(table: Intervals, step_s: float) -> Intervals:
    """Merge consecutive rows that start within the same `step_s` of the wall clock.

    Only consecutive rows merge, so the order of recording survives a jump of the clock.
    """
    if not row_count(table):
        return table
    steps = np.floor(table["start_s"] / step_s)
    return merge(table, np.flatnonzero(np.concatenate([[True], steps[1:] != steps[:-1]])))


def total(table: Intervals) -> Intervals:
    """All the rows merged into one."""
    return merge(table, np.zeros(1, np.intp)) if row_count(table) else table


def merge(table: Intervals, first_rows: NDArray[np.intp]) -> Intervals:
    """Merge each group of consecutive rows into one. `first_rows` holds the index at which each begins."""
    if len(first_rows) == row_count(table):
        return table
    return {name: _merge_column(table, name, first_rows) for name in table}


def _merge_column(table: Intervals, name: str, first_rows: NDArray[np.intp]) -> Floats:
    column = table[name]
    if name not in _MEANS:
        rule = np.fmin if name in _LOWEST else np.fmax if name in _HIGHEST else np.add
        return rule.reduceat(column, first_rows)
    known = np.isfinite(column)
    # The weights may have a column for each device, but powers exist only for inverters. Inverters come
    # first, so the leading columns are the right ones.
    weight_s = table[_MEANS[name]][:, : column.shape[1]] * known
    weighted = np.add.reduceat(np.where(known, column, 0.0) * weight_s, first_rows)
    with np.errstate(invalid="ignore"):
        return weighted / np.add.reduceat(weight_s, first_rows)
