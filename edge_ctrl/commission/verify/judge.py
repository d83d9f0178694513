"""Judges one inverter's readings against what it was told. Pure."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.control.arrays import Floats

TOLERANCE = 0.3
"""As a share of a step."""
_SURE_STANDARD_ERRORS = 5.0
_LIKELY_STANDARD_ERRORS = 3.0


class Steps(NamedTuple):
    """Two commands, and the readings before them and after each."""

    before: float
    asked: tuple[float, float]
    measured: tuple[float, float]

    @property
    def gain(self) -> float:
        return (self.measured[1] - self.measured[0]) / (self.asked[1] - self.asked[0])


def p_fault(steps: Steps, resolution_kw: float) -> str | None:
    """Why P does not follow its limits. None if it does, or if a cloud could explain it."""
    asked, measured = steps.asked, steps.measured
    tolerance_kw = _p_tolerance_kw(steps, resolution_kw)
    if p_follows(steps, resolution_kw):
        return None
    seen = f"under a limit of {asked[1]:.3g} kW it gave {measured[1]:.3g} kW"
    ratios = measured[0] / asked[0], measured[1] / asked[1]
    if abs(ratios[0] - ratios[1]) < 0.04 * abs(ratios[1]) or 0 < max(ratios) < 0.15:
        return (
            f"P has a scale error: {seen}, {ratios[1]:.2g} times as much. Check the limit's scale "
            "factor and rated_kw"
        )
    if measured[1] > asked[1] + tolerance_kw:
        return (
            f"P does not follow: {seen}. The writes are ignored, or scaled too high, or slower than "
            "response_time_s allows. Check that remote control is enabled on the inverter"
        )
    return None


def p_follows(steps: Steps, resolution_kw: float) -> bool:
    tolerance_kw = _p_tolerance_kw(steps, resolution_kw)
    return all(
        abs(got - asked) <= tolerance_kw for asked, got in zip(steps.asked, steps.measured, strict=True)
    )


def _p_tolerance_kw(steps: Steps, resolution_kw: float) -> float:
    return TOLERANCE * (steps.asked[0] - steps.asked[1]) + resolution_kw / 2


def gross_q_fault(before_kvar: float, asked_kvar: float, measured_kvar: float) -> str | None:
    """What the first, smallest step already shows, so that no larger one is risked."""
    ratio = measured_kvar / asked_kvar
    has_moved = abs(measured_kvar - before_kvar) > abs(asked_kvar) / 2
    if has_moved and (ratio < -0.5 or ratio > 3):
        return _wrong_q(asked_kvar, measured_kvar, ratio)
    return None


def q_fault(steps: Steps) -> str | None:
    asked, measured, gain = steps.asked[1], steps.measured[1], steps.gain
    if abs(gain - 1) <= TOLERANCE and abs(measured - asked) <= TOLERANCE * abs(asked):
        return None
    if abs(gain) < 0.04 or abs(gain - 1) <= TOLERANCE:
        return (
            f"Q does not follow: asked for {asked:.3g} kvar, it gave {measured:.3g} kvar. The "
            "writes are ignored, "
            "or slower than response_time_s allows. Check that remote control of Q is enabled on the inverter"
        )
    return _wrong_q(asked, measured, gain)


def _wrong_q(asked_kvar: float, measured_kvar: float, ratio: float) -> str:
    seen = f"asked for {asked_kvar:.3g} kvar, it gave {measured_kvar:.3g} kvar"
    if ratio < 0:
        return f"Q has the wrong sign: {seen}. On Modbus, set quirks.invert_q_setpoint or invert_q_reading"
    return (
        f"Q has a scale error: {seen}, {ratio:.2g} times the step. Check the scale factor and "
        "what Q is a percentage of"
    )


def time_to_90_pct_s(times_s: Floats, values: Floats, start: float, end: float) -> float:
    """The time of the first reading that shows 90 % of the way; NaN if none does."""
    reached = np.flatnonzero((values - start) * np.sign(end - start) >= 0.9 * abs(end - start))
    return float(times_s[reached[0]]) if len(reached) else math.nan


def voltage_directions(v_pu: Floats, q_kvar: Floats, drifts: Floats) -> list[bool | None]:
    """Whether each inverter's Q raises its own voltage; None where noise hides it. A row per step."""
    regressors = np.column_stack([q_kvar, drifts, np.ones(len(v_pu))])
    complete = np.isfinite(regressors).all(axis=1) & np.isfinite(v_pu).all(axis=1)
    regressors, v_pu, count = regressors[complete], v_pu[complete], q_kvar.shape[1]
    spare_rows = len(regressors) - regressors.shape[1]
    if spare_rows < 5:
        return [None] * count
    solver = np.linalg.pinv(regressors)
    fit = solver @ v_pu
    noise = np.sqrt(np.sum((v_pu - regressors @ fit) ** 2, axis=0) / spare_rows) + 1e-6
    scores = np.diag(fit[:count]) / (noise * np.linalg.norm(solver[:count], axis=1) + 1e-300)
    return [
        True if s > _LIKELY_STANDARD_ERRORS else False if s < -_SURE_STANDARD_ERRORS else None for s in scores
    ]
