"""Notices a bound that stays broken, whatever the cause."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask, any_of, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.signals import Alarm, Reason


class Breaches(NamedTuple):
    lags: Floats
    """Per bound: for how long it has been broken. Time inside counts back slowly, so a swing adds up too."""
    boost_pu: Floats
    """Per bound: added to the margin of a limit that a look has found broken, so that no excess lingers."""
    alarms: Alarm = Alarm(0)
    over_lags: Floats | float = 0.0
    """Per bound: for how long a limit has been exceeded since the last count."""


def with_time_over(now: Cycle, old: Breaches, excess_pu: Floats) -> Breaches:
    """A flow that swings in step with the looks might be inside its limit at each of them."""
    is_over = now.bounds.may_boost & (excess_pu > tuning.SMALLEST_MARGIN_PU)
    return old._replace(over_lags=old.over_lags + now.lags * is_over) if any_of(is_over) else old


def count_breaches(now: Cycle, old: Breaches, excess_pu: Floats, lags: float) -> Breaches:
    """`lags` is the time since the last count."""
    bounds = now.bounds
    over_lags = np.where(
        bounds.may_boost, np.minimum(old.over_lags, lags), lags * (excess_pu > tuning.SMALLEST_MARGIN_PU)
    )
    if bounds.has_limits:
        old = old._replace(boost_pu=_boost_pu(now, old, (excess_pu > 0) | (over_lags > 0)), over_lags=0.0)
    if not (np.count_nonzero(over_lags) or np.count_nonzero(old.lags)):
        return old
    patience = np.where(bounds.is_limit, tuning.LIMIT_BROKEN_LAGS, tuning.BAND_BROKEN_LAGS)
    step = over_lags - tuning.MENDING_SHARE * (lags - over_lags)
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


def _boost_pu(now: Cycle, old: Breaches, was_over: Mask) -> Floats:
    """A model that is still being probed keeps the same distance."""
    bounds = now.bounds
    is_due = bounds.may_boost & (was_over | (now.probe is not None))
    full_pu = np.maximum(tuning.LIMIT_BOOST_SHARE * np.abs(bounds.offset_pu), tuning.LIMIT_BOOST_PU)
    faded_pu = (1 - tuning.BOOST_FADING_PER_LAG) * np.minimum(old.boost_pu, full_pu)
    return np.where(is_due, full_pu, faded_pu)
