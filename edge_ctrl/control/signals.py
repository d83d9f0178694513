"""What the controller is given each cycle, and what it returns.

Arrays "per voltage" list the inverters first and then the meters, like the sensitivity's rows.
Nobody changes an array after handing it over.
"""

from dataclasses import dataclass
from enum import Flag, IntEnum, auto

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Codes = NDArray[np.int8]
Indices = NDArray[np.intp]


@dataclass(frozen=True, slots=True, eq=False)
class Fleet:
    """What each inverter may be told. Replaced by a new object when a device is rediscovered.

    An inverter whose ratings are still unknown has zeros, and neither control.
    """

    rated_kw: Floats
    rated_kva: Floats
    """Infinite when unknown."""
    p_min_kw: Floats
    p_max_kw: Floats
    """A cap below `rated_kw` is held even while the band does."""
    q_min_kvar: Floats
    q_max_kvar: Floats
    p_ramp_kw_per_s: Floats
    """Infinite for no limit, like the next."""
    q_ramp_kvar_per_s: Floats
    weight: Floats
    """Scales the cost of using this inverter."""
    controls_p: Mask
    controls_q: Mask
    fallback_p_kw: Floats
    """NaN releases, here and in the next."""
    fallback_q_kvar: Floats


@dataclass(frozen=True, slots=True, eq=False)
class Snapshot:
    """The latest readings, unscreened. NaN is missing."""

    now_s: float
    fleet: Fleet
    sampled_at_s: Floats
    """Per voltage. It repeats until a new sample arrives; minus infinity before the first."""
    v_high_pu: Floats
    """Per voltage: the highest phase. NaN while the device is not running."""
    v_low_pu: Floats
    """Per voltage: the lowest phase."""
    p_kw: Floats
    q_kvar: Floats
    p_available_kw: Floats
    frequency_hz: Floats | None = None
    """Per voltage. Only tells a steady device from a frozen one."""
    applied: Mask | None = None
    """Whose setpoints are written; None is all. With none at all, the controller runs in shadow."""
    p_limit_in_force_kw: Floats | None = None
    """Limits left by an earlier run, NaN for none. Read once for each inverter, to take over without a jump.

    With None, the controller guesses from the first readings.
    """
    q_in_force_kvar: Floats | None = None
    """The same for Q."""
    says_asleep: Mask | None = None
    """Per inverter. With None, giving neither a voltage nor power counts as sleep."""
    v_step_pu: Floats | None = None
    """Per voltage: the step of readings that are coarse, or else 0. Half of it may hide an excess."""
    interval_s: Floats | None = None
    """Per voltage: the time between the samples of a device that reports at its own pace, or else 0."""


class Quality(IntEnum):
    """What screening made of a device's reading."""

    GOOD = 0
    MISSING = 1
    STALE = 2
    IMPLAUSIBLE = 3
    FROZEN = 4
    ASLEEP = 5
    """It answers, but has no voltage and produces nothing, as at night. Not a fault."""


class Reason(IntEnum):
    """Why an inverter has its setpoint. The numbers are stored, so they never change."""

    FREE = 0
    OVERVOLTAGE = 1
    UNDERVOLTAGE = 2
    RETURNING = 3
    REFERENCE = 4
    CAPPED = 5
    HOLDING = 6
    LOST_FALLBACK = 7
    SITE_FALLBACK = 8
    NOT_CONTROLLED = 9


class Alarm(Flag):
    TOO_FEW_VOLTAGES = auto()
    BAND_UNREACHABLE = auto()
    OSCILLATION = auto()


@dataclass(frozen=True, slots=True, eq=False)
class Decision:
    """Setpoints, already clipped to the fleet's limits, and why."""

    p_limit_kw: Floats
    """NaN releases, here and in the next."""
    q_kvar: Floats
    reason: Codes
    quality: Codes
    """Per voltage."""
    deaf: Mask
    """Inverters whose measured P or Q does not follow their setpoint."""
    p_available_kw: Floats
    """The device's figure or the controller's estimate; NaN without a good reading."""
    alarms: Alarm
    q_on_break: Mask | None = None
    """Inverters whose Q stays in the fallback, since it read implausibly when commanded. None is nobody."""
