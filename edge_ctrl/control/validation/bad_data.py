"""Decides which readings may enter the update. One bad number costs a device its whole reading."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import Timeouts, WatchdogConfig
from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import per_actuator
from edge_ctrl.control.arrays import Codes, Floats, Mask, all_of, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.model import Model
from edge_ctrl.control.signals import Quality, Snapshot
from edge_ctrl.control.validation.frozen_values import Activity, FreezeDetector


class Screening(NamedTuple):
    values: Floats
    """Per measurement: the last value, if it was plausible."""
    output: Floats
    """Per actuator: the same."""
    sampled_at_s: Floats
    spike_sampled_at_s: Floats
    """Per device: when its last spike was sampled, so that the same sample is not believed next time."""
    activity: Activity


class Readings(NamedTuple):
    """The numbers that passed. Those of a device that is not `good` are NaN."""

    quality: Codes
    good: Mask
    is_new: Mask
    """Per device: the last step had another sample."""
    values: Floats
    output: Floats
    """Per actuator: the measured P or Q."""
    p_available_kw: Floats
    misreads_q: Mask | None
    """Per inverter: its Q is implausible, and nothing else is. None when every output is plausible."""
    has_spike: Mask | None
    """Per device: it is left out only until its next sample. None when every reading is good."""


class Screen:
    def __init__(self, control: ControlConfig, model: Model) -> None:
        self._measurements, self._freeze_detector = model.measurements, FreezeDetector(model)
        lowest_pu = min(tuning.PLAUSIBLE_PU[0], control.v_min_pu - tuning.PLAUSIBLE_BEYOND_BAND_PU)
        highest_pu = max(tuning.PLAUSIBLE_PU[1], control.v_max_pu + tuning.PLAUSIBLE_BEYOND_BAND_PU)
        # Of the other quantities we know only that no feeder carries a billion of anything.
        self._lowest = np.where(model.measurements.is_voltage, lowest_pu, -1e9)
        self._highest = np.where(model.measurements.is_voltage, highest_pu, 1e9)
        self._actuator_count = model.matrix.shape[1]
        self._every_device = np.ones(len(model.measurements.first), dtype=bool)

    def initial_state(self) -> Screening:
        never = np.full(len(self._measurements.first), np.nan)
        values, output = never[self._measurements.device], np.full(self._actuator_count, np.nan)
        return Screening(values, output, never, never, self._freeze_detector.initial_state())

    def step(self, now: Cycle, old: Screening, obeyed_at_s: Floats) -> tuple[Screening, Readings]:
        """`obeyed_at_s` is when each actuator last followed its setpoint."""
        snapshot, actuators, device = now.snapshot, now.actuators, self._measurements.device
        is_fresh = are_fresh(snapshot, now.timeouts, now.watchdog)
        output, good, misreads_q = self._plausible(now)
        good &= is_fresh & (snapshot.sampled_at_s != old.spike_sampled_at_s)
        values = snapshot.values if all_of(good) else np.where(good[device], snapshot.values, np.nan)

        move, spike_sampled_at_s = values - old.values, old.spike_sampled_at_s
        if (has_spiked := _spikes(now, move, good, output, old.output)) is not None:
            spike_sampled_at_s = np.where(has_spiked, snapshot.sampled_at_s, spike_sampled_at_s)
            values = np.where(has_spiked[device], np.nan, values)
            good &= ~has_spiked
        activity = self._freeze_detector.step(now, old.activity, values, move, obeyed_at_s)
        state = Screening(values, output, snapshot.sampled_at_s, spike_sampled_at_s, activity)

        available_kw = _available_kw(now, output)
        quality, has_spike = np.zeros(len(good), dtype=np.int8), None
        if not all_of(good) or any_of(activity.frozen):
            quality = _quality(now, good, activity.frozen, is_fresh)
            good &= ~activity.frozen
            values = np.where(good[device], values, np.nan)
            output = np.where(good[actuators.inverter], output, np.nan)
            available_kw[~good[actuators.inverters]] = np.nan
            has_spike = is_fresh & (snapshot.sampled_at_s == spike_sampled_at_s)
        is_new = snapshot.sampled_at_s != old.sampled_at_s
        return state, Readings(quality, good, is_new, values, output, available_kw, misreads_q, has_spike)

    def _plausible(self, now: Cycle) -> tuple[Floats, Mask, Mask | None]:
        """The plausible outputs, the devices whose every number is plausible, and `Readings.misreads_q`."""
        snapshot, actuators = now.snapshot, now.actuators
        in_range = (snapshot.values >= self._lowest) & (snapshot.values <= self._highest)
        first, is_plausible = self._measurements.first, self._every_device.copy()
        if not all_of(in_range):
            # A device that leaves out a phase or a flow is still good, as long as it gives some voltage.
            is_plausible = np.logical_and.reduceat(in_range | np.isnan(snapshot.values), first)
            is_plausible &= ~_gives_no_voltage(snapshot)
        output = per_actuator(snapshot.p_kw, snapshot.q_kvar)
        is_absurd = np.abs(output) > actuators.plausible
        if not any_of(is_absurd):
            return output, is_plausible, None
        output[is_absurd] = np.nan
        # Without a power rating no output can be judged, so it is left out without blaming the device.
        is_absurd &= actuators.is_rated
        misreads_q = is_plausible[actuators.inverters] & is_absurd[actuators.q] & ~is_absurd[actuators.p]
        is_plausible[actuators.inverter[is_absurd]] = False
        return output, is_plausible, misreads_q


def _available_kw(now: Cycle, output: Floats) -> Floats:
    stated_kw, p = now.snapshot.p_available_kw, now.actuators.p
    if all_of(np.isnan(stated_kw)):
        return stated_kw.copy()
    # No inverter has less power available than it produces.
    available_kw: Floats = np.maximum(stated_kw, np.fmax(output[p], 0.0))
    available_kw[available_kw > now.actuators.plausible[p]] = np.nan
    return available_kw


def _gives_no_voltage(snapshot: Snapshot) -> Mask:
    measurements = snapshot.measurements
    return np.logical_and.reduceat(np.isnan(measurements.voltages(snapshot.values)), measurements.first)


def are_fresh(snapshot: Snapshot, timeouts: Timeouts, watchdog: WatchdogConfig) -> Mask:
    """A sample from the far future is as doubtful as an old one."""
    stale_after_s = timeouts.stale_after_s
    longest_s: Floats | float = stale_after_s
    if watchdog.stale_after_s is None and snapshot.interval_s is not None:
        longest_s = np.maximum(stale_after_s, tuning.STALE_AFTER_INTERVALS * snapshot.interval_s)
    sampled_at_s = snapshot.sampled_at_s
    return (sampled_at_s >= snapshot.now_s - longest_s) & (sampled_at_s <= snapshot.now_s + stale_after_s)


def _spikes(now: Cycle, move: Floats, good: Mask, output: Floats, last_output: Floats) -> Mask | None:
    """The devices whose voltage jumped further than the outputs explain, while nearly all others stood still.

    The sample after a spike has nothing to be compared with, so a real step is believed one sample late.
    """
    jumps = np.abs(move) > tuning.SPIKE_PU
    if not any_of(jumps):
        return None
    measurements, interval_s = now.snapshot.measurements, now.snapshot.interval_s
    has_jumped: Mask = np.logical_or.reduceat(jumps & measurements.is_voltage, measurements.first)
    if interval_s is not None:
        # A whole response fits between the reports of a slow device, so a jump there is no sign of a spike.
        has_jumped &= interval_s <= now.lag_s
    if np.count_nonzero(has_jumped) > max(1.0, tuning.SPIKING_SHARE * np.count_nonzero(good)):
        return None
    change = np.nan_to_num(output - last_output) * good[now.actuators.inverter]
    jumps &= np.abs(move - now.model.gain * now.model.effect(change)) > tuning.SPIKE_PU
    return has_jumped & np.logical_or.reduceat(jumps & measurements.is_voltage, measurements.first)


def _quality(now: Cycle, good: Mask, frozen: Mask, is_fresh: Mask) -> Codes:
    """Each line overrules those before it."""
    snapshot, actuators = now.snapshot, now.actuators
    is_missing = _gives_no_voltage(snapshot)
    produces = snapshot.p_kw > tuning.ASLEEP_BELOW_SHARE * actuators.size[actuators.p]
    idle = np.flatnonzero(~produces & snapshot.says_asleep)
    quality = np.zeros(len(good), dtype=np.int8)
    quality[frozen] = Quality.FROZEN
    quality[~good] = Quality.IMPLAUSIBLE
    quality[is_missing] = Quality.MISSING
    quality[idle[is_missing[idle]]] = Quality.ASLEEP
    quality[~is_fresh] = Quality.STALE
    quality[~np.isfinite(snapshot.sampled_at_s)] = Quality.MISSING
    return quality
