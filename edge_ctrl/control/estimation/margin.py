"""Learns how far inside the band to aim. Too little lets noise and clouds through; too much wastes energy."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, clamp
from edge_ctrl.control.constraints import Jacobian
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.setpoint_response import SetpointResponse


class Effort(Enum):
    """What holding the band takes. The margin is put to the test only in the last two cases."""

    NONE = auto()
    """Nothing binds, or the band is out of reach."""
    Q_ONLY = auto()
    CURTAILING = auto()


class Clouds(NamedTuple):
    clear_kw: Floats
    """Per actuator: the most power that was lately available."""
    swing_pu: Floats
    """Per bound: how far the sun has just moved it, in about the time that a setpoint needs."""
    largest_swing_pu: Floats
    """The largest recent swing. A cloud's leading edge tells how fast the sun may come back."""
    margin_pu: Floats


class Margin(NamedTuple):
    total_pu: Floats
    """Per bound."""
    clouds: Clouds
    steady_pu: float = tuning.FIRST_MARGIN_PU
    """Grows while the voltage uses up most of it, and shrinks slowly while it does not."""
    boost_pu: float = 0.0
    """When a voltage rises towards the limit, this widens the margin for a few lags."""
    free_share: float = 0.0
    """While Q alone holds the band, a margin costs no energy, so this share of the steady part is added."""
    credit: float = 0.0
    """By what share the steady part may still grow, so that one event cannot cost energy for an hour."""
    peak_use: float = tuning.GROWS_FROM_USE
    """The most of the steady part that a voltage has lately used."""


def initial_margin(bounds: int, actuators: int) -> Margin:
    zeros = np.zeros(bounds)
    return Margin(zeros, Clouds(np.zeros(actuators), zeros, zeros, zeros))


def learn_margin(
    now: Cycle,
    old: Margin,
    excess_pu: Floats,
    response: SetpointResponse,
    effort: Effort,
    stepped_at_s: float,
) -> Margin:
    lags, bounds, control, peak_use = now.lags, now.bounds, now.control, old.peak_use
    if control.margin_pu is not None:
        total_pu = np.where(bounds.learns_margin, control.margin_pu, bounds.fixed_margin_pu)
        return Margin(total_pu, old.clouds, control.margin_pu)
    largest_pu = tuning.LARGEST_MARGIN_SHARE * (control.v_max_pu - control.v_min_pu)
    steady_pu = min(max(old.steady_pu, tuning.SMALLEST_MARGIN_PU), largest_pu)
    boost_pu = (1 - tuning.BOOST_FADING_PER_LAG * lags) * old.boost_pu
    credit = min(old.credit + tuning.CREDIT_PER_LAG * lags, tuning.MOST_CREDIT)
    free_share = old.free_share + tuning.FREE_PER_LAG * lags * ((effort is Effort.Q_ONLY) - old.free_share)
    if effort is not Effort.NONE:
        # "Use" is the share of the steady margin into which the worst voltage has advanced.
        worst_pu = float(np.fmax.reduce(excess_pu[bounds.learns_margin], initial=-1.0))
        use = 1 + free_share + worst_pu / steady_pu
        peak_use = max(min(use, 1.0), (1 - tuning.USE_FADING_PER_LAG * lags) * peak_use)
        boost_pu = max(boost_pu, min((use - tuning.BOOSTS_FROM_USE) * steady_pu, largest_pu / 2))
        if now.clock_s - stepped_at_s < tuning.STEP_LAGS * now.lag_s:
            # No affordable margin covers every step of load, so it grows only if too many get through.
            growth = tuning.SHRINKAGE_PER_LAG * lags * ((worst_pu > 0) / tuning.STEPS_OUTSIDE_SHARE - 1)
            steady_pu, credit = steady_pu * (1 + min(growth, credit)), max(credit - max(growth, 0.0), 0.0)
        elif use > tuning.GROWS_FROM_USE:
            growth = min(tuning.GROWTH_PER_LAG * lags * min(2 * (use - tuning.GROWS_FROM_USE), 1.0), credit)
            steady_pu, credit = steady_pu * (1 + growth), credit - growth
        elif use > -1:  # If the voltage is even further inside, the cloud part is doing the work.
            is_idle = peak_use < tuning.IDLE_BELOW_USE
            steady_pu *= 1 - lags * (tuning.IDLE_SHRINKAGE_PER_LAG if is_idle else tuning.SHRINKAGE_PER_LAG)
    clouds = _clouds(lags, old.clouds, response, now.jacobian)
    clouds_pu = clamp(clouds.margin_pu, 0.0, largest_pu) * bounds.is_upper
    learned_pu = (1 + free_share) * steady_pu + boost_pu + clouds_pu
    total_pu = np.where(bounds.learns_margin, learned_pu, bounds.fixed_margin_pu)
    return Margin(total_pu, clouds, steady_pu, boost_pu, free_share, credit, peak_use)


def _clouds(lags: float, old: Clouds, response: SetpointResponse, jacobian: Jacobian) -> Clouds:
    """Room for the sun that is rising now, or for as much of the shaded sun as may return at once."""
    clear_kw = np.maximum((1 - tuning.CLEAR_SKY_FADING_PER_LAG * lags) * old.clear_kw, response.rest)
    shaded_pu = jacobian.effect((clear_kw - response.rest) * response.uncurtailed)
    moved_pu = jacobian.effect(response.change * response.uncurtailed)
    swing_pu = max(1 - lags / tuning.SUN_LAGS, 0.0) * old.swing_pu + moved_pu
    largest_pu = np.maximum(np.abs(swing_pu), (1 - tuning.SUN_FADING_PER_LAG * lags) * old.largest_swing_pu)
    return Clouds(clear_kw, swing_pu, largest_pu, np.minimum(np.maximum(shaded_pu, swing_pu), largest_pu))
