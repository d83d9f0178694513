"""Checks the model and the gains against what the feeder does, once a lag.

Where a voltage follows the model's prediction closely but at another size, that row of the model is
rescaled. Where it follows the controller's own moves back and forth, the loop rings and is slowed.
A change of load fits neither pattern, because the controller's answer comes after it and opposes it.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control.limits import clamp
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Floats
from edge_ctrl.control.tracking import Tracking

_KEPT_PER_LOOK = 0.9
_EXPLAINED_SHARE = 0.8
_TELLING_PU = 0.003
_SCALES = (0.1, 10.0)
_SWING_PU = 0.001
_RINGING_SWINGS = 3.2
_KEPT_SWINGS_PER_LOOK = 0.98
_SLOWEST = 32.0
_RECOVERY_PER_LOOK = 0.01
_MOST_PATIENCE = 256.0
_ALARM_LOOKS = 10


class GuardState(NamedTuple):
    scale: Floats
    """Per voltage: the feeder's response over the model's."""
    moved: Floats
    """Per input: its change since the last look."""
    steered: Floats
    """The part of that which followed a setpoint."""
    v_pu: Floats
    """Per voltage, at the last look."""
    sums: Floats
    """Per voltage, fading: of v², of v times each of the two predictions, and of their squares."""
    direction: Floats
    swings: Floats
    slowdown: float = 1.0
    """The law takes the lag to be this many times the configured one."""
    patience: float = 1.0
    """Divides the pace of recovery. It grows with each relapse."""
    looked_at_s: float = 0.0
    alarm_looks: int = 0


class Guard:
    def __init__(self, lag_s: float, model: Floats) -> None:
        self._lag_s = lag_s
        self._model = model

    def initial_state(self) -> GuardState:
        voltages, inputs = self._model.shape
        still, zeros = np.zeros(inputs), np.zeros(voltages)
        return GuardState(zeros + 1, still, still, zeros + np.nan, np.zeros((5, voltages)), zeros, zeros)

    def step(self, state: GuardState, readings: Readings, tracking: Tracking, clock_s: float) -> GuardState:
        moved = state.moved + tracking.change
        steered = np.where(tracking.is_loose, state.steered, state.steered + tracking.change)
        if clock_s - state.looked_at_s < 0.99 * self._lag_s * state.slowdown:
            return GuardState(state.scale, moved, steered, *state[3:])

        v_pu = readings.v_pu[0]
        moves = np.array((v_pu - state.v_pu, self._model.dot(moved), self._model.dot(steered)))
        moves[:, np.isnan(moves[0])] = 0.0
        sums = _KEPT_PER_LOOK * state.sums + np.concatenate((moves * moves[0], moves[1:] * moves[1:]))
        fits = (sums[1:3] * np.abs(sums[1:3]) > _EXPLAINED_SHARE * sums[0] * sums[3:]) & (sums[3:] > 1e-12)

        scale = state.scale
        is_telling = fits[0] & (sums[0] > _TELLING_PU**2)
        if np.count_nonzero(is_telling):
            misfit = (sums[1] - scale * sums[3]) / (sums[3] + (_TELLING_PU / scale) ** 2)
            scale = clamp(scale + 0.5 * is_telling * misfit, *_SCALES)

        is_large = np.minimum(np.abs(moves[0]), np.abs(moves[2]) * np.maximum(scale, 1.0)) > _SWING_PU
        turns = is_large & (moves[2] * state.direction < 0) & (moves[2] * moves[0] > 0)
        swings = _KEPT_SWINGS_PER_LOOK * state.swings + turns
        slowdown = max(state.slowdown * (1 - _RECOVERY_PER_LOOK / state.patience), 1.0)
        patience = state.patience if slowdown > 1 else max(state.patience * (1 - _RECOVERY_PER_LOOK), 1.0)
        alarm_looks = max(state.alarm_looks - 1, 0)
        if np.count_nonzero(fits[1] & (swings > _RINGING_SWINGS)):
            slowdown, alarm_looks, swings = min(2 * slowdown, _SLOWEST), _ALARM_LOOKS, 0 * swings
            patience = min(2 * patience, _MOST_PATIENCE)
        still = np.zeros(len(moved))
        direction = np.where(is_large, moves[2], state.direction)
        return GuardState(
            scale, still, still, v_pu, sums, direction, swings, slowdown, patience, clock_s, alarm_looks
        )
