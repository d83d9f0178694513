"""Learns how far inside the band to aim. Too little lets noise and clouds through; too much wastes energy."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import lag_s
from edge_ctrl.control.signals import Floats
from edge_ctrl.control.tracking import Tracking

FIRST_MARGIN_PU = 0.001
_SMALLEST_PU = 0.0001
_LARGEST_SHARE_OF_BAND = 0.1
_SPARE_SHARE = 0.45
_GROWTH_PER_LAG = 0.5
_SHRINKAGE_PER_LAG = 0.004
# One switching event must not cost energy for an hour, so growth draws on a small credit.
_MOST_CREDIT = 0.5
_CREDIT_PER_LAG = 0.05
_BOOST_SHARE = 0.5
_BOOST_FADING_PER_LAG = 0.2
_SUN_LAGS = 0.85
_SUN_FADING_PER_LAG = 0.012
_CLEAR_SKY_FADING_PER_LAG = 0.003


class Clouds(NamedTuple):
    clear_kw: Floats
    """Per inverter: the most that was lately available."""
    swing_pu: Floats
    """Per voltage, like the next two: how far the sun has moved it in the time that a command needs."""
    largest_swing_pu: Floats
    """A cloud's leading edge tells how fast the sun may come back."""
    margin_pu: Floats


class Margin(NamedTuple):
    steady_pu: float
    """Grows while the voltage uses up most of it, and shrinks slowly while it does not."""
    credit: float
    boost_pu: float
    """Follows an excursion, which it shortens, and soon fades."""
    clouds: Clouds
    """For the upper limit only."""


class MarginLearner:
    def __init__(self, control: ControlConfig, model: Floats) -> None:
        self._fixed_pu = control.margin_pu
        self._p_model = model[:, : model.shape[1] // 2]
        self._lags = control.period_s / lag_s(control)
        self._largest_pu = _LARGEST_SHARE_OF_BAND * (control.v_max_pu - control.v_min_pu)

    def initial_state(self) -> Margin:
        voltages, inverters = self._p_model.shape
        zeros = np.zeros(voltages)
        return Margin(FIRST_MARGIN_PU, 0.0, 0.0, Clouds(np.zeros(inverters), zeros, zeros, zeros))

    def step(
        self, old: Margin, excess_pu: Floats, tracking: Tracking, scale: Floats, *, is_holding: bool
    ) -> Margin:
        """`is_holding` says that the band binds and is within reach, so that `excess_pu` is a fair test."""
        if self._fixed_pu is not None:
            return old._replace(steady_pu=self._fixed_pu)
        lags = self._lags
        steady_pu = min(max(old.steady_pu, _SMALLEST_PU), self._largest_pu)
        boost_pu = (1 - _BOOST_FADING_PER_LAG * lags) * old.boost_pu
        credit = min(old.credit + _CREDIT_PER_LAG * lags, _MOST_CREDIT)
        if is_holding:
            worst_pu = float(np.fmax.reduce(excess_pu, initial=-1.0))
            boost_pu = max(boost_pu, _BOOST_SHARE * min(worst_pu, self._largest_pu))
            shortfall = worst_pu / steady_pu + _SPARE_SHARE
            if shortfall > 0:
                growth = min(_GROWTH_PER_LAG * lags * min(2 * shortfall, 1.0), credit)
                steady_pu, credit = steady_pu * (1 + growth), credit - growth
            elif worst_pu > -2 * steady_pu:
                steady_pu *= 1 - _SHRINKAGE_PER_LAG * lags
        return Margin(steady_pu, credit, boost_pu, self._clouds(old.clouds, tracking, scale))

    def _clouds(self, old: Clouds, tracking: Tracking, scale: Floats) -> Clouds:
        """Room for the sun that is rising now, or for as much of the shaded sun as may return at once."""
        lags, count = self._lags, len(old.clear_kw)
        clear_kw = np.maximum((1 - _CLEAR_SKY_FADING_PER_LAG * lags) * old.clear_kw, tracking.available_kw)
        shaded_kw = (clear_kw - tracking.available_kw) * tracking.sunlit[:count]
        swing_pu = (
            max(1 - lags / _SUN_LAGS, 0.0) * old.swing_pu + self._p_model @ tracking.loose_change[:count]
        )
        largest_pu = np.maximum(np.abs(swing_pu), (1 - _SUN_FADING_PER_LAG * lags) * old.largest_swing_pu)
        margin_pu = np.minimum(np.maximum(self._p_model @ shaded_kw, swing_pu), largest_pu)
        return Clouds(clear_kw, swing_pu, largest_pu, np.minimum(scale * margin_pu, self._largest_pu))
