"""Checks the model and the gains against what the feeder does, once a lag.

Where a voltage follows the model's prediction closely but at another size, that row of the model is
rescaled. Where it follows the controller's own moves back and forth, the loop rings and is slowed.
A change of load fits neither pattern, because the controller's answer comes after it and opposes it.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control.limits import clamp
from edge_ctrl.control.signals import Floats, Mask

_KEPT_PER_LOOK = 0.9
# A loop that only answers noise explains up to 0.7 of the measured moves.
_EXPLAINED_SHARE = 0.8
_TELLING_PU = 0.003
_SCALES = (0.1, 10.0)

_SWING_PU = 0.001
# The ripple that is left after one large move is no swing.
_SWING_SHARE = 0.15
_RINGING_SWINGS = 3.2
_KEPT_SWINGS_PER_LOOK = 0.98
_BINDS_FOR_LOOKS = 20
_SLOWING = 3.0
_SLOWEST = 27.0
_RECOVERY_PER_LOOK = 0.01
_MOST_PATIENCE = 256.0
_ALARM_LOOKS = 10
_LAG_IN_INTERVALS = 2.0


class Evidence(NamedTuple):
    """Per voltage, as of the last look."""

    at_s: float
    v_pu: Floats
    sums: Floats
    """Fading sums over the moves v (measured), m (modelled) and o (the law's own): vv, vm, vo, mm, oo."""
    direction: Floats
    swings: Floats


class Pace(NamedTuple):
    slowdown: float = 1.0
    """The law takes the lag to be this many times the configured one."""
    patience: float = 1.0
    """Divides the speed of recovery. It grows with each relapse."""
    alarm_looks: int = 0
    least: float = 1.0
    """The slowdown that the devices' reports call for."""


class GuardState(NamedTuple):
    scale: Floats
    """Per voltage: the feeder's response over the model's."""
    pace: Pace
    evidence: Evidence
    change: Floats
    """Per input, since the last look, like the next."""
    own_change: Floats
    priced_at_s: Floats
    """For each upper limit and then each lower one."""


class Guard:
    def __init__(self, lag_s: float, model: Floats) -> None:
        self._lag_s = lag_s
        self._model = model

    def initial_state(self) -> GuardState:
        voltages, inputs = self._model.shape
        zeros, still = np.zeros(voltages), np.zeros(inputs)
        evidence = Evidence(0.0, zeros + np.nan, np.zeros((5, voltages)), zeros, zeros)
        return GuardState(zeros + 1, Pace(), evidence, still, still, np.full(2 * voltages, -np.inf))

    def paced(self, state: GuardState, interval_s: Floats | None) -> GuardState:
        """A command shows only with a device's next report, so the loop may not outrun the slowest one."""
        longest_s = 0.0 if interval_s is None else float(interval_s.max())
        pace, least = state.pace, max(_LAG_IN_INTERVALS * longest_s / self._lag_s, 1.0)
        if least == pace.least:
            return state
        # Only a slowdown that ringing has caused needs time to be given back.
        slowdown = max(pace.slowdown, least) if pace.slowdown > pace.least else least
        return state._replace(pace=pace._replace(slowdown=slowdown, least=least))

    def step(
        self,
        old: GuardState,
        clock_s: float,
        v_pu: Floats,
        change: Floats,
        own_change: Floats,
        price: Floats | None,
    ) -> GuardState:
        """Only a voltage that has lately had a `price` can ring; others follow the law's moves anyway."""
        change, own_change, evidence = old.change + change, old.own_change + own_change, old.evidence
        priced_at_s = old.priced_at_s if price is None else np.where(price, clock_s, old.priced_at_s)
        look_s = self._lag_s * old.pace.slowdown
        if clock_s - evidence.at_s < 0.99 * look_s:
            return GuardState(old.scale, old.pace, evidence, change, own_change, priced_at_s)

        moves = np.array((v_pu - evidence.v_pu, self._model.dot(change), self._model.dot(own_change)))
        moves = np.where(np.isnan(moves[0]), 0.0, moves)
        sums = _KEPT_PER_LOOK * evidence.sums + np.concatenate((moves * moves[0], moves[1:] * moves[1:]))
        fits_model, fits_own = sums[1:3] * np.abs(sums[1:3]) > _EXPLAINED_SHARE * sums[0] * sums[3:]
        scale = _rescaled(old.scale, sums, fits_model)

        size_pu = np.minimum(np.abs(moves[0]), np.abs(moves[2]) * scale)
        is_large = size_pu > np.maximum(_SWING_SHARE * np.sqrt(sums[0]), _SWING_PU)
        turns = is_large & (moves[2] * evidence.direction < 0) & (moves[2] * moves[0] > 0)
        if price is not None and np.count_nonzero(turns):
            turns &= priced_at_s.reshape(2, -1).max(axis=0) > clock_s - _BINDS_FOR_LOOKS * look_s
        swings = _KEPT_SWINGS_PER_LOOK * evidence.swings + (turns & fits_own)
        is_ringing = np.count_nonzero(swings > _RINGING_SWINGS)
        direction = np.where(is_large, moves[2], evidence.direction)
        evidence = Evidence(clock_s, v_pu, sums, direction, 0.0 * swings if is_ringing else swings)
        still = np.zeros(len(change))
        pace = _slower(old.pace) if is_ringing else _faster(old.pace)
        return GuardState(scale, pace, evidence, still, still, priced_at_s)


def _rescaled(scale: Floats, sums: Floats, fits: Mask) -> Floats:
    """Half way to the least-squares fit, and less far on the evidence of small moves."""
    is_telling = fits & (sums[0] > _TELLING_PU**2)
    if not np.count_nonzero(is_telling):
        return scale
    misfit = (sums[1] - scale * sums[3]) / (sums[3] + (_TELLING_PU / scale) ** 2)
    return clamp(scale + 0.5 * is_telling * misfit, *_SCALES)


def _slower(pace: Pace) -> Pace:
    slowdown = min(_SLOWING * pace.slowdown, _SLOWEST * pace.least)
    return Pace(slowdown, min(2 * pace.patience, _MOST_PATIENCE), _ALARM_LOOKS, pace.least)


def _faster(pace: Pace) -> Pace:
    slowdown = max(pace.slowdown * (1 - _RECOVERY_PER_LOOK / pace.patience), pace.least)
    patience = pace.patience if slowdown > pace.least else max(pace.patience * (1 - _RECOVERY_PER_LOOK), 1.0)
    return Pace(slowdown, patience, max(pace.alarm_looks - 1, 0), pace.least)
