"""Tells the night, when a sleeping inverter logs no value, from a gap in the day's record."""

import numpy as np

from edge_ctrl.control.arrays import Floats, Mask

_HOUR_S = 3600
_DAY_S = 24 * _HOUR_S
# Shares of the rating.
_DARK = 0.02
_TWILIGHT = 0.1
_FASTEST_DUSK_PER_HOUR = 0.3
# Hours from solar noon.
_ALWAYS_DAY_H = 2
_LOW_SUN_H = 6
_NIGHT_H = 8


def gaps_in_daylight(times_s: Floats, sun: Floats, start_of_day_s: float | None) -> Mask:
    """For each value of `sun`, whether it is NaN at a time when the sun may have shone.

    `sun` has a column for each series. `start_of_day_s` is some midnight, if the file has a clock.
    """
    missing: Mask = np.isnan(sun)
    noon_s = _noon_s(times_s, sun, start_of_day_s)
    if noon_s is None:
        return missing
    from_noon_h = np.abs((times_s - noon_s + _DAY_S / 2) % _DAY_S - _DAY_S / 2) / _HOUR_S
    gaps = np.zeros_like(missing)
    for column in np.flatnonzero(missing.any(axis=0)).tolist():
        edges = np.flatnonzero(np.diff(missing[:, column], prepend=False, append=False))
        for start, end in edges.reshape(-1, 2).tolist():
            gaps[start:end, column] = not _is_night(times_s, sun[:, column], from_noon_h, start, end)
    return gaps


def _noon_s(times_s: Floats, sun: Floats, start_of_day_s: float | None) -> float | None:
    """The middle of the sunny hours if the file covers a day, since its clock may be that of another zone."""
    sunny_s = times_s[(sun > _DARK).any(axis=1)]
    covers_a_day = times_s[-1] - times_s[0] >= 20 * _HOUR_S
    if len(sunny_s) and (covers_a_day or start_of_day_s is None):
        return float(np.angle(np.exp(2j * np.pi * sunny_s / _DAY_S).sum())) / (2 * np.pi) * _DAY_S
    return None if start_of_day_s is None else start_of_day_s + _DAY_S / 2


def _is_night(times_s: Floats, sun: Floats, from_noon_h: Floats, start: int, end: int) -> bool:
    """Whether the missing rows `start` to `end` keep clear of midday, and the sun fades into them."""
    if from_noon_h[start:end].min() <= _ALWAYS_DAY_H:
        return False
    borders = [(known, gap) for known, gap in ((start - 1, start), (end, end - 1)) if 0 <= known < len(sun)]
    if len(borders) == 2 and from_noon_h[start:end].max() < _NIGHT_H:
        # An inverter may wake and sleep several times at dawn.
        return all(sun[known] <= _DARK for known, _ in borders)
    return all(
        from_noon_h[gap] >= _LOW_SUN_H
        or sun[known] <= _TWILIGHT + _FASTEST_DUSK_PER_HOUR * abs(times_s[known] - times_s[gap]) / _HOUR_S
        for known, gap in borders
    )
