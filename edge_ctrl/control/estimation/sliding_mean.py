"""Keeps each measurement's sliding mean, and says at which level a reading keeps that mean in its bounds."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.cycle import Cycle


class SlidingMean(NamedTuple):
    blocks: Floats
    """The window as equal blocks of time, the newest first: each measurement's mean, or NaN if unknown."""
    total: Floats
    readings: Floats
    """Per measurement: the sum and the number of its readings in the block that is being filled."""
    began_at_s: float
    mean: Floats
    """Per measurement, over as much of the window as is known."""
    margin_pu: Floats
    """Per bound: how far inside to aim each reading. It is negative while the mean has room to spare."""
    excess_pu: Floats
    """Per bound: the excess of the mean."""
    surprise_pu: float = 0.0
    """The most by which a block has lately passed the level that it was aimed at."""


def empty_window(measurements: int, bounds: int, clock_s: float) -> SlidingMean:
    blocks, zeros = np.full((tuning.MEAN_BLOCKS, measurements), np.nan), np.zeros(measurements)
    return SlidingMean(blocks, zeros, zeros, clock_s, blocks[0], np.zeros(bounds), np.zeros(bounds))


def slide(now: Cycle, old: SlidingMean, values: Floats) -> SlidingMean:
    is_known = ~np.isnan(values)
    total, count = old.total + np.where(is_known, values, 0.0), old.readings + is_known
    block_s = now.control.average_s / tuning.MEAN_BLOCKS
    ended = math.floor((now.clock_s - old.began_at_s) / block_s + 1e-6)
    if not ended:
        return old._replace(total=total, readings=count)
    # A step that is longer than a block fills several.
    newest = np.tile(total / np.where(count, count, np.nan), (min(ended, tuning.MEAN_BLOCKS), 1))
    blocks = np.vstack((newest, old.blocks))[: tuning.MEAN_BLOCKS]
    known = np.count_nonzero(~np.isnan(blocks), axis=0)
    mean = np.nansum(blocks, axis=0) / np.where(known, known, np.nan)

    excess_pu = now.bounds.mean_excess_pu(blocks, now.snapshot.resolution)
    latest_pu = float((excess_pu[0] + np.minimum(old.margin_pu, 0.0))[now.bounds.is_mean].max())
    surprise_pu = max(latest_pu, (1 - tuning.SURPRISE_FADING_PER_BLOCK) * old.surprise_pu)
    margin_pu = _margin_pu(excess_pu, surprise_pu, now.lag_s / block_s)
    zeros, began_at_s = 0.0 * total, old.began_at_s + ended * block_s
    return SlidingMean(blocks, zeros, zeros, began_at_s, mean, margin_pu, excess_pu.mean(axis=0), surprise_pu)


def _margin_pu(excess_pu: Floats, surprise_pu: float, blocks_per_lag: float) -> Floats:
    """Every window that has begun must end inside, so the blocks it has left make up for those it has had.

    Only windows that are at least half full are counted, so that a dip and a peak have time to cancel.
    """
    size = len(excess_pu)
    # Something is kept in reserve for the next surprise, which lasts about a lag.
    reserve_pu = size * tuning.SMALLEST_MARGIN_PU + tuning.SURPRISES * surprise_pu * max(blocks_per_lag, 1)
    owed_pu = excess_pu.cumsum(axis=0)[size // 2 - 1 :] + reserve_pu
    blocks_left = np.maximum(np.arange(size - size // 2, -1, -1), max(tuning.REPAY_LAGS * blocks_per_lag, 1))
    margin_pu: Floats = (owed_pu / blocks_left[:, None]).max(axis=0)
    return np.clip(margin_pu, -tuning.MEAN_CREDIT_PU, tuning.MEAN_DEBT_PU)
