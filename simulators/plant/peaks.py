"""How high a flow or a loading has been, and for how long it was over its limit."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from simulators.network.powerflow import Floats
from simulators.plant.ten_minutes import SlidingMean

_FULL_PCT = 100.0

_Value = TypeVar("_Value", float, Floats)


class _Record(Generic[_Value]):
    """Of one quantity, or of an array of them."""

    def __init__(self, limit: float | None, zero: _Value, larger: Callable[[_Value, _Value], _Value]) -> None:
        self.limit = limit
        self.highest: _Value = zero - math.inf
        self.over_s: _Value = zero
        self.longest_over_s: _Value = zero
        """The longest unbroken stretch."""
        self.ten_minutes: SlidingMean[_Value] = SlidingMean(zero + math.nan)
        self._stretch_s: _Value = zero
        self._larger: Callable[[_Value, _Value], _Value] = larger

    def add(self, dt_s: float, value: _Value) -> None:
        self.ten_minutes.add(dt_s, value)
        self.highest = self._larger(self.highest, value)
        if self.limit is not None:
            is_over = value > self.limit
            self.over_s = self.over_s + dt_s * is_over
            self._stretch_s = (self._stretch_s + dt_s) * is_over
            self.longest_over_s = self._larger(self.longest_over_s, self._stretch_s)


class Peak(_Record[float]):
    """The highest value of one quantity, and how long that quantity was over its limit."""

    def __init__(self, limit: float | None = None, place: str = "") -> None:
        super().__init__(limit, 0.0, max)
        self.place = place
        """Which branch it is, for the most loaded of several."""


class Loadings(_Record[Floats]):
    """What a Peak holds, for each of several branches."""

    def __init__(self, branches: list[int], labels: list[str]) -> None:
        super().__init__(_FULL_PCT, np.zeros(len(branches)), np.maximum)
        self.branches, self._labels = np.array(branches), labels

    def worst(self) -> Peak:
        """By a ten-minute mean over the rating, then by the time over it, then by the highest loading."""
        means = self.ten_minutes.highest
        at = np.lexsort((self.highest, self.over_s, np.fmax(means, _FULL_PCT)))[-1]
        peak = Peak(_FULL_PCT, self._labels[at])
        peak.highest, peak.over_s, peak.longest_over_s, peak.ten_minutes.highest = (
            float(each[at]) for each in (self.highest, self.over_s, self.longest_over_s, means)
        )
        return peak
