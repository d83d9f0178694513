"""How well a run held the band, and what that cost."""

import math

import numpy as np

from simulators.network.powerflow import Floats

_SECONDS_PER_HOUR = 3600.0


class Score:
    """Judges the true voltages of inverters and meters, with no tolerance. It skips those cut off."""

    def __init__(self, count: int, v_min_pu: float, v_max_pu: float) -> None:
        self._band_pu = (v_min_pu, v_max_pu)
        self.duration_s = 0.0
        self.outside_s = 0.0
        self.v_min_pu = math.inf
        self.v_max_pu = -math.inf
        self._available_kws = np.zeros(count)
        self._curtailed_kws = np.zeros(count)
        self._reactive_kvars = np.zeros(count)

    def add(self, dt_s: float, v_pu: Floats, p_kw: Floats, q_kvar: Floats, p_available_kw: Floats) -> None:
        """Count one state as lasting `dt_s`."""
        lowest, highest = float(v_pu.min()), float(v_pu.max())
        if lowest == 0:
            lowest, highest = float(v_pu.min(where=v_pu > 0, initial=math.inf)), highest or -math.inf
        self.v_min_pu, self.v_max_pu = min(self.v_min_pu, lowest), max(self.v_max_pu, highest)
        self.duration_s += dt_s
        if lowest < self._band_pu[0] or highest > self._band_pu[1]:
            self.outside_s += dt_s
        self._available_kws += p_available_kw * dt_s
        self._curtailed_kws += (p_available_kw - p_kw) * dt_s
        self._reactive_kvars += np.abs(q_kvar) * dt_s

    @property
    def outside_pct(self) -> float:
        """The share of the time in which any voltage is out of the band."""
        return 100 * self.outside_s / self.duration_s if self.duration_s else 0.0

    @property
    def curtailed_pct(self) -> float:
        """The share of the available energy that is not produced."""
        available = self._available_kws.sum()
        return float(100 * self._curtailed_kws.sum() / available) if available else 0.0

    @property
    def reactive_mvarh(self) -> float:
        """The reactive energy of all inverters. Injecting and absorbing both count as positive."""
        return float(self.reactive_kvarh.sum() / 1e3)

    @property
    def available_kwh(self) -> Floats:
        """The energy that each inverter could have produced."""
        return self._available_kws / _SECONDS_PER_HOUR

    @property
    def curtailed_kwh(self) -> Floats:
        return self._curtailed_kws / _SECONDS_PER_HOUR

    @property
    def reactive_kvarh(self) -> Floats:
        return self._reactive_kvars / _SECONDS_PER_HOUR
