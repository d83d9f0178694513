"""Lowers the loop's gain when it rings, and raises it again later."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import lag_s
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Alarm, Floats

_SWING_PU = 0.002
_SWING_WITHIN_LAGS = 6.0
_RINGING_SWINGS = 4
_LOWEST_GAIN = 1 / 32
_RECOVERY_PER_LAG = 0.005
_ALARM_LAGS = 20.0
_NO_ALARM = Alarm(0)


class GuardState(NamedTuple):
    gain: float = 1.0
    direction: float = 1.0
    retreat_pu: float = 0.0
    """How far the signal has come back from its last extreme."""
    swings: int = 0
    lags_since_swing: float = 0.0
    alarm_lags: float = 0.0

    @property
    def alarm(self) -> Alarm:
        return Alarm.OSCILLATION if self.alarm_lags > 0 else _NO_ALARM


class Guard:
    def __init__(self, control: ControlConfig, voltages: int) -> None:
        self._lags_per_step = control.period_s / lag_s(control)

    def initial_state(self) -> GuardState:
        return GuardState()

    def step(self, state: GuardState, shift_pu: Floats, readings: Readings) -> GuardState:
        gain, direction, retreat_pu, swings, lags_since_swing, alarm_lags = state
        retreat_pu = max(retreat_pu - direction * float(np.mean(shift_pu)), 0.0)
        lags_since_swing += self._lags_per_step
        if retreat_pu > _SWING_PU:
            swings = swings + 1 if lags_since_swing < _SWING_WITHIN_LAGS else 1
            direction, retreat_pu, lags_since_swing = -direction, 0.0, 0.0
        if swings >= _RINGING_SWINGS:
            gain, swings, alarm_lags = max(gain / 2, _LOWEST_GAIN), 1, _ALARM_LAGS
        gain = min(gain * (1 + _RECOVERY_PER_LAG * self._lags_per_step), 1.0)
        alarm_lags = max(alarm_lags - self._lags_per_step, 0.0)
        return GuardState(gain, direction, retreat_pu, swings, lags_since_swing, alarm_lags)
