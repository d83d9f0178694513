"""Tells a step of load from noise. A step is believed at once, and is no reason for a wide margin."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, any_of
from edge_ctrl.control.cycle import Cycle


class LoadSteps(NamedTuple):
    """Per bound."""

    measured_pu: Floats
    """The excess in the last reading."""
    noise_pu: Floats
    """The usual size of a reading's unexplained rise or fall."""
    step_pu: Floats | None = None
    """How far the last reading rose beyond noise. None if no bound did."""
    latest_at_s: float = -math.inf
    """When a step last took a reading into its margin."""


def no_steps(bounds: int) -> LoadSteps:
    return LoadSteps(np.full(bounds, np.nan), np.full(bounds, tuning.FIRST_MARGIN_PU))


def find_steps(
    now: Cycle, old: LoadSteps, measured_pu: Floats, effect_pu: Floats, margin_pu: Floats
) -> LoadSteps:
    """`effect_pu` is what the outputs' last change should have done."""
    rise_pu = measured_pu - old.measured_pu
    # A reading that only fails to fall as predicted is late, and has not stepped.
    rise_pu -= np.maximum(effect_pu, 0.0)
    most_pu = tuning.STEP_IN_NOISES * old.noise_pu + tuning.SMALLEST_MARGIN_PU
    noise_pu = old.noise_pu + tuning.NOISE_MEMORY * (np.fmin(np.abs(rise_pu), most_pu) - old.noise_pu)
    has_stepped = (rise_pu > most_pu) & (measured_pu > -margin_pu)
    if not any_of(has_stepped):
        return LoadSteps(measured_pu, noise_pu, None, old.latest_at_s)
    return LoadSteps(measured_pu, noise_pu, np.where(has_stepped, rise_pu, 0.0), now.clock_s)
