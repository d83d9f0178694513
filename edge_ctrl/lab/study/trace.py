"""A run's course, thinned to a size that can be saved and drawn."""

import math

from simulators.network.series import TIME_TOLERANCE_S
from simulators.plant.sample import Sample


class Trace:
    """Keeps a sample every `every_s`, and with it the extreme voltages of all steps since the last."""

    def __init__(self, every_s: float, duration_s: float) -> None:
        self.samples: list[Sample] = []
        self.lowest_pu: list[float] = []
        self.highest_pu: list[float] = []
        self._every_s, self._duration_s = every_s, duration_s
        self._due_s = 0.0
        self._low_pu, self._high_pu = math.inf, -math.inf

    def add(self, sample: Sample) -> None:
        self._low_pu = float(sample.phase_v_pu.min(where=sample.phase_v_pu > 0, initial=self._low_pu))
        self._high_pu = float(sample.v_pu.max(where=sample.v_pu > 0, initial=self._high_pu))
        time_s = sample.time_s + TIME_TOLERANCE_S
        if time_s >= min(self._due_s, self._duration_s):
            self.samples.append(sample)
            self.lowest_pu.append(self._low_pu)
            self.highest_pu.append(self._high_pu)
            self._low_pu, self._high_pu = math.inf, -math.inf
            self._due_s = (time_s // self._every_s + 1) * self._every_s
