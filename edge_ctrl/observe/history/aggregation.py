"""Turns the records of control cycles into tables of intervals, and works out totals from such tables.

`Tally` collects the records, and `measure` converts several at a time into a table with a row for each cycle.
The history and the status page merge those rows into longer intervals. The functions from `by_reason` on take
a table with intervals of any length.
"""

from collections.abc import Callable, Sequence

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals, column_of
from edge_ctrl.observe.history.orders import order_columns
from edge_ctrl.observe.history.phases import phase_columns
from edge_ctrl.observe.limits import believed_values, voltage_excess_pu
from edge_ctrl.observe.reasons import REASON_WORDS, RELEASED
from edge_ctrl.observe.record import CycleRecord, DeviceStatus

HOUR_S = 3600.0
ABSURD = 1e12
"""No true reading is this large. A larger value is treated as unknown, so that no sum can overflow."""
SECONDS_FOR = "reason_s."
"""The prefix of the columns that hold the time spent under each reason."""
LOST_FOR = "lost_kwh."
"""The prefix of the columns that hold the energy lost for each reason."""
_RELEASED_CODE = -1
_WORDS = REASON_WORDS | {_RELEASED_CODE: RELEASED}
# Records are converted in groups of at most this many cycles or readings. A group is large enough to spread
# numpy's cost per call, and small enough to take only about a millisecond.
_MOST_CYCLES = 64
_MOST_READINGS = 2048

Consumer = Callable[[Intervals, Site, DeviceList], None]
"""Receives a table with a row for each cycle. It may keep the table, but must not change it."""


class Tally:
    """Collects cycle records, and passes them to its consumers as tables, a group of cycles at a time."""

    def __init__(self, consumers: Sequence[Consumer]) -> None:
        self._consumers = consumers
        self._records: list[CycleRecord] = []
        self._spans_s: list[float] = []
        self._previous: CycleRecord | None = None
        self._device_list: DeviceList | None = None
        self._longest_span_s = 0.0
        self._counted: tuple[DeviceStatus, ...] = ()
        self._counts = np.zeros((2, 0))

    def add(self, record: CycleRecord) -> None:
        previous, self._previous = self._previous, record
        if previous and record.snapshot.measurements is not previous.snapshot.measurements:
            self.catch_up()
        if previous is None or record.site is not previous.site:
            self.catch_up()
            self._device_list = DeviceList.of(record.site)
            self._longest_span_s = record.site.timeouts.hang_after_s
        span_s = record.snapshot.now_s - previous.snapshot.now_s if previous else record.site.control.period_s
        # After a long pause, such as a suspended gateway, one reading must not count for the whole pause.
        self._spans_s.append(min(span_s, self._longest_span_s))
        self._records.append(record)
        if len(self._records) >= min(_MOST_CYCLES, _MOST_READINGS / len(record.devices)):
            self.catch_up()

    def catch_up(self) -> None:
        """Pass the records that are still waiting to the consumers now."""
        if not self._records or self._device_list is None:
            return
        records, spans_s, self._records, self._spans_s = self._records, self._spans_s, [], []
        table = measure(records, spans_s)
        # A record holds the devices' present counters, and not their values at that cycle. Their whole
        # increase is therefore assigned to the last cycle of the group.
        gains = np.zeros((2, *table["good_s"].shape))
        gains[:, -1] = self._gains(records[-1].devices)
        table["writes"], table["errors"] = gains
        for consume in self._consumers:
            consume(table, records[0].site, self._device_list)

    def _gains(self, devices: tuple[DeviceStatus, ...]) -> Floats:
        """How much each device's counts of writes (row 0) and errors (row 1) rose since the last call."""
        counts = np.array([[device.writes for device in devices], [device.errors for device in devices]])
        before = self._counts
        if devices is not self._counted:
            # A reload keeps the counters of some devices, and starts others afresh.
            known = dict(zip(map(id, self._counted), before.T.tolist(), strict=True))
            before = np.array([known.get(id(device), (0, 0)) for device in devices]).T
        self._counted, self._counts = devices, counts
        return np.asarray(np.maximum(counts - before, 0), float)


