"""Merges cycles into intervals, and hands them to the writer in batches."""

import asyncio
import logging
import math
from collections.abc import Callable
from pathlib import Path

from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import AlarmBoard, Event
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals, coarsen, join, row_count, select
from edge_ctrl.observe.history.store import HistoryBatch
from edge_ctrl.observe.history.writer import HistoryWriter
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.observe.status.document import status_of
from edge_ctrl.textfile import MIB

log = logging.getLogger("edge_ctrl")

_CLOSE_WITHIN_S = 3.0
_SMALLEST_CLOCK_JUMP_S = 2.0
# A batch is saved early once it holds this many readings, as happens with short intervals on a large site.
_MOST_BATCH_READINGS = 4096


class Recorder:
    def __init__(self, state_dir: Path, alarms: AlarmBoard, catch_up: Callable[[], None]) -> None:
        """Calling `catch_up` makes the `Tally` pass its waiting cycles to `add_cycles` at once."""
        self._alarms, self._catch_up = alarms, catch_up
        self._writer = HistoryWriter(state_dir)
        self._record: CycleRecord | None = None
        self._started_at_s = 0.0
        self._run: _UnsavedIntervals | None = None
        self._blocks: list[tuple[DeviceList, Intervals]] = []
        self._events: list[Event] = []
        self._reported: tuple[str | None, tuple[Path, ...]] = (None, ())

    def add(self, record: CycleRecord) -> None:
        """Keep the record's events, and save a batch if one is due. Give the `Tally` the record first."""
        previous, self._record = self._record, record
        self._events += record.events
        if previous is None:
            self._started_at_s = record.snapshot.now_s
        else:
            self._watch_clock(previous, record)
        if not self._run or self._run.ends_batch(record):
            self._submit(record)
        if self._reported != (self._writer.trouble, self._writer.damaged):
            self._report()

    def add_cycles(self, cycles: Intervals, site: Site, device_list: DeviceList) -> None:
        if self._run is None or self._run.site is not site:
            self._collect(everything=True)
            self._run = _UnsavedIntervals(site, device_list)
        if site.history.enabled:
            self._run.add(cycles)

    async def close(self) -> None:
        if self._record is not None:
            self._events += self._alarms.collect_events()
            self._submit(self._record, everything=True)
        if not await asyncio.to_thread(self._writer.close, _CLOSE_WITHIN_S):
            cause = self._writer.trouble or "the disk did not answer in time"
            log.warning("the last of the history was not saved: %s", cause)

    def _submit(self, record: CycleRecord, *, everything: bool = False) -> None:
        self._catch_up()
        self._collect(everything=everything)
        if self._run:
            self._run.begin_batch(record, record.snapshot.now_s - self._started_at_s)
        blocks, events, self._blocks, self._events = self._blocks, self._events, [], []
        history = record.site.history
        if history.enabled or blocks:
            self._writer.submit(HistoryBatch(blocks, events, status_of(record), history.max_mib * MIB))

    def _collect(self, *, everything: bool) -> None:
        if self._run and (table := self._run.take(everything=everything)):
            self._blocks.append((self._run.device_list, table))

    def _watch_clock(self, previous: CycleRecord, record: CycleRecord) -> None:
        if record.cycle == previous.cycle:
            return
        jump_s = record.wall_time_s - previous.wall_time_s - (record.snapshot.now_s - previous.snapshot.now_s)
        if abs(jump_s) > _SMALLEST_CLOCK_JUMP_S + record.duration_s + previous.duration_s:
            way = "forward" if jump_s > 0 else "back"
            text = f"the wall clock jumped {way} by {abs(jump_s):.0f} s; control does not depend on it"
            self._alarms.note("clock_jump", text)

    def _report(self) -> None:
        trouble, damaged = self._reported = self._writer.trouble, self._writer.damaged
        if trouble:
            self._alarms.set("history", f"no history is being saved, but control goes on: {trouble}")
        else:
            self._alarms.clear("history", "the history is being saved again")
        if damaged:
            text = f"the history was damaged, and a new one begun. The old one is kept as {damaged[-1]}"
            self._alarms.set("history_damaged", f"{text}; move it away to end this alarm")
        else:
            self._alarms.clear("history_damaged", "the damaged history has been moved away")


class _UnsavedIntervals:
    """The unsaved intervals of one device list. The last stays open until a later cycle ends it."""

    def __init__(self, site: Site, device_list: DeviceList) -> None:
        self.site, self.device_list = site, device_list
        self._interval_s = site.history.effective_interval_s(site.control, len(device_list.devices))
        self._batch = range(0)
        self._keeps_each_cycle = self._interval_s <= site.control.period_s
        self._closed: list[Intervals] = []
        self._open: Intervals = {}
        self._readings = 0

    def begin_batch(self, record: CycleRecord, running_s: float) -> None:
        """Start a batch that ends at the end of an interval, so that no finished interval has to wait."""
        batch_s = self.site.history.effective_batch_s(self.site.control, running_s)
        first = math.floor(record.wall_time_s / self._interval_s)
        self._batch = range(first, first + max(1, math.floor(round(batch_s / self._interval_s, 6))))

    def ends_batch(self, record: CycleRecord) -> bool:
        return (
            math.floor(record.wall_time_s / self._interval_s) not in self._batch
            or record.site is not self.site
            or self._readings >= _MOST_BATCH_READINGS
        )

    def add(self, cycles: Intervals) -> None:
        if not self._keeps_each_cycle:
            rows = coarsen(join([self._open, coarsen(cycles, self._interval_s)]), self._interval_s)
            cycles, self._open = select(rows, slice(-1)), select(rows, slice(-1, None))
        if row_count(cycles):
            self._closed.append(cycles)
            self._readings += cycles["good_s"].size

    def take(self, *, everything: bool) -> Intervals:
        tables, self._closed, self._readings = self._closed, [], 0
        if everything:
            tables.append(self._open)
            self._open = {}
        return join(tables)
