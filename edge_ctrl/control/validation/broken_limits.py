"""Notices a bound that stays broken, whatever the cause."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, any_of, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.signals import Alarm, Reason


class Breaches(NamedTuple):
    lags: Floats
    """Per bound: for how long it has been broken. Time inside counts back slowly, so a swing adds up too."""
    boost_pu: Floats
    """Per bound: added to the margin of a limit that a look has found broken, so that no excess lingers."""
    alarms: Alarm = Alarm(0)
    peak_pu: Floats | None = None
    """Per bound: a limit's largest excess since the last count. None if no limit has been exceeded."""


def with_peaks(now: Cycle, old: Breaches, excess_pu: Floats) -> Breaches:
    """A flow that swings in step with the looks might otherwise be inside its limit at each of them."""
    if not any_of(is_over := now.bounds.may_boost & (excess_pu > tuning.SMALLEST_MARGIN_PU)):
        return old
    peak_pu = np.where(is_over, excess_pu, np.nan)
    return old._replace(peak_pu=peak_pu if old.peak_pu is None else np.fmax(old.peak_pu, peak_pu))


def count_breaches(now: Cycle, old: Breaches, excess_pu: Floats, lags: float) -> Breaches:
    """`lags` is the time since the last count."""
    if old.peak_pu is not None:
        excess_pu, old = np.fmax(excess_pu, old.peak_pu), old._replace(peak_pu=None)
    is_broken, bounds = excess_pu > tuning.SMALLEST_MARGIN_PU, now.bounds
    if bounds.has_limits:
        old = old._replace(boost_pu=_boost_pu(now, old, excess_pu))
    if not (any_of(is_broken) or np.count_nonzero(old.lags)):
        return old
    patience = np.where(bounds.is_limit, tuning.LIMIT_BROKEN_LAGS, tuning.BAND_BROKEN_LAGS)
    step = np.where(is_broken, lags, -tuning.MENDING_SHARE * lags)
    counted = clamp(old.lags + step, 0.0, patience + tuning.MENDING_SHARE * tuning.ALARM_LOOKS)
    lasts, is_order, alarms = counted > patience, bounds.reason == Reason.ORDER, Alarm(0)
    for alarm, applies in (
        (Alarm.BAND_BROKEN, ~bounds.is_limit),
        (Alarm.LIMIT_BROKEN, bounds.is_limit & ~is_order),
        (Alarm.ORDER_UNMET, is_order),
    ):
        if any_of(lasts & applies):
            alarms |= alarm
    return Breaches(counted, old.boost_pu, alarms)


def _boost_pu(now: Cycle, old: Breaches, excess_pu: Floats) -> Floats:
    """A model that is still being probed keeps the same distance."""
    bounds = now.bounds
    is_due = bounds.may_boost & ((excess_pu > 0) | (now.probe is not None))
    full_pu = np.maximum(tuning.LIMIT_BOOST_SHARE * np.abs(bounds.offset_pu), tuning.LIMIT_BOOST_PU)
    faded_pu = (1 - tuning.BOOST_FADING_PER_LAG) * np.minimum(old.boost_pu, full_pu)
    return np.where(is_due, full_pu, faded_pu)
