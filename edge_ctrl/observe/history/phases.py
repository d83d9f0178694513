"""The history's columns for each phase's voltage, and for the flows at meters.

A phase's column ends in its letter, as `v_pu.a` does. Columns that begin with `meter_` have an entry for each
meter, and not for each device. Power counts as positive towards the grid.
"""

from collections import defaultdict
from functools import lru_cache

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, Indices
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.observe.history.intervals import PHASE_SECONDS, Intervals
from edge_ctrl.tables.measurement import Quantity

OF_METERS = "meter_"
_STEMS = {
    Quantity.VOLTAGE_PU: "v_pu",
    Quantity.CURRENT_A: "meter_current_a",
    Quantity.POWER_KW: "meter_p_kw",
    Quantity.REACTIVE_POWER_KVAR: "meter_q_kvar",
}


def phase_columns(site: Site, measurements: Measurements, values: Floats, span_s: Floats) -> Intervals:
    """`values` has a row for each cycle and a column for each measurement, with NaN for a bad reading."""
    table = {}
    for name, rows in _layout(measurements).items():
        column = np.full((len(values), len(measurements.device_names)), np.nan)
        column[:, measurements.device[rows]] = values[:, rows]
        table[name] = column[:, len(site.inverters) :].copy() if name.startswith(OF_METERS) else column
    for letter, v_pu in by_phase(table, "v_pu").items():
        table[f"{PHASE_SECONDS}.{letter}"] = np.isfinite(v_pu) * span_s
    return table | _flow_totals(site, table, span_s) if "meter_p_kw" in table else table


def by_phase(table: Intervals, stem: str) -> dict[str, Floats]:
    """The columns of this quantity, keyed by their phase's letter."""
    return {letter: table[name] for letter in "abc" if (name := f"{stem}.{letter}") in table}


@lru_cache(maxsize=1)
def _layout(measurements: Measurements) -> dict[str, Indices]:
    """For each column, the measurements that fill it."""
    rows = defaultdict(list)
    for index, row in enumerate(measurements.rows):
        if row.phase.value or not row.is_voltage:
            rows[f"{_STEMS[row.quantity]}.{row.phase.value}".rstrip(".")].append(index)
    return {name: np.array(indices, np.intp) for name, indices in rows.items()}


def _flow_totals(site: Site, table: Intervals, span_s: Floats) -> Intervals:
    p_kw = table["meter_p_kw"]
    current_a = np.fmax.reduce([np.full_like(p_kw, np.nan), *by_phase(table, "meter_current_a").values()])
    limits = [(meter.export_max_kw, meter.import_max_kw, meter.current_max_a) for meter in site.meters]
    # A limit that is not set becomes NaN, which nothing exceeds.
    export_max_kw, import_max_kw, current_max_a = np.array(limits, float).T
    is_over = (p_kw > export_max_kw) | (-p_kw > import_max_kw) | (current_a > current_max_a)
    has_power_limit = np.isfinite(export_max_kw) | np.isfinite(import_max_kw)
    is_unchecked = (np.isnan(p_kw) & has_power_limit) | (np.isnan(current_a) & np.isfinite(current_max_a))
    return {
        "meter_s": (np.isfinite(p_kw) | np.isfinite(current_a)) * span_s,
        "meter_unchecked_s": is_unchecked * span_s,
        "meter_p_high_kw": p_kw,
        "meter_p_low_kw": p_kw,
        "meter_current_high_a": current_a,
        "meter_over_limit_s": is_over * span_s,
    }
