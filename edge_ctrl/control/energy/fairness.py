"""Makes it dearer to curtail an inverter that has lately lost more of its energy than the others."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.control.arrays import Floats

_HOUR_S = 3600.0
_MEMORY_S = 3 * 24 * _HOUR_S
# A larger gain evens the shares further, and curtails more in all.
_GAIN = 1.25
# An inverter that alone can hold a voltage must still do so.
_LARGEST_FACTOR = 16.0


class Shares(NamedTuple):
    """Per inverter: sums that fade over a few days."""

    lost_kwh: Floats
    available_kwh: Floats


def no_shares(count: int) -> Shares:
    return Shares(np.zeros(count), np.zeros(count))


def add_to_shares(old: Shares, lost_kw: Floats, available_kw: Floats, elapsed_s: float) -> Shares:
    kept, hours = math.exp(-elapsed_s / _MEMORY_S), elapsed_s / _HOUR_S
    return Shares(old.lost_kwh * kept + lost_kw * hours, old.available_kwh * kept + available_kw * hours)


def cost_factor(shares: Shares) -> Floats | None:
    """Per inverter: what multiplies its cost of curtailment. None while nothing has been lost.

    It is never below 1, because the controller takes a cheaper move for one that costs no energy.
    """
    if not (lost_kwh := shares.lost_kwh.sum()) > 0:
        return None
    share = shares.lost_kwh / np.maximum(shares.available_kwh, 1e-9)
    site_share = lost_kwh / shares.available_kwh.sum()
    # The cost grows with what an inverter has lost, and with how many times the site's share that is. Among
    # those that have lost little, the cheapest choice therefore stays as it was.
    factor: Floats = np.minimum(1 + _GAIN * share * (share / site_share), _LARGEST_FACTOR)
    return factor
