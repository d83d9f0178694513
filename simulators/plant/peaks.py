"""How high a flow or a loading has been, and for how long it was over its limit."""

import math
from dataclasses import dataclass, field

import numpy as np

from simulators.network.powerflow import Floats
from simulators.plant.ten_minutes import SlidingMean

_FULL_PCT = 100.0


@dataclass(slots=True)
class Peak:
    """The highest value of one quantity, and how long that quantity was over its limit."""

    limit: float | None = None
    highest: float = -math.inf
    over_s: float = 0.0
    longest_over_s: float = 0.0
    """The longest unbroken stretch."""
    place: str = ""
    """Which branch it is, for the most loaded of several."""
    ten_minutes: SlidingMean[float] = field(default_factory=lambda: SlidingMean(math.nan))
    _stretch_s: float = 0.0

    def add(self, dt_s: float, value: float) -> None:
        self.ten_minutes.add(dt_s, value)
        if value > self.highest:
            self.highest = value
        if self.limit is not None and value > self.limit:
            self.over_s += dt_s
            self._stretch_s += dt_s
            self.longest_over_s = max(self.longest_over_s, self._stretch_s)
        else:
            self._stretch_s = 0.0


class Loadings:
    """What a Peak holds, for each of several branches."""

    def __init__(self, branches: list[int], labels: list[str]) -> None:
        self.branches, self._labels = np.array(branches), labels
        self._highest = np.full(len(branches), -math.inf)
        self._over_s, self._stretch_s, self._longest_s = np.zeros((3, len(branches)))
        self._ten_minutes = SlidingMean(np.full(len(branches), np.nan))

    def add(self, dt_s: float, loading_pct: Floats) -> None:
        self._ten_minutes.add(dt_s, loading_pct)
        is_over = loading_pct > _FULL_PCT
        self._highest = np.maximum(self._highest, loading_pct)
        self._over_s = self._over_s + dt_s * is_over
        self._stretch_s = (self._stretch_s + dt_s) * is_over
        self._longest_s = np.maximum(self._longest_s, self._stretch_s)

    def worst(self) -> Peak:
        """By a ten-minute mean over the rating, then by the time over it, then by the highest loading."""
        means = self._ten_minutes.highest
        at = np.lexsort((self._highest, self._over_s, np.fmax(means, _FULL_PCT)))[-1]
        highest, over_s, longest_s = (
            float(each[at]) for each in (self._highest, self._over_s, self._longest_s)
        )
        peak = Peak(_FULL_PCT, highest, over_s, longest_s, place=self._labels[at])
        peak.ten_minutes.highest = float(means[at])
        return peak
