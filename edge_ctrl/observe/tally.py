"""Gathers cycle records and measures many at once, so that a cycle pays for little but an append."""

from collections.abc import Callable, Sequence

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats
from edge_ctrl.observe.intervals import Intervals
from edge_ctrl.observe.measure import measure
from edge_ctrl.observe.record import CycleRecord, DeviceStatus
from edge_ctrl.observe.roster import Roster

# Enough to spread numpy's cost per call, and few enough to take about a millisecond.
_MOST_CYCLES = 64
_MOST_READINGS = 4096

Consumer = Callable[[Intervals, Site, Roster], None]
"""Is given a row for each cycle, and may keep it but not change it."""


class Tally:
    def __init__(self, consumers: Sequence[Consumer]) -> None:
        self._consumers = consumers
        self._records: list[CycleRecord] = []
        self._spans_s: list[float] = []
        self._previous: CycleRecord | None = None
        self._roster: Roster | None = None
        self._longest_span_s = 0.0
        self._counted: tuple[DeviceStatus, ...] = ()
        self._counts = np.zeros((2, 0))

    def add(self, record: CycleRecord) -> None:
        previous, self._previous = self._previous, record
        if previous is None or record.site is not previous.site:
            self.catch_up()
            self._roster = Roster.of(record.site)
            self._longest_span_s = record.site.timeouts.hang_after_s
        span_s = record.snapshot.now_s - previous.snapshot.now_s if previous else record.site.control.period_s
        # One reading does not speak for all the time that the service was suspended.
        self._spans_s.append(min(span_s, self._longest_span_s))
        self._records.append(record)
        if len(self._records) >= min(_MOST_CYCLES, _MOST_READINGS / len(record.devices)):
            self.catch_up()

    def catch_up(self) -> None:
        """Bring the consumers up to the latest record."""
        if not self._records or self._roster is None:
            return
        records, spans_s, self._records, self._spans_s = self._records, self._spans_s, [], []
        table = measure(records, spans_s, self._roster)
        # The counters are live, so what they gained is put down to the last of these cycles.
        gains = np.zeros((2, *table["good_s"].shape))
        gains[:, -1] = self._gains(records[-1].devices)
        table["writes"], table["errors"] = gains
        for consume in self._consumers:
            consume(table, records[0].site, self._roster)

    def _gains(self, devices: tuple[DeviceStatus, ...]) -> Floats:
        counts = np.array([[device.writes for device in devices], [device.errors for device in devices]])
        before = self._counts
        if devices is not self._counted:
            # A reload keeps the counters of some devices, and starts others afresh.
            known = dict(zip(map(id, self._counted), before.T.tolist(), strict=True))
            before = np.array([known.get(id(device), (0, 0)) for device in devices]).T
        self._counted, self._counts = devices, counts
        return np.asarray(np.maximum(counts - before, 0), float)
