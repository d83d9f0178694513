"""Keeps the charts, events and totals for the page and the metrics, and reads those of earlier runs back."""

import logging
import threading
from collections import deque
from pathlib import Path

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats
from edge_ctrl.observe.alarms import Event
from edge_ctrl.observe.history.aggregation import lost_kwh
from edge_ctrl.observe.history.device_list import DeviceList, by_name
from edge_ctrl.observe.history.intervals import Intervals
from edge_ctrl.observe.history.reader import open_history
from edge_ctrl.observe.history.time_range import TimeRange
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.observe.status.document import Json, event_status
from edge_ctrl.observe.status.today import Today, midnight_before
from edge_ctrl.observe.status.trends import SPANS_S, Trends
from edge_ctrl.problems import RunError

log = logging.getLogger("edge_ctrl")

_MOST_EVENTS = 50


class Recent:
    def __init__(self, site: Site) -> None:
        self._device_list = DeviceList.of(site)
        self.today, self.trends = Today(self._device_list), Trends(self._device_list)
        self.now_s = 0.0
        """The charts' time axis. It adds up this run's cycles, and so ignores a jump of the wall clock."""
        self.outside_s = 0.0
        """In this run, as a metric's counter needs it."""
        self.lost_kwh: Floats = np.zeros(len(site.inverters))
        """For each inverter, since this run began, it joined the site, or it last changed its mode."""
        self._events: deque[Event] = deque(maxlen=_MOST_EVENTS)
        self._earlier: _EarlierRuns | None = None

    def add(self, record: CycleRecord) -> None:
        self._events.extend(record.events)
        if self._earlier is None:
            self._earlier = _EarlierRuns(record.site, record.wall_time_s)

    def add_cycles(self, cycles: Intervals, _site: Site, device_list: DeviceList) -> None:
        self.follow(device_list)
        self.lost_kwh += lost_kwh(cycles).sum(axis=0)
        self.outside_s += float(cycles["site_outside_s"].sum())
        end_s = self.now_s + np.cumsum(cycles["recorded_s"])
        self.now_s = float(end_s[-1])
        self.today.add(cycles)
        self.trends.add(cycles | {"start_s": end_s - cycles["recorded_s"], "end_s": end_s})
        self.take_earlier_runs()

    def follow(self, device_list: DeviceList) -> None:
        if device_list != (old := self._device_list):
            old_keys, keys = (list(zip(d.inverters, d.active, strict=True)) for d in (old, device_list))
            self.lost_kwh = by_name(self.lost_kwh, old_keys, keys, 0.0)
            self.today.follow(device_list)
            self.trends.follow(device_list)
        self._device_list = device_list

    def take_earlier_runs(self) -> bool:
        """Put them before this run if they have just been read, and say so. This run must have a cycle."""
        if not (self._earlier and (earlier := self._earlier.result)):
            return False
        self._earlier.result = None
        self.today.prepend(earlier.today)
        self.trends.prepend(earlier.trends)
        # This run's first events may have been saved already. No time divides the runs, since a gateway
        # without a battery starts with its clock set back.
        own = {event.wall_time_s for event in self._events}
        before = [event for event in earlier._events if event.wall_time_s not in own]
        self._events = deque([*before, *self._events], maxlen=_MOST_EVENTS)
        return True

    def for_page(self, span: str) -> Json:
        events = [event_status(event) for event in reversed(self._events)]
        return {"events": events, **self.trends.of_site(span, self.now_s)}

    @classmethod
    def from_history(cls, site: Site, began_s: float) -> "Recent":
        """The latest events, and the cycles before `began_s`, which is by the wall clock."""
        earlier = cls(site)
        period = TimeRange(min(began_s - max(SPANS_S.values()), midnight_before(began_s)), began_s)
        with open_history(site, Path()) as history:
            events, _ = history.events(TimeRange(), _MOST_EVENTS)
            earlier._events.extend(reversed(events))
            for device_list, table in history.intervals(period, history.device_lists(period)):
                earlier.follow(device_list)
                earlier.today.add(table)
                earlier.trends.add(table | {key: table[key] - began_s for key in ("start_s", "end_s")})
        return earlier


class _EarlierRuns:
    """Reads the history in a thread, so that the disk delays neither the first cycle nor a stop."""

    def __init__(self, site: Site, began_s: float) -> None:
        self.result: Recent | None = None
        if site.state_dir is not None:
            threading.Thread(
                target=self._read, args=(site, began_s), name="earlier runs", daemon=True
            ).start()

    def _read(self, site: Site, began_s: float) -> None:
        try:
            self.result = Recent.from_history(site, began_s)
        except RunError:
            # There is no history yet, or it has a fault for which its writer raises an alarm.
            pass
        except Exception:
            log.exception("the status page cannot show the earlier runs")
