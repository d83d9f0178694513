"""Keeps the charts, events and totals of the present run for the page and the metrics, in bounded memory."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.observe.alarms import Event
from edge_ctrl.observe.history.aggregation import HOUR_S, lost_kwh, site_figures
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals, coarsen, join, row_count, select
from edge_ctrl.observe.status.document import Json, event_status, numbers

SPANS_S = {"2m": 120, "15m": 900, "2h": 7200, "24h": 86400}
_POINTS = 360
_MOST_EVENTS = 50


class Recent:
    def __init__(self) -> None:
        self.outside_s = 0.0
        self._events: deque[Event] = deque(maxlen=_MOST_EVENTS)
        self._device_list: DeviceList | None = None
        self._lost_kwh: Floats = np.zeros(0)
        # The charts' time axis is the sum of the cycles' durations, so a jump of the wall clock does not
        # disturb it.
        self._elapsed_s = 0.0
        self._trends: dict[str, Intervals] = {span: {} for span in SPANS_S}

    @property
    def lost_kwh(self) -> list[float]:
        """The energy that each inverter has lost since it joined the site or last changed its mode."""
        return list(self._lost_kwh.tolist())

    def add_events(self, events: Iterable[Event]) -> None:
        self._events.extend(events)

    def add_cycles(self, cycles: Intervals, device_list: DeviceList) -> None:
        if device_list is not self._device_list:
            self._follow(device_list)
        self._lost_kwh += lost_kwh(cycles).sum(axis=0)
        self.outside_s += float(cycles["site_outside_s"].sum())

        figures = site_figures(cycles, device_list)
        figures["end_s"] = self._elapsed_s + np.cumsum(cycles["recorded_s"])
        figures["start_s"] = figures["end_s"] - cycles["recorded_s"]
        self._elapsed_s = float(figures["end_s"][-1])
        for span, span_s in SPANS_S.items():
            points = coarsen(join([self._trends[span], figures]), span_s / _POINTS)
            too_many = row_count(points) > 2 * _POINTS
            self._trends[span] = select(points, slice(-_POINTS - 1, None)) if too_many else points

    def for_page(self, span: str) -> Json:
        events = [event_status(event) for event in reversed(self._events)]
        points = self._trends[span]
        points = select(
            points, (points["end_s"] > self._elapsed_s - SPANS_S[span]) & (points["recorded_s"] > 0)
        )
        hours = np.where(points["site_good_s"] > 0, points["recorded_s"] / HOUR_S, np.nan)
        return {
            "events": events,
            "span_s": SPANS_S[span],
            "age_s": numbers(self._elapsed_s - points["end_s"], 2),
            "v_high_pu": numbers(points["v_high_pu"], 5),
            "v_low_pu": numbers(points["v_low_pu"], 5),
            "p_kw": numbers(points["produced_kwh"] / hours, 3),
            "q_kvar": numbers(points["reactive_kvarh"] / hours, 3),
            "curtailed_kw": numbers(points["lost_kwh"] / hours, 3),
            "would_curtail_kw": numbers(points["would_lose_kwh"] / hours, 3),
        }

    def _follow(self, device_list: DeviceList) -> None:
        """Switch to a new device list. Inverters with the same name and mode keep their totals."""
        known: dict[tuple[str, bool], float] = {}
        if self._device_list:
            keys = zip(self._device_list.inverters, self._device_list.active, strict=True)
            known = dict(zip(keys, self.lost_kwh, strict=True))
        keys = zip(device_list.inverters, device_list.active, strict=True)
        self._lost_kwh = np.array([known.get(key, 0.0) for key in keys])
        self._device_list = device_list
