"""Estimates the power that each inverter could give, as a share of its rating.

An inverter that runs free shows it. For one that a limit holds, its peers tell. With no peer, the last
known value stands for a while, and after that the available power is unknown.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control.arrays import Floats, Mask, any_of
from edge_ctrl.control.energy.peers import Peers, faded_peak, learn, predict, unrelated

TOLERANCE_SHARE = 0.02
"""Two powers that differ by less than this share of the rating may be the same."""

# An old value counts only while the loss that it implies exceeds what the sun may have changed since.
# That is a whole rating an hour, or about four times what a clear sky does.
_DRIFT_SHARE_PER_S = 1 / 3600
_FRESH_FOR_LAGS = 3


class Availability(NamedTuple):
    known: Floats
    """The last value that was measured or that peers gave. NaN before the first."""
    known_age_s: Floats
    peak: Floats
    free: Floats
    """The latest measured value since the peers were last compared, or NaN."""
    compared_free: Floats
    """What `free` was at that comparison."""
    peers: Peers
    uncompared_s: float


def nothing_known(count: int) -> Availability:
    unknown, zeros = np.full(count, np.nan), np.zeros(count)
    return Availability(unknown, zeros, zeros, unknown, unknown, unrelated(count), np.inf)


def estimate(
    old: Availability, measured: Floats, output: Floats, is_held: Mask, elapsed_s: float, lag_s: float
) -> tuple[Availability, Floats]:
    """Return the next state and the available shares, with NaN where they are unknown.

    `measured` is the available share where it can be seen, and else NaN.
    """
    is_measured = ~np.isnan(measured)
    state = Availability(
        known=np.where(is_measured, measured, old.known),
        known_age_s=np.where(is_measured, 0.0, old.known_age_s + elapsed_s),
        peak=old.peak,
        free=np.where(is_measured, measured, old.free),
        compared_free=old.compared_free,
        peers=old.peers,
        uncompared_s=old.uncompared_s + elapsed_s,
    )
    is_hidden = is_held & ~is_measured
    # The work on pairs is done only once a lag, which is as fast as the readings follow anyway.
    if state.uncompared_s >= lag_s:
        state = _compared(state, output, is_hidden, min(state.uncompared_s, 2 * lag_s))
    if not any_of(is_hidden):
        return state, measured
    is_fresh = state.known_age_s <= _FRESH_FOR_LAGS * lag_s
    stands = is_hidden & (is_fresh | (state.known - output > _DRIFT_SHARE_PER_S * state.known_age_s))
    return state, np.where(stands, np.maximum(state.known, output), measured)


def _compared(state: Availability, output: Floats, is_hidden: Mask, elapsed_s: float) -> Availability:
    known, age_s = state.known.copy(), state.known_age_s.copy()
    peak = faded_peak(state.peak, np.fmax(state.free, output), elapsed_s)
    peers = learn(state.peers, state.free, state.compared_free, peak, elapsed_s)
    if len(rows := np.flatnonzero(is_hidden)):
        # One that has just come under its limit is no peer: the sun may have taken it there.
        free = np.where(is_hidden, np.nan, state.free)
        predicted = predict(peers, free, rows, at_least=output[rows] - TOLERANCE_SHARE)
        is_told = ~np.isnan(predicted)
        known[rows[is_told]], age_s[rows[is_told]] = predicted[is_told], 0.0
        peak = np.fmax(peak, np.where(age_s == 0, known, np.nan))
    return Availability(known, age_s, peak, np.full(len(known), np.nan), state.free, peers, 0.0)
