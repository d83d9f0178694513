"""Learns how far inside the band to aim. Too little lets noise and clouds through; too much wastes energy."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import lag_s
from edge_ctrl.control.signals import Floats

FIRST_MARGIN_PU = 0.001
_SMALLEST_PU = 0.0001
_LARGEST_SHARE_OF_BAND = 0.1
_SPARE_SHARE = 0.3
_GROWTH_PER_LAG = 0.3
_SHRINKAGE_PER_LAG = 0.005
# One switching event must not cost energy for an hour, so growth draws on a small credit of time.
_MOST_CREDIT_LAGS = 1.5
_CREDIT_PER_LAG = 0.15
_BOOST_SHARE = 0.5
_BOOST_FADING_PER_LAG = 0.2
_SUN_LAGS = 0.7
_SUN_FADING_PER_LAG = 0.03


class Margin(NamedTuple):
    steady_pu: float
    """Grows while the voltage uses up most of it, and shrinks slowly while it does not."""
    credit_lags: float
    boost_pu: float
    """Follows an excursion, which it shortens, and soon fades."""
    sun_swing_pu: Floats
    """Per voltage: how far the sun has moved it in the time that a command needs."""
    sun_pu: Floats
    """The largest recent swing. A cloud's leading edge tells how fast the sun may come back."""


class MarginLearner:
    def __init__(self, control: ControlConfig) -> None:
        self._fixed_pu = control.margin_pu
        self._lags = control.period_s / lag_s(control)
        self._largest_pu = _LARGEST_SHARE_OF_BAND * (control.v_max_pu - control.v_min_pu)

    def initial_state(self, voltages: int) -> Margin:
        steady_pu = min(FIRST_MARGIN_PU, self._largest_pu) if self._fixed_pu is None else self._fixed_pu
        return Margin(steady_pu, 0.0, 0.0, np.zeros(voltages), np.zeros(voltages))

    def step(self, old: Margin, excess_pu: Floats, by_sun_pu: Floats, *, is_holding: bool) -> Margin:
        """`is_holding` says that the band binds and is within reach, so that `excess_pu` is a fair test."""
        if self._fixed_pu is not None:
            return old._replace(steady_pu=self._fixed_pu)
        lags = self._lags
        swing_pu = max(1 - lags / _SUN_LAGS, 0.0) * old.sun_swing_pu + by_sun_pu
        sun_pu = np.maximum(np.abs(swing_pu), (1 - _SUN_FADING_PER_LAG * lags) * old.sun_pu)
        steady_pu = old.steady_pu
        boost_pu = (1 - _BOOST_FADING_PER_LAG * lags) * old.boost_pu
        credit_lags = min(old.credit_lags + _CREDIT_PER_LAG * lags, _MOST_CREDIT_LAGS)
        if is_holding:
            worst_pu = float(np.fmax.reduce(excess_pu, axis=None))
            boost_pu = max(
                boost_pu, min(self._largest_pu / 2, _BOOST_SHARE * worst_pu) if worst_pu > 0 else 0.0
            )
            if worst_pu > -_SPARE_SHARE * steady_pu:
                spent_lags = min(credit_lags, lags)
                credit_lags -= spent_lags
                steady_pu = min(steady_pu * (1 + _GROWTH_PER_LAG * spent_lags), self._largest_pu)
            elif steady_pu > _SMALLEST_PU and worst_pu > -2 * steady_pu:
                steady_pu *= 1 - _SHRINKAGE_PER_LAG * lags
        return Margin(steady_pu, credit_lags, boost_pu, swing_pu, np.minimum(sun_pu, self._largest_pu))
