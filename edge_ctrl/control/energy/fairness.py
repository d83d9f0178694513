"""Makes it dearer to curtail an inverter that has lately lost more of its energy than the others."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.control.arrays import Floats, clamp

_HOUR_S = 3600.0
_MEMORY_S = 3 * 24 * _HOUR_S
_EXPONENT = 2.0
_SMALL_SHARE = 0.02
_FACTOR_RANGE = (0.25, 4.0)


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
    """Per inverter: what multiplies its cost of curtailment. None while nothing has been lost."""
    if not (lost_kwh := shares.lost_kwh.sum()) > 0:
        return None
    share = shares.lost_kwh / np.maximum(shares.available_kwh, 1e-9)
    usual_share = share.dot(shares.lost_kwh) / lost_kwh
    return clamp(((share + _SMALL_SHARE) / (usual_share + _SMALL_SHARE)) ** _EXPONENT, *_FACTOR_RANGE)
