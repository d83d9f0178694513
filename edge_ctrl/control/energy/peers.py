"""Learns how each inverter's output follows that of others, and predicts from them what a limit hides.

Powers are shares of each inverter's rating. Arrays "per pair" have a row for each inverter, and a column for
each of its peers.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from edge_ctrl.control.arrays import Floats, Indices

_MOST_PEERS = 24
_NEIGHBOURS_EACH_SIDE = 8
# Below this share, an output says little about the sun.
_DARK_SHARE = 0.02
# Roofs that face different ways drift apart, so a prediction uses their latest ratio. A peer is judged by how
# well one ratio has fitted for hours. Both times count only while the two inverters run free.
_RECENT_S = 300.0
_LASTING_S = 7200.0
# A limit binds mostly in clear sun, where the ratio of two roofs is not what it is under a cloud. So a sample
# counts for less the further it is below the inverter's recent peak, and the faster the output moves.
_PEAK_FADES_S = 7200.0
_CLEARNESS_EXPONENT = 10
_STEADY_SHARE = 0.01
# These are the errors that are assumed of a peer before the first sample, and at best.
_FIRST_ERROR_SHARE = 0.1
_LEAST_ERROR_SHARE = 0.01
_NEXT_TO_NOTHING = 1e-12


class Peers(NamedTuple):
    """Per pair: fading sums over the samples in which both ran free."""

    recent_own: Floats
    recent_peer: Floats
    lasting_own: Floats
    lasting_peer: Floats
    squared_error: Floats
    weight: Floats


@lru_cache(maxsize=4)
def peers_of(count: int) -> Indices:
    """Per pair: the peer's index. On a large site, its neighbours in the list and a spread of the others."""
    offsets = np.arange(1, count)
    if len(offsets) > _MOST_PEERS:
        near = _NEIGHBOURS_EACH_SIDE
        far = np.linspace(near, len(offsets) - near - 1, _MOST_PEERS - 2 * near).round().astype(np.intp)
        offsets = np.concatenate([offsets[:near], offsets[far], offsets[-near:]])
    return (np.arange(count)[:, np.newaxis] + offsets) % count


def unrelated(count: int) -> Peers:
    """Until two inverters have been seen together, they are taken to give the same share of their ratings."""
    little = np.full(peers_of(count).shape, _NEXT_TO_NOTHING)
    return Peers(little, little, little, little, little * _FIRST_ERROR_SHARE**2, little)


def faded_peak(peak: Floats, share: Floats, elapsed_s: float) -> Floats:
    return np.fmax(peak * math.exp(-elapsed_s / _PEAK_FADES_S), share)


def learn(old: Peers, free: Floats, before: Floats, peak: Floats, elapsed_s: float) -> Peers:
    """`free` is each inverter's available share where that was measured, and else NaN.

    `before` is the same for the previous sample.
    """
    index, is_lit = peers_of(len(free)), free > _DARK_SHARE
    share = np.where(is_lit, free, 0.0)
    unsteadiness = np.nan_to_num((free - before) / _STEADY_SHARE) ** 2
    worth = (share / np.maximum(peak, _DARK_SHARE)) ** _CLEARNESS_EXPONENT / (1 + unsteadiness**2)
    own, peer, pair_worth = share[:, np.newaxis], share[index], worth[:, np.newaxis] * worth[index]

    recent = pair_worth * min(elapsed_s / _RECENT_S, 1.0)
    lasting = pair_worth * (step := min(elapsed_s / _LASTING_S, 1.0))
    # The error counts under clouds too, since sharing them is what makes a good peer.
    judged = (is_lit[:, np.newaxis] & is_lit[index]) * step
    error = own - np.minimum(old.lasting_own / old.lasting_peer * peer, 1.0)
    return Peers(
        old.recent_own + recent * (own - old.recent_own),
        old.recent_peer + recent * (peer - old.recent_peer),
        old.lasting_own + lasting * (own - old.lasting_own),
        old.lasting_peer + lasting * (peer - old.lasting_peer),
        old.squared_error + judged * (error * error - old.squared_error),
        old.weight + judged * (1 - old.weight),
    )


def predict(peers: Peers, free: Floats, rows: Indices, at_least: Floats) -> Floats:
    """The available share of the inverters in `rows`, or NaN where no peer can tell.

    A peer that predicts less than `at_least` is under a cloud of its own, and is left out.
    """
    peer = np.nan_to_num(free)[peers_of(len(free))[rows]]
    predicted = np.minimum(peers.recent_own[rows] / peers.recent_peer[rows] * peer, 1.0)
    variance = peers.squared_error[rows] / peers.weight[rows] + _LEAST_ERROR_SHARE**2
    # The weight falls so steeply that a peer with the same roof and the same clouds outvotes all the others.
    weight = ((peer > _DARK_SHARE) & (predicted >= at_least[:, np.newaxis])) / np.square(variance * variance)
    total = weight.sum(axis=1)
    mean: Floats = (weight * predicted).sum(axis=1) / np.where(total > 0, total, np.nan)
    return mean


def rearranged(old: Peers, places: Indices) -> Peers:
    """The pairs of another list of inverters. `places` gives each one's old index, or -1 for a new one."""
    old_count = len(old.weight)
    # The last entry is what an offset of -1 finds.
    column_of = np.full(old_count + 1, -1)
    column_of[peers_of(old_count)[0]] = np.arange(old.weight.shape[1])
    own, peer = np.broadcast_arrays(places[:, np.newaxis], places[peers_of(len(places))])
    column = column_of[np.where((own < 0) | (peer < 0), -1, (peer - own) % old_count)]
    is_kept, new = column >= 0, [each.copy() for each in unrelated(len(places))]
    for sums, old_sums in zip(new, old, strict=True):
        sums[is_kept] = old_sums[own[is_kept], column[is_kept]]
    return Peers(*new)
