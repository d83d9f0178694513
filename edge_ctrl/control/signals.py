"""What the controller is given each cycle, and what it returns."""

import math
from dataclasses import dataclass
from enum import Enum, Flag, IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge_ctrl.control.arrays import Codes, Floats, Mask
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.tables.measurement import Measurement


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """The latest readings, not yet validated. NaN is missing. Arrays are per inverter unless they say not."""

    now_s: float
    fleet: Fleet
    """Keep handing over the same object until something in it changes."""
    measurements: Measurements
    values: Floats
    """Per measurement. NaN while the device is not running."""
    sampled_at_s: Floats
    """Per device. It repeats until a new sample arrives, and is minus infinity before the first."""
    p_kw: Floats
    q_kvar: Floats
    p_available_kw: Floats
    p_limit_in_force_kw: Floats
    q_in_force_kvar: Floats
    """Our setpoints that are in force or on their way, also from an earlier run. NaN is released."""
    in_shadow: bool = False
    """No setpoint is written, so the controller closes the loop through its model."""
    written: Floats | None = None
    """Per actuator: the setpoint that its inverter last acknowledged. A small move waits to be written."""
    resolution: Floats | None = None
    """Per measurement: the step between the values of a coarse reading, or else 0."""
    frequency_hz: Floats | None = None
    """Per device. It serves only to tell a steady device from a frozen one."""
    interval_s: Floats | None = None
    """Per device: the time between the samples of one that reports at its own pace, or else 0."""
    says_asleep: Mask | bool = True
    """Only an inverter that says so can count as asleep, and only while it gives no voltage or power."""
    production_max_kw: float = math.inf
    """The tightest order in force on the inverters' summed power."""
    export_max_kw: float = math.inf
    """The tightest order in force on the power at the export meter."""
    p_ceiling_kw: Floats | None = None
    """Under an order: the most that each can produce, which stands in for a reading that is not good.

    It is zero if the inverter says that it is not running, or else the limit whose lease still runs, or NaN.
    """
    cost_factor: Floats | None = None
    """Under fair sharing, what multiplies each inverter's cost of curtailment."""
    ignored: Mask | None = None
    """Per measurement: the operator has excluded it."""

    @cached_property
    def v_high_pu(self) -> Floats:
        """Per device: the voltage of its highest phase."""
        return np.fmax.reduceat(self.measurements.voltages(self.values), self.measurements.first)

    @cached_property
    def v_low_pu(self) -> Floats:
        """Per device: the voltage of its lowest phase."""
        return np.fmin.reduceat(self.measurements.voltages(self.values), self.measurements.first)


class Quality(IntEnum):
    """What validation made of a device's reading."""

    GOOD = 0
    MISSING = 1
    STALE = 2
    IMPLAUSIBLE = 3
    FROZEN = 4
    ASLEEP = 5
    """It answers, but has no voltage and produces nothing, as at night. This is not a fault."""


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
    EXPORT_LIMIT = 10
    IMPORT_LIMIT = 11
    CURRENT_LIMIT = 12
    ORDER = 13
    PROBING = 14
    FOREIGN_LIMIT = 15


class Alarm(Flag):
    TOO_FEW_VOLTAGES = auto()
    BAND_UNREACHABLE = auto()
    OSCILLATION = auto()
    BAND_BROKEN = auto()
    """A voltage has been outside for long, whatever the cause."""
    LIMIT_BROKEN = auto()
    """The same for a limit at a meter."""
    BAND_YIELDS = auto()
    """The band is given up in order to hold a limit at a meter, or an order."""
    ORDER_UNMET = auto()
    METER_LOST = auto()
    """A meter with a limit gives no good flows, so the site is in its fallback."""
    METER_REVERSED = auto()
    """A meter's power moves against the inverters'."""
    MODEL_CHANGED = auto()
    """The feeder no longer answers as it was learned to, so it is learned again."""


class Doubt(Enum):
    """Each value is the kind of the alarm."""

    STUCK = "stuck_voltage"
    """It does not change while the others do. It is left out."""
    IMMOVABLE = "immovable_voltage"
    """It is at or beyond its bound, and the inverters do not move it. It is left out."""
    BIASED = "biased_voltage"
    """It stands too far above its neighbours. It is still held in the band."""


class Suspect(NamedTuple):
    measurement: Measurement
    doubt: Doubt
    gap_pu: float = 0.0
    cost_kw: float = 0.0
    """For a biased voltage: how far it stands above its neighbours, and about how much that curtails."""


@dataclass(frozen=True, slots=True, eq=False)
class Decision:
    """Each inverter's setpoints, already within the fleet's limits, and why. A setpoint of NaN releases."""

    p_limit_kw: Floats
    q_kvar: Floats
    reason: Codes
    quality: Codes
    """Per device, so the meters are included."""
    unresponsive: Mask
    """Inverters whose P or Q does not follow their setpoint."""
    p_available_kw: Floats
    """The device's own figure or the controller's estimate. NaN without a good reading."""
    alarms: Alarm
    q_on_break: Mask
    """Inverters whose Q stays in the fallback, because it read implausibly when commanded."""
    mean_values: Floats | None = None
    """Per measurement: the sliding mean that the band bounds, or NaN. None without `average_s`."""
    model_known: Floats | None = None
    """Per inverter: how well its effect on the feeder is known, from 0 to 1. None unless the model learns."""
    suspects: tuple[Suspect, ...] = ()
    limit_share: Floats | None = None
    """Per inverter: the share of a limit that it gives, or 1 if that is near enough. None if all are 1."""
    has_spike: Mask | None = None
    """Per device: it is left out only until its next sample. None when every reading is good."""
    is_reversed: Mask | None = None
    """Per measurement: it is a flow at a meter that counts backwards. None if there is no such."""
    believes_export: bool = True
    """The meter of export orders gives a power that is not stuck, reversed or long missing."""
    is_over_limit: bool = False
    """A reading exceeds a limit at a meter or an order, so even a small cut should be sent at once."""
    is_at_limit: bool = False
    """Such a limit binds, so one inverter's rise rests on another's cut and must not be sent without it."""

    @property
    def is_good(self) -> Mask:
        """Per device. numpy is several times slower to compare with a member of an enum than with an int."""
        is_good: Mask = self.quality == int(Quality.GOOD)
        return is_good
