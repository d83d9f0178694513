"""The points of the page's charts: the site's and each device's, over each time span, in bounded memory."""

import numpy as np

from edge_ctrl.observe.history.aggregation import HOUR_S, site_figures
from edge_ctrl.observe.history.device_list import DeviceList, by_name
from edge_ctrl.observe.history.intervals import Intervals, coarsen, join, row_count, select
from edge_ctrl.observe.status.document import Json, numbers

SPANS_S = {"2m": 120, "15m": 900, "2h": 7200, "24h": 86400}
_SITE_POINTS = 360
# The devices share this many points for each span, so a large site gets coarser charts, not more memory.
_POINTS_OF_ALL_DEVICES = 6000
_DEVICE_POINTS = (24, 240)
_TIMES = ("start_s", "end_s", "recorded_s")
_OF_METERS = ("meter_p_kw", "meter_current_high_a", "meter_s")
_OF_DEVICES = ("v_high_pu", "v_low_pu", "good_s", *_OF_METERS)
_OF_INVERTERS = ("p_kw", "p_available_kw", "p_limit_kw", "p_limited_s")
_SHORTEST_GAP_S = 2.0


class _Trend:
    """Intervals merged into about `points` rows over `span_s`. Older rows are dropped."""

    def __init__(self, span_s: float, points: int) -> None:
        self._span_s, self._points = span_s, points
        self.closed: Intervals = {}
        self.open: Intervals = {}

    def add(self, table: Intervals) -> None:
        rows = coarsen(join([self.open, table]), self._span_s / self._points)
        self.open = select(rows, slice(-1, None))
        if row_count(rows) > 1:
            self._keep([self.closed, select(rows, slice(-1))])

    def prepend(self, earlier: "_Trend") -> None:
        self._keep([earlier.closed, earlier.open, self.closed])

    def _keep(self, tables: list[Intervals]) -> None:
        rows = join([_for_drawing(table) for table in tables])
        self.closed = _for_drawing(select(rows, slice(-self._points - 1, None)))

    def rows(self, now_s: float, device: int | None = None) -> Intervals:
        """The rows within the span, of one device if given, with a row of NaN for each gap in the record."""
        tables = [self.closed, self.open]
        if device is not None:
            tables = [_of_device(table, device) for table in tables]
        rows = join(tables)
        rows = select(rows, (rows["end_s"] > now_s - self._span_s) & (rows["recorded_s"] > 0))
        pauses_s = rows["start_s"][1:] - rows["end_s"][:-1]
        gaps = np.flatnonzero(pauses_s > max(self._span_s / self._points, _SHORTEST_GAP_S)) + 1
        broken = {name: np.insert(column, gaps, np.nan) for name, column in rows.items()}
        return broken | {"end_s": np.insert(rows["end_s"], gaps, rows["start_s"][gaps])}


def _for_drawing(table: Intervals) -> Intervals:
    """Finished rows need no weights for merging, and half the precision is enough."""
    return {
        name: column if column.ndim == 1 else column.astype(np.float32, copy=False)
        for name, column in table.items()
        if name not in ("good_s", "p_limited_s", "meter_s")
    }


def _of_device(table: Intervals, device: int) -> Intervals:
    """A meter has no part in the columns of the inverters, which come first."""
    return {
        name: column if column.ndim == 1 else column[:, device].astype(float)
        for name, column in table.items()
        if column.ndim == 1 or device < column.shape[1]
    }


class Trends:
    def __init__(self, device_list: DeviceList) -> None:
        self._device_list = device_list
        points = int(np.clip(_POINTS_OF_ALL_DEVICES // len(device_list.devices), *_DEVICE_POINTS))
        self._of_site = {span: _Trend(span_s, _SITE_POINTS) for span, span_s in SPANS_S.items()}
        self._of_devices = {span: _Trend(span_s, points) for span, span_s in SPANS_S.items()}

    def add(self, table: Intervals) -> None:
        """The table's times must be on the axis of `now_s`, and its devices those last given to `follow`."""
        figures = site_figures(table, self._device_list)
        by_device = {name: table[name] for name in (*_TIMES, *_OF_DEVICES, *_OF_INVERTERS) if name in table}
        # With a place for each inverter too, the meters' columns are indexed like those of all devices.
        before = (0, 0), (len(self._device_list.inverters), 0)
        for name in by_device.keys() & _OF_METERS:
            by_device[name] = np.pad(table[name], before, constant_values=_filler(name))
        for span, span_s in SPANS_S.items():
            # Earlier runs lie before time 0, and most of their day is too old for the short spans.
            if table["end_s"][-1] > -span_s:
                self._of_site[span].add(figures)
                self._of_devices[span].add(by_device)

    def follow(self, device_list: DeviceList) -> None:
        """Switch to a new device list. Each device keeps its points by its name."""
        old, self._device_list = self._device_list, device_list
        for trend in self._of_devices.values():
            for table in (trend.closed, trend.open):
                for name in table.keys() & _OF_DEVICES:
                    table[name] = by_name(table[name], old.devices, device_list.devices, _filler(name))
                for name in table.keys() & _OF_INVERTERS:
                    table[name] = by_name(table[name], old.inverters, device_list.inverters, _filler(name))

    def prepend(self, earlier: "Trends") -> None:
        earlier.follow(self._device_list)
        for span in SPANS_S:
            self._of_site[span].prepend(earlier._of_site[span])
            self._of_devices[span].prepend(earlier._of_devices[span])

    def of_site(self, span: str, now_s: float) -> Json:
        rows = self._of_site[span].rows(now_s)
        hours = np.where(rows["site_good_s"] > 0, rows["recorded_s"] / HOUR_S, np.nan)
        return _voltages(rows, span, now_s) | {
            "p_kw": numbers(rows["produced_kwh"] / hours, 3),
            "q_kvar": numbers(rows["reactive_kvarh"] / hours, 3),
            "curtailed_kw": numbers(rows["lost_kwh"] / hours, 3),
            "would_curtail_kw": numbers(rows["would_lose_kwh"] / hours, 3),
            "loss_unknown": (rows["loss_unknown_s"] > 0).tolist(),
        }

    def of_device(self, device: int, span: str, now_s: float) -> Json | None:
        """`device` is an index into the inverters and then the meters. None if there is no such device."""
        if device >= len(self._device_list.devices):
            return None
        rows = self._of_devices[span].rows(now_s, device)
        powers = {name: numbers(rows[name], 3) for name in _OF_INVERTERS[:3] if name in rows}
        if not powers and "meter_p_kw" in rows:
            powers["export_kw"] = numbers(rows["meter_p_kw"], 3)
            powers["current_a"] = numbers(rows["meter_current_high_a"], 3)
        return {"name": self._device_list.devices[device], **_voltages(rows, span, now_s), **powers}


def _voltages(rows: Intervals, span: str, now_s: float) -> Json:
    return {
        "span_s": SPANS_S[span],
        "age_s": numbers(now_s - rows["end_s"], 2),
        "v_high_pu": numbers(rows["v_high_pu"], 5),
        "v_low_pu": numbers(rows["v_low_pu"], 5),
    }


def _filler(column: str) -> float:
    return 0.0 if column.endswith("_s") else np.nan
