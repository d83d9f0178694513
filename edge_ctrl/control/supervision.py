"""Decides who is steered, who holds a setpoint, and who gets the fallback."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.limits import Limits, clamp
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Floats, Mask, Quality

_FIRST_Q_BREAK_S = 300.0
_LONGEST_Q_BREAK_S = 86_400.0


class QBreaks(NamedTuple):
    """Per inverter. A Q that is misread looks plausible again as soon as the fallback has released it.

    Commanding it at once would repeat that for ever, and cycle the curve's switch with it.
    """

    misread_at_s: Floats
    """When it last was, outside the fallback."""
    ends_at_s: Floats
    length_s: Floats


class Watch(NamedTuple):
    good_at_s: Floats
    """Per inverter: when it last had a good reading, or when it was first looked for."""
    in_fallback: bool = False
    agreed_at_s: float = math.inf
    """When the count of good voltages last agreed with `in_fallback`; infinite before the first step."""
    q_breaks: QBreaks | None = None


class Roles(NamedTuple):
    """Per input. One that is neither steered nor fallen back holds its setpoint."""

    steered: Mask
    fallen_back: Mask
    steers_all: bool
    is_site_fallback: bool
    q_on_break: Mask | None
    """Per inverter: its Q alone stays in the fallback. None until a Q has been misread."""


class Supervisor:
    def __init__(self, control: ControlConfig, watchdog: WatchdogConfig) -> None:
        timeouts = watchdog.timeouts(control)
        self._hold_s = timeouts.revert_after_s
        self._start_up_s = self._release_shows_s = timeouts.stale_after_s
        self._debounce_s = max(timeouts.stale_after_s / 2, 1.5 * control.period_s)
        self._needed_share = watchdog.min_good_voltages_pct / 100
        # An inverter that has never been read has no setpoint to hold. It must not wait a whole lease for
        # a fixed fallback, since the one that an earlier run left would end meanwhile.
        self._first_hold_s = self._hold_s
        if watchdog.fallback == "fixed":
            self._first_hold_s = min(self._start_up_s + self._debounce_s, self._hold_s)

    def initial_state(self, inverters: int) -> Watch:
        return Watch(np.full(inverters, self._first_hold_s - self._hold_s))

    def step(self, watch: Watch, readings: Readings, limits: Limits, clock_s: float) -> tuple[Watch, Roles]:
        good = readings.good[: len(watch.good_at_s)]
        good_at_s = np.where(good, clock_s, watch.good_at_s)
        is_blind = self._has_too_few(readings)
        in_fallback, agreed_at_s = watch.in_fallback, watch.agreed_at_s
        # On a small site, a fast but real change makes one voltage after another look like a spike.
        is_due = is_blind and (in_fallback or self._has_too_few(readings, excused=readings.spikes))
        if is_due == in_fallback:
            agreed_at_s = clock_s
        elif agreed_at_s == math.inf:
            agreed_at_s = clock_s + self._start_up_s
        elif clock_s - agreed_at_s > self._debounce_s:
            in_fallback, agreed_at_s = is_due, clock_s

        steered = np.zeros_like(good) if is_blind or in_fallback else good
        fallen_back = np.ones_like(good) if in_fallback else good_at_s < clock_s - self._hold_s
        q_breaks, q_on_break, q_steered, q_fallen_back = watch.q_breaks, None, steered, fallen_back
        if q_breaks is not None or readings.misreads_q is not None:
            q_breaks = self._q_breaks(watch, readings, fallen_back, clock_s)
            q_on_break = q_breaks.ends_at_s > clock_s
            q_steered, q_fallen_back = steered & ~q_on_break, fallen_back | q_on_break
        steered = np.concatenate((steered, q_steered)) & limits.controllable
        steers_all = bool(np.count_nonzero(steered) == len(steered))
        fallen_back = np.concatenate((fallen_back, q_fallen_back))
        roles = Roles(steered, fallen_back, steers_all, in_fallback, q_on_break)
        return Watch(good_at_s, in_fallback, agreed_at_s, q_breaks), roles

    def _q_breaks(self, watch: Watch, readings: Readings, fallen_back: Mask, clock_s: float) -> QBreaks:
        """Each new break is twice as long as that inverter's last."""
        count = len(fallen_back)
        never = np.full(count, -np.inf)
        misread_at_s, ends_at_s, length_s = watch.q_breaks or QBreaks(never, never, np.zeros(count))
        if readings.misreads_q is not None:
            misread_at_s = np.where(readings.misreads_q & ~fallen_back, clock_s, misread_at_s)
        returns = readings.good[:count] & (watch.in_fallback | (watch.good_at_s < clock_s - self._hold_s))
        begins = returns & (misread_at_s > clock_s - self._release_shows_s) & (ends_at_s <= clock_s)
        length_s = np.where(begins, clamp(2 * length_s, _FIRST_Q_BREAK_S, _LONGEST_Q_BREAK_S), length_s)
        return QBreaks(misread_at_s, np.where(begins, clock_s + length_s, ends_at_s), length_s)

    def _has_too_few(self, readings: Readings, excused: int = 0) -> bool:
        good = np.count_nonzero(readings.good) + excused
        if good == len(readings.good):
            return False
        awake = np.count_nonzero(readings.quality != Quality.ASLEEP)
        return bool(awake and good < max(self._needed_share * awake, 1))
