"""The report's charts, as SVG that needs no script and fits any width."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.observe.history.aggregation import HOUR_S
from edge_ctrl.observe.history.intervals import Intervals
from edge_ctrl.observe.history.time_range import local_time
from edge_ctrl.observe.report.markup import Markup, tag

# Shapes are drawn in a square of this size, stretched to the chart. Text is placed by percentage.
_SIZE = 1000
_LONGEST_GAP_SHARE = 0.03
_TICKS = 7
_TICK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)


class TimeAxis:
    """Places the intervals side by side, in the order of recording.

    A long gap or a jump of the clock is drawn as a short, shaded break.
    """

    def __init__(self, trend: Intervals) -> None:
        self._start_s, self._end_s = trend["start_s"], trend["end_s"]
        width_s = np.maximum(self._end_s - self._start_s, 1e-3)
        gap_s = self._start_s[1:] - self._end_s[:-1]
        self._is_break = np.abs(gap_s) > np.maximum(2 * width_s[1:], 0.002 * width_s.sum())
        longest_s = _LONGEST_GAP_SHARE * width_s.sum()
        shown_s = np.where(self._is_break, np.minimum(np.abs(gap_s), longest_s), 0)
        right_s = np.cumsum(width_s + np.concatenate([[0], shown_s]))
        self._span_s = float(right_s[-1])
        self.right = right_s * (_SIZE / self._span_s)
        self.left = self.right - width_s * (_SIZE / self._span_s)

    def runs(self, values: Floats) -> Iterator[np.ndarray]:
        """The rows of each unbroken stretch of values."""
        known = np.isfinite(values)
        cuts = np.flatnonzero(self._is_break | (known[1:] != known[:-1])) + 1
        return (rows for rows in np.split(np.arange(len(values)), cuts) if known[rows[0]])

    def breaks(self) -> Iterator[tuple[float, float]]:
        return zip(self.right[:-1][self._is_break], self.left[1:][self._is_break], strict=True)

    def ticks(self) -> Iterator[tuple[float, str]]:
        wanted_s = self._span_s / _TICKS
        step_s = next(
            (step for step in _TICK_STEPS_S if step >= wanted_s), math.ceil(wanted_s / 86400) * 86400
        )
        clock = "%H:%M" if step_s >= 60 else "%H:%M:%S"
        last_x, last_day = -math.inf, None
        for start_s, end_s, left in zip(self._start_s, self._end_s, self.left, strict=True):
            offset = local_time(start_s).utcoffset()
            tick_s = start_s + -(start_s + (offset.total_seconds() if offset else 0)) % step_s
            x = left + (tick_s - start_s) * _SIZE / self._span_s
            if tick_s < end_s and last_x + 0.6 * _SIZE / _TICKS < x < 0.97 * _SIZE:
                moment = local_time(tick_s)
                day = "%d %b " if moment.date() != last_day and step_s >= 60 else ""
                last_x, last_day = x, moment.date()
                is_midnight = step_s >= 3600 and moment.hour == moment.minute == 0
                yield x, moment.strftime("%d %b" if is_midnight else day + clock)


@dataclass(frozen=True, slots=True)
class _Scale:
    low: float
    high: float

    def y(self, value: Floats | float) -> Floats:
        return np.asarray(_SIZE * (self.high - value) / (self.high - self.low))

    def ticks(self) -> Iterator[tuple[float, str]]:
        rough = (self.high - self.low) / 6
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
        for count in range(math.ceil(self.low / step), math.floor(self.high / step) + 1):
            yield float(self.y(count * step)), f"{count * step:,.{max(0, -math.floor(math.log10(step)))}f}"


def _scale(*values: Floats) -> _Scale:
    joined = np.concatenate(values)
    low, high = float(joined[np.isfinite(joined)].min()), float(joined[np.isfinite(joined)].max())
    margin = 0.08 * (high - low) or 1.0
    return _Scale(low - margin if low else 0.0, high + margin)


def voltage_chart(trend: Intervals, band: tuple[float, float], one_pu: float) -> Markup:
    """`one_pu` is 1 p.u. in the unit of the chart and of `band`."""
    axis, high, low = TimeAxis(trend), trend["v_high_pu"] * one_pu, trend["v_low_pu"] * one_pu
    scale = _scale(high, low, np.array(band))
    bottom, top = (float(scale.y(limit)) for limit in band)
    shapes = [
        tag("path", d=f"M0 {top:.1f}H{_SIZE}V{bottom:.1f}H0Z", class_="band"),
        _area(axis, scale, high, low, "voltage-range"),
        _line(axis, scale, high, "voltage-high"),
        _line(axis, scale, low, "voltage-low"),
        tag("path", d=f"M0 {top:.1f}H{_SIZE}M0 {bottom:.1f}H{_SIZE}", class_="limit"),
    ]
    return _chart(axis, scale, shapes, "The highest and lowest voltage against the band")


def power_chart(trend: Intervals) -> Markup:
    hours = np.where(trend["site_good_s"] > 0, trend["recorded_s"] / HOUR_S, np.nan)
    produced_kw, q_kvar = trend["produced_kwh"] / hours, trend["reactive_kvarh"] / hours
    available_kw = produced_kw + trend["lost_kwh"] / hours
    shadow_kw = produced_kw - trend["would_lose_kwh"] / hours
    axis, scale = TimeAxis(trend), _scale(available_kw, produced_kw, q_kvar, np.zeros(1))
    shapes = [
        _area(axis, scale, produced_kw, np.zeros_like(hours), "produced-area"),
        _area(axis, scale, available_kw, produced_kw, "curtailed"),
        _area(axis, scale, produced_kw, shadow_kw, "would-curtail"),
        _line(axis, scale, produced_kw, "produced"),
        _line(axis, scale, q_kvar, "reactive"),
    ]
    return _chart(axis, scale, shapes, "Produced, curtailed and reactive power")


def _points(axis: TimeAxis, scale: _Scale, values: Floats, rows: np.ndarray) -> list[str]:
    x = [axis.left[rows[0]], *(axis.left[rows] + axis.right[rows]) / 2, axis.right[rows[-1]]]
    y = scale.y(np.nan_to_num(values[[rows[0], *rows, rows[-1]]]))
    return [f"{at:.1f} {height:.0f}" for at, height in zip(x, y, strict=True)]


def _line(axis: TimeAxis, scale: _Scale, values: Floats, style: str) -> Markup:
    runs = ("M" + " ".join(_points(axis, scale, values, rows)) for rows in axis.runs(values))
    return tag("path", d="".join(runs), class_=f"line {style}")


def _area(axis: TimeAxis, scale: _Scale, upper: Floats, lower: Floats, style: str) -> Markup:
    outlines = (
        _points(axis, scale, upper, rows) + _points(axis, scale, lower, rows)[::-1]
        for rows in axis.runs(upper)
    )
    return tag("path", d="".join(f"M{' '.join(outline)}Z" for outline in outlines), class_=style)


def _chart(axis: TimeAxis, scale: _Scale, shapes: list[Markup], label: str) -> Markup:
    def percent(position: float) -> str:
        return f"{100 * position / _SIZE:.2f}%"

    grid = tag("path", d="".join(f"M0 {y:.1f}H{_SIZE}" for y, _ in scale.ticks()), class_="grid")
    gaps = "".join(f"M{left:.1f} 0H{right:.1f}V{_SIZE}H{left:.1f}Z" for left, right in axis.breaks())
    plot = tag(
        "svg",
        grid,
        shapes,
        tag("path", d=gaps, class_="gap"),
        viewBox=f"0 0 {_SIZE} {_SIZE}",
        preserveAspectRatio="none",
    )
    values = [tag("text", text, x=-8, y=percent(y), class_="y-label") for y, text in scale.ticks()]
    times = [tag("text", text, x=percent(x), y="100%", dy=18, class_="x-label") for x, text in axis.ticks()]
    drawing = tag("svg", plot, tag("g", values), tag("g", times), role="img", aria_label=label)
    return tag("div", drawing, class_="chart")
