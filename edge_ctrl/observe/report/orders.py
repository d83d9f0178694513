"""Finds each stretch of time in which a source had an order in force."""

import numpy as np

from edge_ctrl.observe.history.intervals import Intervals, join, merge, row_count, select
from edge_ctrl.observe.history.orders import by_order
from edge_ctrl.observe.status.document import Json

# An order outlasts a restart, so a pause as short as one does not end its stretch.
_LONGEST_PAUSE_S = 90.0


class OrderPeriods:
    """The intervals must be added in the order of recording."""

    def __init__(self) -> None:
        self._periods: dict[str, Intervals] = {}

    def add(self, table: Intervals) -> None:
        for key, rows in by_order(table).items():
            rows = join([self._periods.get(key, {}), select(rows, rows["order_s"] > 0)])
            if row_count(rows):
                is_new = np.abs(rows["start_s"][1:] - rows["end_s"][:-1]) > _LONGEST_PAUSE_S
                self._periods[key] = merge(rows, np.flatnonzero(np.concatenate([[True], is_new])))

    def found(self) -> list[Json]:
        found: list[Json] = [
            {
                "kind": key.partition(".")[0],
                "source": key.partition(".")[2],
                "from_s": float(rows["start_s"][row]),
                "to_s": float(rows["end_s"][row]),
                "in_force_s": float(rows["order_s"][row]),
                "unmet_s": float(rows["order_unmet_s"][row]),
                "limit_low_kw": float(rows["order_low_kw"][row]),
                "limit_high_kw": float(rows["order_high_kw"][row]),
            }
            for key, rows in self._periods.items()
            for row in range(row_count(rows))
        ]
        return sorted(found, key=lambda period: period["from_s"])