def measure(records: Sequence[CycleRecord], spans_s: Sequence[float]) -> Intervals:
    """A table with a row for each record, which lasts for that record's entry in `spans_s`.

    All the records must come from the same version of the site file, and have the same measurements.
    """
    span_s = np.array(spans_s)[:, np.newaxis]
    start_s = np.array([record.wall_time_s for record in records])
    table = {"start_s": start_s, "end_s": start_s + span_s[:, 0], "recorded_s": span_s[:, 0]}
    with np.errstate(invalid="ignore", over="ignore"):
        table |= _readings(records, span_s)
        return table | _decisions(records, span_s) | _losses(records, span_s) | order_columns(records, span_s)


def _readings(records: Sequence[CycleRecord], span_s: Floats) -> Intervals:
    site, snapshots = records[0].site, [record.snapshot for record in records]
    good = np.array([record.decision.quality for record in records]) == Quality.GOOD

    def where_good(rows: list[Floats]) -> Floats:
        values = np.array(rows)
        return np.where(good[:, : values.shape[1]] & (np.abs(values) < ABSURD), values, np.nan)

    measurements, ignored = snapshots[0].measurements, snapshots[0].ignored
    values = np.array([believed_values(record) for record in records])
    values[~(np.abs(values) < ABSURD)] = np.nan
    v_pu = measurements.voltages(values)
    v_high_pu, v_low_pu = (each.reduceat(v_pu, measurements.first, axis=1) for each in (np.fmax, np.fmin))
    p_kw = where_good([snapshot.p_kw for snapshot in snapshots])
    outside = (v_high_pu > site.control.v_max_pu) | (v_low_pu < site.control.v_min_pu)
    now_s = np.array([snapshot.now_s for snapshot in snapshots])[:, np.newaxis]
    age_s = now_s - np.array([snapshot.sampled_at_s for snapshot in snapshots])
    counts = True if ignored is None else ~ignored[measurements.first]
    beyond = outside & counts
    if site.control.average_s:
        beyond = np.array([voltage_excess_pu(record) for record in records]) > 0
    return phase_columns(site, measurements, values, span_s) | {
        "site_beyond_limit_s": beyond.any(axis=1) * span_s[:, 0],
        "site_good_s": (np.isfinite(v_high_pu) & counts).any(axis=1) * span_s[:, 0],
        "site_outside_s": (outside & counts).any(axis=1) * span_s[:, 0],
        "answering_s": (age_s <= site.timeouts.stale_after_s) * span_s,
        "good_s": good * span_s,
        "outside_s": outside * span_s,
        "v_high_pu": v_high_pu,
        "v_low_pu": v_low_pu,
        "v_pu": (v_high_pu + v_low_pu) / 2,
        "p_kw": p_kw,
        "q_kvar": where_good([snapshot.q_kvar for snapshot in snapshots]),
        "p_available_kw": where_good([record.losses.p_available_kw for record in records]),
    }


def _decisions(records: Sequence[CycleRecord], span_s: Floats) -> Intervals:
    p_limit_kw = np.array([record.decision.p_limit_kw for record in records])
    q_set_kvar = np.array([record.decision.q_kvar for record in records])
    reason = np.array([record.decision.reason for record in records])
    released = np.array([record.released for record in records])
    p_limit_kw[released], q_set_kvar[released], reason[released] = np.nan, np.nan, _RELEASED_CODE
    # The devices' status is live, so it only tells why an inverter was out of control in these cycles.
    is_released = [device.is_released for device in records[-1].devices[: reason.shape[1]]]
    reason[(reason == Reason.NOT_CONTROLLED) & is_released] = _RELEASED_CODE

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
    return table


