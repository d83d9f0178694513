"""Decides who is steered, who holds a setpoint, and who gets the fallback."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.limits import Limits
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Floats, Mask, Quality


class Watch(NamedTuple):
    good_at_s: Floats
    """Per inverter: when it last had a good reading, or when it was first looked for."""
    in_fallback: bool = False
    agreed_at_s: float = math.inf
    """When the count of good voltages last agreed with `in_fallback`; infinite before the first step."""


class Roles(NamedTuple):
    """Per input. One that is neither steered nor fallen back holds its setpoint."""

    steered: Mask
    fallen_back: Mask
    steers_all: bool
    is_site_fallback: bool


class Supervisor:
    def __init__(self, control: ControlConfig, watchdog: WatchdogConfig) -> None:
        timeouts = watchdog.timeouts(control)
        self._hold_s = timeouts.revert_after_s
        self._start_up_s = timeouts.stale_after_s
        self._debounce_s = max(timeouts.stale_after_s / 2, 1.5 * control.period_s)
        self._needed_share = watchdog.min_good_voltages_pct / 100

    def step(self, watch: Watch, readings: Readings, limits: Limits, clock_s: float) -> tuple[Watch, Roles]:
        good = readings.good[: len(watch.good_at_s)]
        good_at_s = np.where(good, clock_s, watch.good_at_s)
        is_blind = self._has_too_few(readings)
        in_fallback, agreed_at_s = watch.in_fallback, watch.agreed_at_s
        if is_blind == in_fallback:
            agreed_at_s = clock_s
        elif agreed_at_s == math.inf:
            agreed_at_s = clock_s + self._start_up_s
        elif clock_s - agreed_at_s > self._debounce_s:
            in_fallback, agreed_at_s = is_blind, clock_s

        steered = np.zeros_like(good) if is_blind or in_fallback else good
        fallen_back = np.ones_like(good) if in_fallback else good_at_s < clock_s - self._hold_s
        steered = np.concatenate((steered, steered)) & limits.controllable
        steers_all = bool(np.count_nonzero(steered) == len(steered))
        roles = Roles(steered, np.concatenate((fallen_back, fallen_back)), steers_all, in_fallback)
        return Watch(good_at_s, in_fallback, agreed_at_s), roles

    def _has_too_few(self, readings: Readings) -> bool:
        good = np.count_nonzero(readings.good)
        if good == len(readings.good):
            return False
        awake = np.count_nonzero(readings.quality != Quality.ASLEEP)
        return bool(awake and good < max(self._needed_share * awake, 1))
