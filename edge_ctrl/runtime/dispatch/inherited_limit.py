"""Says when the output can stand in for an earlier run's limit that does not read back."""

import math

from device_drivers.contract import Reading

# An output that falls by less than this share of the inverter's size between two samples has settled.
_FALLING_SHARE = 0.02


class InheritedLimit:
    """An output that still falls to that limit lies above it, so carrying on from there would lift it."""

    def __init__(self) -> None:
        self._last: Reading | None = None
        self._ends_at_s = math.inf

    def is_awaited(self, reading: Reading | None, now_s: float, response_time_s: float, size: float) -> bool:
        """True until two samples show no fall, and for one response time at most."""
        self._ends_at_s = min(self._ends_at_s, now_s + response_time_s)
        last, self._last = self._last, reading
        if reading is None or reading.p_kw is None:
            return False
        is_new = last is not None and reading.sampled_at_s > last.sampled_at_s
        if last and is_new and (last.p_kw or 0) - reading.p_kw < _FALLING_SHARE * size:
            self._ends_at_s = now_s
        return now_s < self._ends_at_s
