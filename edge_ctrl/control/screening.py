"""Decides which readings may enter the update."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.gains import lag_s
from edge_ctrl.control.limits import Limits
from edge_ctrl.control.signals import Codes, Floats, Mask, Quality, Snapshot
from edge_ctrl.control.stillness import FreezeDetector, Stillness

_PLAUSIBLE_PU = (0.7, 1.3)
_PLAUSIBLE_BEYOND_BAND_PU = 0.1
_ASLEEP_BELOW_SHARE = 0.01
_OUTWARDS = np.array([[0.5], [-0.5]])
# A device that reports at its own pace may miss one report, and be a little late with the next.
_STALE_AFTER_INTERVALS = 2.5
_SPIKE_PU = 0.015
# When more of the voltages than this jump at once, the feeder has really changed.
_SPIKING_SHARE = 0.1


class ScreenState(NamedTuple):
    """Per voltage."""

    v_pu: Floats
    """As in `Readings`, but frozen ones included."""
    spike_sampled_at_s: Floats
    """NaN unless the latest sample is a spike."""
    stillness: Stillness


class Readings(NamedTuple):
    """What passed. Everything else is NaN."""

    quality: Codes
    good: Mask
    v_pu: Floats
    """Two rows: the highest phases and the lowest."""
    power: Floats
    """Per input."""
    p_available_kw: Floats
    misreads_q: Mask | None = None
    """Per inverter: its Q is implausible, and nothing else is. None when every power is plausible."""
    spikes: int = 0
    """How many voltages are left out only until their next sample."""

    def error_pu(self, v_ref_pu: float) -> Floats:
        """How far the middle of each voltage's phases is above a reference; zero without a good reading."""
        return np.where(self.good, (self.v_pu[0] + self.v_pu[1]) / 2 - v_ref_pu, 0.0)


