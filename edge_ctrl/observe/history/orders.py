"""The history's columns for the orders in force. Each name ends in an order's kind and its source."""

from collections.abc import Sequence

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.observe.history.intervals import Intervals
from edge_ctrl.observe.record import CycleRecord


def order_columns(records: Sequence[CycleRecord], span_s: Floats) -> Intervals:
    """Of several orders with the same kind and source, the lowest counts."""
    limits: dict[str, Floats] = {}
    for row, record in enumerate(records):
        for order in reversed(record.orders):
            if (key := f"{order.kind}.{order.source}") not in limits:
                limits[key] = np.full((2, len(records)), np.nan)
            limits[key][:, row] = order.limit_kw, order.state == "unmet"
    table = {}
    for key, (limit_kw, is_unmet) in limits.items():
        table[f"order_s.{key}"] = np.isfinite(limit_kw) * span_s[:, 0]
        table[f"order_unmet_s.{key}"] = (is_unmet == 1) * span_s[:, 0]
        table[f"order_low_kw.{key}"] = table[f"order_high_kw.{key}"] = limit_kw
    return table


def by_order(table: Intervals) -> dict[str, Intervals]:
    """For each kind and source, such as "export.mqtt", its columns under their plain names."""
    keys = [name.removeprefix("order_s.") for name in table if name.startswith("order_s.")]
    stems = ("order_s", "order_unmet_s", "order_low_kw", "order_high_kw")
    times = {name: table[name] for name in ("start_s", "end_s")}
    return {key: times | {stem: table[f"{stem}.{key}"] for stem in stems} for key in keys}