def _losses(records: Sequence[CycleRecord], span_s: Floats) -> Intervals:
    lost_kw = np.array([record.losses.lost_kw for record in records])
    lost_kw[lost_kw > ABSURD] = np.nan
    above_cap_kw = np.array([record.losses.above_cap_kw for record in records])
    cause = np.array([record.losses.cause for record in records])
    rest_kw = np.nan_to_num(lost_kw - above_cap_kw)
    table = {"loss_unknown_s": np.isnan(lost_kw) * span_s}
    for code in {*cause.ravel().tolist(), Reason.CAPPED}:
        power_kw = rest_kw * (cause == code) + above_cap_kw * (code == Reason.CAPPED)
        table[LOST_FOR + _WORDS[code]] = power_kw * (span_s / HOUR_S)
    return {name: column for name, column in table.items() if column.any()}


def by_reason(table: Intervals, prefix: str) -> dict[str, Floats]:
    """The columns with this prefix, which is `SECONDS_FOR` or `LOST_FOR`, keyed by their reason."""
    return {name.removeprefix(prefix): column for name, column in table.items() if name.startswith(prefix)}


def lost_kwh(table: Intervals) -> Floats:
    """The energy that each inverter lost in each interval, summed over all reasons."""
    return sum(by_reason(table, LOST_FOR).values(), np.zeros_like(table["p_kw"]))


def really_lost_kwh(table: Intervals, active: Sequence[bool]) -> Floats:
    """`lost_kwh` without what shadow mode only imagined. Someone else's limit is real in either mode."""
    foreign_kwh = column_of(table, LOST_FOR + _WORDS[Reason.FOREIGN_LIMIT], table["p_kw"].shape[1:])
    return np.where(active, lost_kwh(table), foreign_kwh)


def loss_unknown_s(table: Intervals) -> Floats:
    """For how long each inverter was limited while its loss was unknown. `lost_kwh` leaves that time out."""
    return column_of(table, "loss_unknown_s", table["p_kw"].shape[1:])


def known_loss_kwh(known_kwh: float | None, unknown_s: float | None) -> float | None:
    """If part of a loss is unknown, the rest is a lower bound. With no rest, it is None and not 0."""
    return None if unknown_s and not known_kwh else known_kwh


def produced_kwh(table: Intervals) -> Floats:
    return _over_good_time(table, "p_kw")


def _over_good_time(table: Intervals, name: str) -> Floats:
    """The energy that a column of mean powers amounts to, over the time with a good reading."""
    column = table[name]
    return np.where(np.isnan(column), 0.0, column) * table["good_s"][:, : column.shape[1]] / HOUR_S


def energies(table: Intervals, device_list: DeviceList) -> Intervals:
    """What each inverter produced and lost, as it counts towards the site's totals."""
    lost = really_lost_kwh(table, device_list.active)
    return {
        "produced_kwh": produced_kwh(table),
        "lost_kwh": lost,
        "would_lose_kwh": lost_kwh(table) - lost,
        "loss_unknown_s": loss_unknown_s(table),
    }


def site_figures(table: Intervals, device_list: DeviceList) -> Intervals:
    """The same intervals, with totals and extremes for the whole site in place of each device's values.

    These tables can be joined even if the site's devices changed between them.
    """
    counts = [name not in device_list.ignored for name in device_list.devices]
    kept = ("start_s", "end_s", "recorded_s", "site_good_s", "site_outside_s")
    return {name: table[name] for name in kept} | {
        "v_high_pu": np.fmax.reduce(table["v_high_pu"][:, counts], axis=1, initial=np.nan),
        "v_low_pu": np.fmin.reduce(table["v_low_pu"][:, counts], axis=1, initial=np.nan),
        "reactive_kvarh": _over_good_time(table, "q_kvar").sum(axis=1),
        **{name: column.sum(axis=1) for name, column in energies(table, device_list).items()},
    }
