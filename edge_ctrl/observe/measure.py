"""Turns cycle records into intervals, and intervals into figures for the whole site."""

from collections.abc import Sequence

import numpy as np

from edge_ctrl.control.arrays import Floats, Mask
from edge_ctrl.control.signals import Quality
from edge_ctrl.observe.intervals import Intervals
from edge_ctrl.observe.reasons import REASON_WORDS, RELEASED
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.observe.roster import Roster

HOUR_S = 3600.0
ABSURD = 1e12
"""No reading is this large. One that is counts as unknown, so that no sum can overflow."""
SECONDS_FOR = "reason_s."
LOST_FOR = "lost_kwh."
_RELEASED_CODE = -1
_WORDS = REASON_WORDS | {_RELEASED_CODE: RELEASED}


def curtailed_kw(p_available_kw: Floats, p_kw: Floats, p_limit_kw: Floats, active: Mask) -> Floats:
    """What a limit holds back, or in shadow mode would. An inverter that ignores it loses nothing."""
    output_kw = np.maximum(p_limit_kw, np.where(active & np.isfinite(p_kw), p_kw, -np.inf))
    return np.fmax(p_available_kw - output_kw, 0.0)


def measure(records: Sequence[CycleRecord], spans_s: Sequence[float], roster: Roster) -> Intervals:
    """A row for each record, which stands for its span of time. All are of one site."""
    span_s = np.array(spans_s)[:, np.newaxis]
    start_s = np.array([record.wall_time_s for record in records])
    table = {"start_s": start_s, "end_s": start_s + span_s[:, 0], "recorded_s": span_s[:, 0]}
    with np.errstate(invalid="ignore", over="ignore"):
        table |= _readings(records, span_s)
        return table | _decisions(records, span_s, table, roster)


def _readings(records: Sequence[CycleRecord], span_s: Floats) -> Intervals:
    site, snapshots = records[0].site, [record.snapshot for record in records]
    good = np.array([record.decision.quality for record in records]) == Quality.GOOD

    def where_good(rows: list[Floats]) -> Floats:
        values = np.array(rows)
        return np.where(good[:, : values.shape[1]] & (np.abs(values) < ABSURD), values, np.nan)

    v_high_pu = where_good([snapshot.v_high_pu for snapshot in snapshots])
    v_low_pu = where_good([snapshot.v_low_pu for snapshot in snapshots])
    p_kw = where_good([snapshot.p_kw for snapshot in snapshots])
    outside = (v_high_pu > site.control.v_max_pu) | (v_low_pu < site.control.v_min_pu)
    now_s = np.array([snapshot.now_s for snapshot in snapshots])[:, np.newaxis]
    age_s = now_s - np.array([snapshot.sampled_at_s for snapshot in snapshots])
    return {
        "site_good_s": good.any(axis=1) * span_s[:, 0],
        "site_outside_s": outside.any(axis=1) * span_s[:, 0],
        "answering_s": (age_s <= site.timeouts.stale_after_s) * span_s,
        "good_s": good * span_s,
        "outside_s": outside * span_s,
        "v_high_pu": v_high_pu,
        "v_low_pu": v_low_pu,
        "v_pu": (v_high_pu + v_low_pu) / 2,
        "p_kw": p_kw,
        "q_kvar": where_good([snapshot.q_kvar for snapshot in snapshots]),
        "p_available_kw": where_good([record.decision.p_available_kw for record in records]),
    }


def _decisions(
    records: Sequence[CycleRecord], span_s: Floats, readings: Intervals, roster: Roster
) -> Intervals:
    p_limit_kw = np.array([record.decision.p_limit_kw for record in records])
    q_set_kvar = np.array([record.decision.q_kvar for record in records])
    reason = np.array([record.decision.reason for record in records])
    released = np.array([record.released for record in records])
    p_limit_kw[released], q_set_kvar[released], reason[released] = np.nan, np.nan, _RELEASED_CODE

    lost_kw = curtailed_kw(readings["p_available_kw"], readings["p_kw"], p_limit_kw, np.array(roster.active))
    energy_kwh = lost_kw * (span_s / HOUR_S)
    table = {
        "p_limit_kw": p_limit_kw,
        "p_limit_low_kw": p_limit_kw,
        "p_limited_s": np.isfinite(p_limit_kw) * span_s,
        "q_set_kvar": q_set_kvar,
        "q_set_low_kvar": q_set_kvar,
        "q_set_high_kvar": q_set_kvar,
        "q_set_s": np.isfinite(q_set_kvar) * span_s,
    }
    for code, word in _WORDS.items():
        if (applies := reason == code).any():
            table[SECONDS_FOR + word] = applies * span_s
            if (lost_here_kwh := energy_kwh * applies).any():
                table[LOST_FOR + word] = lost_here_kwh
    return table


def by_reason(table: Intervals, prefix: str) -> dict[str, Floats]:
    return {name.removeprefix(prefix): column for name, column in table.items() if name.startswith(prefix)}


def lost_kwh(table: Intervals) -> Floats:
    """Per inverter, whatever the reason."""
    return sum(by_reason(table, LOST_FOR).values(), np.zeros_like(table["p_kw"]))


def produced_kwh(table: Intervals) -> Floats:
    return _over_good_time(table, "p_kw")


def _over_good_time(table: Intervals, name: str) -> Floats:
    column = table[name]
    return np.where(np.isnan(column), 0.0, column) * table["good_s"][:, : column.shape[1]] / HOUR_S


def site_figures(table: Intervals, roster: Roster) -> Intervals:
    """The same rows without the devices, so that rows of different rosters can be joined."""
    lost, active = lost_kwh(table), np.array(roster.active)
    kept = ("start_s", "end_s", "recorded_s", "site_good_s", "site_outside_s")
    return {name: table[name] for name in kept} | {
        "v_high_pu": np.fmax.reduce(table["v_high_pu"], axis=1),
        "v_low_pu": np.fmin.reduce(table["v_low_pu"], axis=1),
        "produced_kwh": produced_kwh(table).sum(axis=1),
        "reactive_kvarh": _over_good_time(table, "q_kvar").sum(axis=1),
        "lost_kwh": lost[:, active].sum(axis=1),
        "would_lose_kwh": lost[:, ~active].sum(axis=1),
    }
