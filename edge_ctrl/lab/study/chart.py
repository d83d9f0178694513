"""Time charts as inline SVG, whose colours and fonts come from the page's style sheet."""

import math
from collections.abc import Iterator
from html import escape

import numpy as np

from edge_ctrl.control.arrays import Floats, Mask

_WIDTH, _HEIGHT = 440, 230
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 428, 10, 204
# Paths hold whole numbers of a finer grid, which keeps them short.
_FINE = 5
_TIME_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
_TIME_UNITS = ((86400, "d"), (3600, "h"), (60, "min"), (1, "s"))


class Chart:
    def __init__(self, label: str, duration_s: float, lowest: float, highest: float) -> None:
        pad = 0.05 * (highest - lowest) or 1.0
        self._label, self._duration_s = label, duration_s
        self._lowest, self._highest = lowest - pad, highest + pad
        self._marks: list[str] = []

    def line(self, times_s: Floats, values: Floats, style: str, title: str, hue: float | None = None) -> None:
        colour = "" if hue is None else f' style="--hue:{hue:.0f}"'
        path = self._path(times_s, values)
        self._marks.append(f'<path class="{style}"{colour} d="{path}"><title>{escape(title)}</title></path>')

    def area(self, times_s: Floats, lower: Floats, upper: Floats, style: str) -> None:
        known = np.isfinite(lower) & np.isfinite(upper)
        times_s, lower, upper = times_s[known], lower[known], upper[known]
        if len(times_s):
            outline = self._path(
                np.concatenate([times_s, times_s[::-1]]), np.concatenate([upper, lower[::-1]])
            )
            self._marks.append(f'<path class="{style}" d="{outline}z"/>')

    def level(self, value: float, title: str) -> None:
        self.line(np.array([0.0, self._duration_s]), np.full(2, value), "limit", title)

    def moment(self, time_s: float, title: str) -> None:
        self.line(np.full(2, time_s), np.array([self._lowest, self._highest]), "event", title)

    def flag(self, times_s: Floats, flagged: Mask) -> None:
        """Mark, along the top, each interval that ends at a flagged time."""
        edges = np.concatenate([[0.0], times_s])[
            np.flatnonzero(np.diff(flagged, prepend=False, append=False))
        ]
        spans = np.rint(self._x(edges) * _FINE).astype(int).reshape(-1, 2).tolist()
        path = "".join(f"M{start} {(_TOP - 5) * _FINE}H{max(end, start + 2 * _FINE)}" for start, end in spans)
        self._marks.append(f'<path class="outside" d="{path}"><title>Outside the band</title></path>')

    def svg(self) -> str:
        return (
            f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(self._label)}">'
            f'{"".join(self._axes())}<g transform="scale({1 / _FINE})">{"".join(self._marks)}</g></svg>'
        )

    def _axes(self) -> Iterator[str]:
        step = _round_step((self._highest - self._lowest) / 6)
        decimals = max(-math.floor(math.log10(step)), 0)
        for tick in range(math.ceil(self._lowest / step), math.floor(self._highest / step) + 1):
            y = self._y(np.array(tick * step))
            yield f'<path class="grid" d="M{_LEFT} {y:.1f}H{_RIGHT}"/>'
            yield f'<text x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end">{tick * step:.{decimals}f}</text>'
        least_s = self._duration_s / 6
        step_s = next((s for s in _TIME_STEPS_S if s >= least_s), 86400 * _round_step(least_s / 86400))
        unit_s, unit = next(pair for pair in _TIME_UNITS if step_s >= pair[0])
        for tick in range(int(self._duration_s // step_s) + 1):
            x = self._x(np.array(tick * step_s))
            anchor = "end" if x > _RIGHT - 10 else "middle"
            yield f'<path class="grid" d="M{x:.1f} {_TOP}V{_BOTTOM + 4}"/>'
            label = f"{tick * step_s / unit_s:g} {unit}"
            yield f'<text x="{x:.1f}" y="{_BOTTOM + 18}" text-anchor="{anchor}">{label}</text>'

    def _x(self, times_s: Floats) -> Floats:
        return _LEFT + (_RIGHT - _LEFT) * times_s / self._duration_s

    def _y(self, values: Floats) -> Floats:
        return _BOTTOM - (_BOTTOM - _TOP) * (values - self._lowest) / (self._highest - self._lowest)

    def _path(self, times_s: Floats, values: Floats) -> str:
        """With a gap wherever a value is missing."""
        points = np.rint(np.column_stack([self._x(times_s), self._y(values)]) * _FINE)
        known = np.isfinite(values)
        pieces = []
        for start, end in np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2).tolist():
            piece = points[start:end].astype(int)
            moves = " ".join(map(str, np.diff(piece, axis=0).ravel().tolist())).replace(" -", "-")
            pieces.append(f"M{piece[0, 0]} {piece[0, 1]}l{moves or '0 0'}")
        return "".join(pieces)


def _round_step(at_least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(at_least))
    return next(decade * factor for factor in (1, 2, 5, 10, 20) if decade * factor >= at_least)
