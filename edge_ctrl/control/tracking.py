"""Compares what the inverters do with what they were told.

A reading may lag its command by the response time, so any output within the range of the recent targets
is obedient. Inside that range, the gap to the newest target is still in flight. Below it, P is short of
sun. Otherwise the inverter is not listening.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control.limits import Limits, clamp
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Floats, Mask

# Shares of the inverter's size. Limits come in steps of up to 1 %, and meters err by about as much.
_STARVED_SHARE = 0.02
_DISOBEYS_SHARE = 0.03
_DEAF_AFTER_LAGS = 3.0
_OPTIMISM_PER_LAG = 0.005


class Tracking(NamedTuple):
    """Per input, but for `available_kw`."""

    output: Floats
    """Measured, or else what obedience would give."""
    is_measured: Mask
    change: Floats
    """Of the output, since the last step."""
    in_flight: Floats
    """The change that the present targets have still to make."""
    loose_change: Floats
    """The change of those inputs that have no target, or too little sun for it."""
    sunlit: Mask
    """P that follows the sun, whatever its limit."""
    obeyed_at_s: Floats
    deaf: Mask
    available_kw: Floats
    recent: tuple[Floats, Floats]
    """The lowest and highest target since `turned_at_s`."""
    earlier: tuple[Floats, Floats]
    """The same for the lag before that."""
    turned_at_s: float


def initial_tracking(inverters: int) -> Tracking:
    zeros, no = np.zeros(2 * inverters), np.zeros(2 * inverters, dtype=bool)
    empty = (np.full(2 * inverters, np.inf), np.full(2 * inverters, -np.inf))
    return Tracking(zeros, no, zeros, zeros, zeros, no, zeros, no, zeros[:inverters], empty, empty, 0.0)


class Tracker:
    def __init__(self, lag_s: float, period_s: float) -> None:
        self._lag_s = lag_s
        self._lags_per_step = period_s / lag_s
        self._follows = 1 - 0.1**self._lags_per_step

    def step(
        self,
        old: Tracking,
        readings: Readings,
        limits: Limits,
        target: Floats,
        clock_s: float,
        slowdown: float,
    ) -> Tracking:
        """`target` is what each input was last meant to deliver, NaN where it was left to itself."""
        is_measured = readings.power == readings.power
        is_loose = target != target
        output = readings.power
        change = output - old.output
        if np.count_nonzero(is_measured & old.is_measured) < len(output):
            stays = is_loose | old.deaf
            expected = np.where(stays, old.output, old.output + self._follows * (target - old.output))
            # Full power is the safe guess for a free inverter that does not report its own.
            guess = np.where(is_loose & ~old.is_measured, limits.upper * limits.is_p, expected)
            output = np.where(is_measured, output, guess)
            change = np.where(is_measured, output, expected) - old.output
            change[is_measured & ~old.is_measured] = 0.0

        aim = np.where(is_loose, output, target)
        recent = np.minimum(old.recent[0], aim), np.maximum(old.recent[1], aim)
        landed = clamp(output, np.minimum(recent[0], old.earlier[0]), np.maximum(recent[1], old.earlier[1]))
        surplus = output - landed
        sunlit = limits.is_p & (is_loose | (surplus < -_STARVED_SHARE * limits.size))
        disobeys = (np.abs(surplus) > _DISOBEYS_SHARE * limits.size) & ~sunlit
        if np.count_nonzero(old.deaf):
            # Once deaf, a wandering target that happens to cover the output is no proof of hearing.
            disobeys |= old.deaf & (np.abs(output - aim) > _DISOBEYS_SHARE * limits.size) & ~sunlit
            disobeys |= old.deaf & ~is_measured & ~is_loose
        obeyed_at_s = np.where(disobeys, old.obeyed_at_s, clock_s)
        deaf = obeyed_at_s < clock_s - _DEAF_AFTER_LAGS * self._lag_s * slowdown

        earlier, turned_at_s = old.earlier, old.turned_at_s
        if clock_s - turned_at_s >= 0.99 * self._lag_s * slowdown:
            earlier, recent, turned_at_s = recent, (aim, aim), clock_s
        return Tracking(
            output=output,
            is_measured=is_measured,
            change=change,
            in_flight=np.where(sunlit | deaf, 0.0, aim - landed),
            loose_change=change * (is_loose | sunlit),
            sunlit=sunlit,
            obeyed_at_s=obeyed_at_s,
            deaf=deaf,
            available_kw=self._available(old, readings, limits, output, change, sunlit),
            recent=recent,
            earlier=earlier,
            turned_at_s=turned_at_s,
        )

    def _available(
        self, old: Tracking, readings: Readings, limits: Limits, output: Floats, change: Floats, sunlit: Mask
    ) -> Floats:
        """Under a limit, the last free output moves as the free inverters' does, or else creeps up."""
        count = limits.inverters
        peers = sunlit & old.sunlit & old.is_measured
        peers_kw = float(limits.span.dot(peers))
        trend = float(change.dot(peers)) / peers_kw if peers_kw else _OPTIMISM_PER_LAG * self._lags_per_step
        rated_kw, p_kw = limits.span[:count], np.maximum(output[:count], 0.0)
        hidden_kw = np.maximum(np.minimum(old.available_kw + trend * rated_kw, rated_kw), p_kw)
        estimate_kw = np.where(sunlit[:count], p_kw, hidden_kw)
        reported_kw = readings.p_available_kw
        return np.where(reported_kw == reported_kw, reported_kw, estimate_kw)
