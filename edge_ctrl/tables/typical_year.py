"""A typical year, as PVGIS and TMY3 give it: each month is taken from another real year."""

import calendar
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

_DAY_S = 86400
# A step of a month or less never skips a year.
_LONGEST_PLAIN_STEP_S = 32 * _DAY_S


def joined_into_one_year(times_s: NDArray[np.float64], start: datetime) -> NDArray[np.float64] | None:
    """The times with each month following the one before. None if this is no typical year.

    `start` is the date of time 0. The year may change only where the next month begins, so that rows
    out of order, or a mistyped year, are not taken for a typical year.
    """
    steps_s = np.diff(times_s)
    is_typical = False
    for row in np.flatnonzero((steps_s < 0) | (steps_s > _LONGEST_PLAIN_STEP_S)).tolist():
        before, after = (start + timedelta(seconds=float(time_s)) for time_s in times_s[row : row + 2])
        step_s = _step_into_next_month_s(before, after)
        if step_s is None:
            return None
        # A step forwards that leaves days out could also be a real gap in a long record.
        is_typical |= steps_s[row] < 0 or step_s <= _DAY_S
        steps_s[row] = step_s
    if not is_typical:
        return None
    # February and March may come from the same leap year, whose 29 February is left out all the same.
    for row in np.flatnonzero((steps_s > _DAY_S) & (steps_s <= 2 * _DAY_S)).tolist():
        before, after = (start + timedelta(seconds=float(time_s)) for time_s in times_s[row : row + 2])
        steps_s[row] = _step_into_next_month_s(before, after) or steps_s[row]
    return np.concatenate([times_s[:1], times_s[0] + np.cumsum(steps_s)])


def _step_into_next_month_s(before: datetime, after: datetime) -> float | None:
    # TMY3 ends a month at 24:00, which is the first moment of the next.
    just_before = before - timedelta(seconds=1)
    ending = next((each for each in (just_before, before) if each.month % 12 + 1 == after.month), None)
    if ending is None:
        return None
    days = calendar.monthrange(ending.year, ending.month)[1]
    if ending.month == 2 and just_before.day < 29:
        days = 28
    left = timedelta(days=days) - (before - _start_of_month(ending))
    return (left + (after - _start_of_month(after))).total_seconds()


def _start_of_month(moment: datetime) -> datetime:
    return moment.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
