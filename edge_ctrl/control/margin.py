"""Learns how far inside the band to aim. Too little lets noise and clouds through; too much wastes energy."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import lag_s
from edge_ctrl.control.signals import Floats
from edge_ctrl.control.tracking import Tracking

_FIRST_PU = 0.001
_SMALLEST_PU = 0.0001
_LARGEST_SHARE_OF_BAND = 0.1

# "Use" is the share of the steady margin into which the voltage has advanced.
_GROWS_FROM_USE = 0.55
_GROWTH_PER_LAG = 0.8
_SHRINKAGE_PER_LAG = 0.004
_IDLE_BELOW_USE = 0.25
_IDLE_SHRINKAGE_PER_LAG = 0.03
_USE_FADING_PER_LAG = 0.02
# One switching event must not cost energy for an hour, so growth draws on a small credit.
_MOST_CREDIT = 0.7
_CREDIT_PER_LAG = 0.05
_BOOSTS_FROM_USE = 0.3
_BOOST_FADING_PER_LAG = 0.3
_FREE_PER_LAG = 0.2

_SUN_LAGS = 0.85
_SUN_FADING_PER_LAG = 0.012
_CLEAR_SKY_FADING_PER_LAG = 0.003


class Effort(Enum):
    """What the band takes. Only while it binds and is within reach does the voltage test the margin."""

    NONE = auto()
    Q_ONLY = auto()
    CURTAILING = auto()
    IN_VAIN = auto()


class Clouds(NamedTuple):
    clear_kw: Floats
    """Per inverter: the most that was lately available."""
    swing_pu: Floats
    """Per voltage, like the next two: how far the sun has moved it in the time that a command needs."""
    largest_swing_pu: Floats
    """A cloud's leading edge tells how fast the sun may come back."""
    margin_pu: Floats


class Margin(NamedTuple):
    clouds: Clouds
    """For the upper limit only."""
    steady_pu: float = _FIRST_PU
    """Grows while the voltage uses up most of it, and shrinks slowly while it does not."""
    credit: float = 0.0
    peak_use: float = _GROWS_FROM_USE
    boost_pu: float = 0.0
    """Follows the voltage's advance into the steady margin, to turn it sooner, and soon fades."""
    free_share: float = 0.0
    """While Q alone holds the band, room costs no energy, and up to a second steady margin is taken."""

    @property
    def common_pu(self) -> float:
        return (1 + self.free_share) * self.steady_pu + self.boost_pu


class MarginLearner:
    def __init__(self, control: ControlConfig, model: Floats) -> None:
        self._fixed_pu = control.margin_pu
        self._p_model = model[:, : model.shape[1] // 2]
        self._lags = control.period_s / lag_s(control)
        self._largest_pu = _LARGEST_SHARE_OF_BAND * (control.v_max_pu - control.v_min_pu)

    def initial_state(self) -> Margin:
        voltages, inverters = self._p_model.shape
        zeros = np.zeros(voltages)
        return Margin(Clouds(np.zeros(inverters), zeros, zeros, zeros))

    def step(
        self, old: Margin, excess_pu: Floats, tracking: Tracking, scale: Floats, effort: Effort
    ) -> Margin:
        if self._fixed_pu is not None:
            return Margin(old.clouds, self._fixed_pu)
        lags, peak_use = self._lags, old.peak_use
        steady_pu = min(max(old.steady_pu, _SMALLEST_PU), self._largest_pu)
        boost_pu = (1 - _BOOST_FADING_PER_LAG * lags) * old.boost_pu
        credit = min(old.credit + _CREDIT_PER_LAG * lags, _MOST_CREDIT)
        is_free = effort is Effort.Q_ONLY
        free_share = old.free_share + _FREE_PER_LAG * lags * (is_free - old.free_share)
        if is_free or effort is Effort.CURTAILING:
            use = 1 + free_share + float(np.fmax.reduce(excess_pu, initial=-1.0)) / steady_pu
            peak_use = max(min(use, 1.0), (1 - _USE_FADING_PER_LAG * lags) * peak_use)
            boost_pu = max(boost_pu, min((use - _BOOSTS_FROM_USE) * steady_pu, self._largest_pu / 2))
            if use > _GROWS_FROM_USE:
                growth = min(_GROWTH_PER_LAG * lags * min(2 * (use - _GROWS_FROM_USE), 1.0), credit)
                steady_pu, credit = steady_pu * (1 + growth), credit - growth
            elif use > -1:  # Any further inside, another margin is doing the work.
                is_idle = peak_use < _IDLE_BELOW_USE
                steady_pu *= 1 - lags * (_IDLE_SHRINKAGE_PER_LAG if is_idle else _SHRINKAGE_PER_LAG)
        clouds = self._clouds(old.clouds, tracking, scale)
        return Margin(clouds, steady_pu, credit, peak_use, boost_pu, free_share)

    def _clouds(self, old: Clouds, tracking: Tracking, scale: Floats) -> Clouds:
        """Room for the sun that is rising now, or for as much of the shaded sun as may return at once."""
        lags, count = self._lags, len(old.clear_kw)
        clear_kw = np.maximum((1 - _CLEAR_SKY_FADING_PER_LAG * lags) * old.clear_kw, tracking.available_kw)
        shaded_kw = (clear_kw - tracking.available_kw) * tracking.sunlit[:count]
        sun_moved_pu = self._p_model.dot(tracking.loose_change[:count])
        swing_pu = max(1 - lags / _SUN_LAGS, 0.0) * old.swing_pu + sun_moved_pu
        largest_pu = np.maximum(np.abs(swing_pu), (1 - _SUN_FADING_PER_LAG * lags) * old.largest_swing_pu)
        margin_pu = np.minimum(np.maximum(self._p_model.dot(shaded_kw), swing_pu), largest_pu)
        return Clouds(clear_kw, swing_pu, largest_pu, np.minimum(scale * margin_pu, self._largest_pu))
