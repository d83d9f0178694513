"""Decides which actuators are steered, which hold their setpoint, and which get the fallback."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import Timeouts, WatchdogConfig
from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import per_actuator
from edge_ctrl.control.arrays import Floats, Mask, all_of, any_of, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.signals import Alarm, Quality
from edge_ctrl.control.validation.bad_data import Readings
from edge_ctrl.control.validation.lost_meters import Meters


class QBreaks(NamedTuple):
    """Per inverter: a time during which its Q stays in the fallback.

    A Q that is misread looks plausible again as soon as the fallback has released it. Commanding it at once
    would repeat that for ever, and switch the inverter's Volt-VAR curve off and on each time.
    """

    misread_at_s: Floats
    ends_at_s: Floats
    length_s: Floats


class Watch(NamedTuple):
    good_at_s: Floats
    """Per inverter: when it last had a good reading, or when it was first looked for."""
    in_fallback: bool = False
    """The whole site has too few good voltages."""
    agreed_at_s: float = math.inf
    """When the number of good voltages last agreed with `in_fallback`. Infinite before the first step."""
    q_breaks: QBreaks | None = None


class Roles(NamedTuple):
    """Per actuator. One that is neither steered nor fallen back holds its setpoint."""

    steered: Mask
    fallen_back: Mask
    steers_all: bool
    is_site_fallback: bool = False
    q_on_break: Mask | None = None
    alarms: Alarm = Alarm(0)
    """Why the site is in its fallback."""
    may_raise_p: bool = True
    """It may not while nothing shows how near a limit at a meter is."""


def initial_watch(control: ControlConfig, watchdog: WatchdogConfig, inverters: int, clock_s: float) -> Watch:
    """An inverter that has never been read gets a fixed fallback early, before an earlier run's can lapse."""
    timeouts = watchdog.timeouts(control)
    early_s = timeouts.revert_after_s - timeouts.stale_after_s - _debounce_s(control, timeouts)
    return Watch(np.full(inverters, clock_s - max(early_s, 0.0) * (watchdog.fallback == "fixed")))


def assign_roles(now: Cycle, old: Watch, readings: Readings, meters: Meters) -> tuple[Watch, Roles]:
    actuators, clock_s = now.actuators, now.clock_s
    good = readings.good[actuators.inverters]
    good_at_s = np.where(good, clock_s, old.good_at_s)
    may_raise_p = meters.awaited_since_s is None
    if all_of(readings.good) and not old.in_fallback and old.q_breaks is None and not meters.unguarded:
        steered = actuators.controllable
        return Watch(good_at_s, agreed_at_s=clock_s), Roles(
            steered, actuators.none, all_of(steered), may_raise_p=may_raise_p
        )
    is_blind = _has_too_few(now, readings)
    # On a small site, a fast but real change makes one voltage after another look like a spike.
    is_due = is_blind and (old.in_fallback or _has_too_few(now, readings, excused=readings.has_spike))
    in_fallback, agreed_at_s = _debounced(now, old, is_due)

    # Nothing else guards a limit whose meter is lost, so that fallback does not wait.
    falls_back = in_fallback or bool(meters.unguarded)
    steered = np.zeros_like(good) if is_blind or falls_back or _awaits_a_reading(now, readings) else good
    fallen_back = np.ones_like(good) if falls_back else good_at_s < clock_s - now.timeouts.revert_after_s
    q_breaks, q_on_break, q_steered, q_fallen_back = old.q_breaks, None, steered, fallen_back
    if q_breaks is not None or readings.misreads_q is not None:
        q_breaks = _q_breaks(now, old, readings.misreads_q, good, fallen_back)
        q_on_break = q_breaks.ends_at_s > clock_s
        q_steered, q_fallen_back = steered & ~q_on_break, fallen_back | q_on_break
    steered = per_actuator(steered, q_steered) & actuators.controllable
    fallen_back = per_actuator(fallen_back, q_fallen_back)
    alarms = Alarm.TOO_FEW_VOLTAGES if in_fallback else Alarm(0)
    roles = Roles(steered, fallen_back, all_of(steered), falls_back, q_on_break, alarms, may_raise_p)
    return Watch(good_at_s, in_fallback, agreed_at_s, q_breaks), roles


def _has_too_few(now: Cycle, readings: Readings, excused: Mask | None = None) -> bool:
    counts = readings.quality != Quality.ASLEEP
    if now.snapshot.ignored is not None:
        # A voltage that is not held in the band cannot stand in for one that is.
        counts &= ~now.snapshot.ignored[now.snapshot.measurements.first]
    good = np.count_nonzero(counts & (readings.good if excused is None else readings.good | excused))
    awake = np.count_nonzero(counts)
    return bool(awake and good < max(now.watchdog.min_good_voltages_pct / 100 * awake, 1))


def _awaits_a_reading(now: Cycle, readings: Readings) -> bool:
    """On a street a cut raises the other phases, so a start waits a little for them. A limit cannot wait."""
    if now.clock_s > now.timeouts.stale_after_s or now.bounds.has_limits:
        return False
    spans = now.snapshot.measurements.spans_all_phases[now.actuators.inverters]
    return not all_of(spans) and any_of(readings.quality == Quality.MISSING)


def _debounced(now: Cycle, old: Watch, is_due: bool) -> tuple[bool, float]:
    """The site enters or leaves its fallback only once the reason has lasted. A start gets extra time."""
    if is_due != old.in_fallback and old.agreed_at_s == math.inf:
        return old.in_fallback, now.clock_s + now.timeouts.stale_after_s
    if is_due == old.in_fallback or now.clock_s - old.agreed_at_s > _debounce_s(now.control, now.timeouts):
        return is_due, now.clock_s
    return old.in_fallback, old.agreed_at_s


def _debounce_s(control: ControlConfig, timeouts: Timeouts) -> float:
    return max(timeouts.stale_after_s / 2, 1.5 * control.period_s)


def _q_breaks(now: Cycle, old: Watch, misreads_q: Mask | None, good: Mask, fallen_back: Mask) -> QBreaks:
    """A break begins when the fallback has just cured a misread Q. Each is twice as long as the last."""
    never, timeouts, clock_s = np.full(len(good), -np.inf), now.timeouts, now.clock_s
    misread_at_s, ends_at_s, length_s = old.q_breaks or QBreaks(never, never, np.zeros(len(good)))
    if misreads_q is not None:
        misread_at_s = np.where(misreads_q & ~fallen_back, clock_s, misread_at_s)
    returns = good & (old.in_fallback | (old.good_at_s < clock_s - timeouts.revert_after_s))
    begins = returns & (misread_at_s > clock_s - timeouts.stale_after_s) & (ends_at_s <= clock_s)
    length_s = np.where(begins, clamp(2 * length_s, *tuning.Q_BREAK_RANGE_S), length_s)
    return QBreaks(misread_at_s, np.where(begins, clock_s + length_s, ends_at_s), length_s)