class Screen:
    def __init__(self, control: ControlConfig, watchdog: WatchdogConfig, matrix: Floats) -> None:
        timeouts = watchdog.timeouts(control)
        self._stale_after_s = timeouts.stale_after_s
        self._lag_s = lag_s(control)
        self._follows_pace = watchdog.stale_after_s is None
        self._lowest_pu = min(_PLAUSIBLE_PU[0], control.v_min_pu - _PLAUSIBLE_BEYOND_BAND_PU)
        self._highest_pu = max(_PLAUSIBLE_PU[1], control.v_max_pu + _PLAUSIBLE_BEYOND_BAND_PU)
        self._freeze_detector = FreezeDetector(timeouts, matrix)
        self._never = np.full(len(matrix), np.nan)

    def initial_state(self) -> ScreenState:
        return ScreenState(
            np.array((self._never, self._never)), self._never, self._freeze_detector.initial_state()
        )

    def step(
        self, old: ScreenState, snapshot: Snapshot, limits: Limits, clock_s: float, obeyed_at_s: Floats
    ) -> tuple[ScreenState, Readings]:
        """`obeyed_at_s` is when each input last did as it was told."""
        count, voltages, sampled_at_s = limits.inverters, len(self._never), snapshot.sampled_at_s
        oldest_s = snapshot.now_s - self._longest_age_s(snapshot.interval_s)
        is_fresh = (sampled_at_s >= oldest_s) & (sampled_at_s <= snapshot.now_s + self._stale_after_s)
        v_pu, power, good, misreads_q = self._plausible(snapshot, limits)
        good &= is_fresh & (sampled_at_s != old.spike_sampled_at_s)
        if np.count_nonzero(good) < voltages:
            v_pu[:, ~good] = np.nan

        move_pu = v_pu - old.v_pu
        spike_sampled_at_s = old.spike_sampled_at_s
        # A whole response fits between the reports of a slow device, so a jump there is no sign of a spike.
        is_prompt = True if snapshot.interval_s is None else snapshot.interval_s <= self._lag_s
        if (spiked := _spikes(move_pu * is_prompt, good)) is not None:
            spike_sampled_at_s = np.where(spiked, sampled_at_s, spike_sampled_at_s)
            v_pu[:, spiked] = np.nan
            good &= ~spiked
        stillness = self._freeze_detector.step(
            old.stillness, snapshot, v_pu[0], move_pu[0], clock_s, obeyed_at_s
        )
        state = ScreenState(v_pu, spike_sampled_at_s, stillness)

        quality = np.zeros(voltages, dtype=np.int8)
        # Nobody has less available than it produces.
        available_kw = np.maximum(snapshot.p_available_kw, np.fmax(power[:count], 0.0))
        is_credible = available_kw <= limits.plausible[:count]
        spikes = 0
        if np.count_nonzero(good) < voltages or np.count_nonzero(stillness.frozen):
            quality[stillness.frozen] = Quality.FROZEN
            quality[~good] = Quality.IMPLAUSIBLE
            _name_gaps(quality, snapshot, is_fresh, limits)
            good &= ~stillness.frozen
            v_pu = np.where(good, v_pu, np.nan)
            power.reshape(2, count)[:, ~good[:count]] = np.nan
            is_credible &= good[:count]
            spikes = int(np.count_nonzero(is_fresh & (sampled_at_s == spike_sampled_at_s)))
        available_kw = np.where(is_credible, available_kw, np.nan)
        return state, Readings(quality, good, v_pu, power, available_kw, misreads_q, spikes)

    def _longest_age_s(self, interval_s: Floats | None) -> Floats | float:
        if interval_s is None or not self._follows_pace:
            return self._stale_after_s
        return np.maximum(self._stale_after_s, _STALE_AFTER_INTERVALS * interval_s)

    def _plausible(self, snapshot: Snapshot, limits: Limits) -> tuple[Floats, Floats, Mask, Mask | None]:
        count = limits.inverters
        v_pu = np.array((snapshot.v_high_pu, snapshot.v_low_pu), dtype=float)
        if snapshot.v_step_pu is not None:
            v_pu += _OUTWARDS * snapshot.v_step_pu
        power = np.concatenate((snapshot.p_kw, snapshot.q_kvar), dtype=float)
        in_range = (v_pu >= self._lowest_pu) & (v_pu <= self._highest_pu)
        is_sane = in_range[0] & in_range[1]
        is_absurd = np.abs(power) > limits.plausible
        misreads_q = None
        if np.count_nonzero(is_absurd):
            power[is_absurd] = np.nan
            # Without a rating the power cannot be judged, and is only left out.
            is_absurd &= limits.plausible > 0
            misreads_q = is_sane[:count] & is_absurd[count:] & ~is_absurd[:count]
            is_sane[:count] &= ~(is_absurd[:count] | is_absurd[count:])
        return v_pu, power, is_sane, misreads_q


def _spikes(move_pu: Floats, good: Mask) -> Mask | None:
    """The sample after a spike has nothing to be compared with, so a real step is one sample late at most."""
    jumps = np.abs(move_pu) > _SPIKE_PU
    if not np.count_nonzero(jumps):
        return None
    has_jumped: Mask = jumps[0] | jumps[1]
    return (
        has_jumped
        if np.count_nonzero(has_jumped) <= max(1.0, _SPIKING_SHARE * np.count_nonzero(good))
        else None
    )


def _name_gaps(quality: Codes, snapshot: Snapshot, is_fresh: Mask, limits: Limits) -> None:
    count = limits.inverters
    is_missing = np.isnan(snapshot.v_high_pu) | np.isnan(snapshot.v_low_pu)
    quality[is_missing] = Quality.MISSING
    produces = snapshot.p_kw > _ASLEEP_BELOW_SHARE * limits.size[:count]
    may_sleep = True if snapshot.says_asleep is None else snapshot.says_asleep
    quality[:count][is_missing[:count] & ~produces & may_sleep] = Quality.ASLEEP
    quality[~is_fresh] = Quality.STALE
    quality[~np.isfinite(snapshot.sampled_at_s)] = Quality.MISSING
