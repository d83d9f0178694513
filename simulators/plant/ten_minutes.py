"""Ten-minute means, by which EN 50160 and the inverters' own trips judge a voltage."""

from collections import deque
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from simulators.network.powerflow import Floats
from simulators.network.series import TIME_TOLERANCE_S

WINDOW_S = 600.0
# The sliding mean is taken at most this often, which bounds its memory whatever the steps' length.
_SLIDE_S = 1.0

_Value = TypeVar("_Value", float, NDArray[np.float64])


class SlidingMean(Generic[_Value]):
    """Of one quantity, or of an array of them. `highest` is NaN for the first ten minutes."""

    def __init__(self, unknown: _Value) -> None:
        """`unknown` is NaN, in the shape of the values."""
        self.highest: _Value = unknown
        self._steps: deque[tuple[float, _Value]] = deque()
        self._span_s = 0.0
        self._integral: _Value = np.nan_to_num(unknown)

    def add(self, dt_s: float, value: _Value) -> None:
        steps = self._steps
        steps.append((dt_s, value))
        self._span_s += dt_s
        self._integral += value * dt_s
        while self._span_s - steps[0][0] >= WINDOW_S:
            old_s, old = steps.popleft()
            self._span_s -= old_s
            self._integral -= old * old_s
        if self._span_s + TIME_TOLERANCE_S >= WINDOW_S:
            mean = (self._integral - steps[0][1] * (self._span_s - WINDOW_S)) / WINDOW_S
            self.highest = np.fmax(self.highest, mean)


class TenMinuteMeans:
    """Results are per device, over all its phases, and NaN until it has been supplied for ten minutes.

    The sliding mean is that of the last ten minutes at any time. Blocks follow each other from time 0, as in
    a power-quality recorder. A mean counts only if the device was never cut off during it.
    """

    def __init__(self, devices: int, v_min_pu: float, v_max_pu: float) -> None:
        self._band_pu = (v_min_pu, v_max_pu)
        self._sliding_pu = np.full((2, devices, 3), np.nan)
        self.lowest_block_pu, self.highest_block_pu = np.full((2, devices), np.nan)
        self.blocks, self.blocks_outside = np.zeros((2, devices), dtype=int)
        self._time_s = 0.0
        self._supplied_from_s = np.zeros((devices, 3))
        # The voltages' integrals over time: now, at the last block's end, and at recent times.
        self._integral = self._integral_at_block = np.zeros((devices, 3))
        self._recent = deque([(0.0, self._integral)])
        self._block_ends_s = WINDOW_S

    @property
    def lowest_sliding_pu(self) -> Floats:
        lowest: Floats = np.fmin.reduce(self._sliding_pu[0], axis=1)
        return lowest

    @property
    def highest_sliding_pu(self) -> Floats:
        highest: Floats = np.fmax.reduce(self._sliding_pu[1], axis=1)
        return highest

    @property
    def is_outside(self) -> NDArray[np.bool_]:
        """Whether any sliding mean has left the band. The blocks are among those means."""
        return (self.lowest_sliding_pu < self._band_pu[0]) | (self.highest_sliding_pu > self._band_pu[1])

    def add(self, dt_s: float, phase_v_pu: Floats) -> None:
        self._time_s += dt_s
        self._integral = self._integral + phase_v_pu * dt_s
        self._supplied_from_s[phase_v_pu == 0] = self._time_s
        while self._time_s + TIME_TOLERANCE_S >= self._block_ends_s:
            self._end_block(self._integral - phase_v_pu * (self._time_s - self._block_ends_s))
        if self._time_s + TIME_TOLERANCE_S >= self._recent[-1][0] + _SLIDE_S:
            self._slide()

    def _end_block(self, integral: Floats) -> None:
        mean_pu = self._mean_pu(integral - self._integral_at_block, self._block_ends_s - WINDOW_S)
        lowest_pu, highest_pu = np.fmin.reduce(mean_pu, axis=1), np.fmax.reduce(mean_pu, axis=1)
        self.lowest_block_pu = np.fmin(self.lowest_block_pu, lowest_pu)
        self.highest_block_pu = np.fmax(self.highest_block_pu, highest_pu)
        self.blocks += np.isfinite(highest_pu)
        self.blocks_outside += (lowest_pu < self._band_pu[0]) | (highest_pu > self._band_pu[1])
        self._note_sliding(mean_pu)
        self._integral_at_block = integral
        self._block_ends_s += WINDOW_S

    def _slide(self) -> None:
        recent, start_s = self._recent, self._time_s - WINDOW_S
        recent.append((self._time_s, self._integral))
        if start_s < 0:
            return
        while recent[1][0] <= start_s:
            recent.popleft()
        (before_s, at_start), (after_s, after) = recent[0], recent[1]
        if start_s > before_s:
            at_start = at_start + (after - at_start) * ((start_s - before_s) / (after_s - before_s))
        self._note_sliding(self._mean_pu(self._integral - at_start, start_s))

    def _mean_pu(self, integral: Floats, start_s: float) -> Floats:
        return np.where(self._supplied_from_s <= start_s + TIME_TOLERANCE_S, integral / WINDOW_S, np.nan)

    def _note_sliding(self, mean_pu: Floats) -> None:
        lowest_pu, highest_pu = self._sliding_pu
        np.fmin(lowest_pu, mean_pu, out=lowest_pu)
        np.fmax(highest_pu, mean_pu, out=highest_pu)
