"""Decides which readings may enter the update."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import Timeouts
from edge_ctrl.control.limits import Limits
from edge_ctrl.control.signals import Codes, Floats, Mask, Quality, Snapshot

_PLAUSIBLE_PU = (0.7, 1.3)
_PLAUSIBLE_BEYOND_BAND_PU = 0.1
_PLAUSIBLE_RATINGS = 2.0
_ASLEEP_BELOW_SHARE = 0.01
_SPIKE_PU = 0.015
# When more of the voltages than this jump at once, the feeder has really changed.
_SPIKING_SHARE = 0.1
_NEIGHBOUR_MOVED_PU = 0.01
# Noise reverses a voltage's direction in two samples out of three, and a transient hardly ever.
_NOISY_REVERSALS = 0.3
_REVERSAL_MEMORY = 0.05


class ScreenState(NamedTuple):
    """Per voltage."""

    sampled_at_s: Floats
    values: Floats
    """A row for each of the highest phase, the lowest, P, Q and frequency. Zero where there was none."""
    changed_at_s: Floats
    neighbour_pu: Floats
    """The neighbour's voltage when this reading last changed."""
    last_move_pu: Floats
    reversals: Floats
    trusted: Mask
    spiked: Mask


class Readings(NamedTuple):
    """What passed. Everything else is NaN."""

    quality: Codes
    good: Mask
    is_new: Mask
    """Per voltage: good, and not seen before."""
    v_pu: Floats
    """Two rows: the highest phases and the lowest."""
    power: Floats
    """Per input."""
    p_available_kw: Floats

    def error_pu(self, v_ref_pu: float) -> Floats:
        """How far the middle of each voltage's phases is above a reference; zero without a good reading."""
        return np.where(self.good, (self.v_pu[0] + self.v_pu[1]) / 2 - v_ref_pu, 0.0)


class Screen:
    def __init__(self, control: ControlConfig, timeouts: Timeouts, matrix: Floats) -> None:
        self._timeouts = timeouts
        self._lowest_pu = min(_PLAUSIBLE_PU[0], control.v_min_pu - _PLAUSIBLE_BEYOND_BAND_PU)
        self._highest_pu = max(_PLAUSIBLE_PU[1], control.v_max_pu + _PLAUSIBLE_BEYOND_BAND_PU)
        self._neighbour = _neighbours(matrix)
        self._count = len(matrix)

    def initial_state(self) -> ScreenState:
        zeros, never = np.zeros(self._count), np.full(self._count, -np.inf)
        no = np.zeros(self._count, dtype=bool)
        return ScreenState(never, np.zeros((5, self._count)), never, zeros, zeros, zeros, no, no)

    def step(
        self, state: ScreenState, snapshot: Snapshot, limits: Limits, clock_s: float, obeyed_at_s: Floats
    ) -> tuple[ScreenState, Readings]:
        """`obeyed_at_s` is when each input last did as it was told."""
        count = limits.inverters
        v_pu = np.array((snapshot.v_high_pu, snapshot.v_low_pu))
        power = np.concatenate((snapshot.p_kw, snapshot.q_kvar))
        is_fresh = np.abs(snapshot.sampled_at_s - snapshot.now_s) <= self._timeouts.stale_after_s
        in_range = (v_pu >= self._lowest_pu) & (v_pu <= self._highest_pu)
        is_sane = in_range[0] & in_range[1]
        is_absurd = np.abs(power) > _PLAUSIBLE_RATINGS * limits.size
        if np.count_nonzero(is_absurd):
            power[is_absurd] = np.nan
            is_absurd &= limits.size > 0
            is_sane[:count] &= ~(is_absurd[:count] | is_absurd[count:])

        usable = is_fresh & is_sane
        is_new = usable & (snapshot.sampled_at_s != state.sampled_at_s)
        values = _fingerprint(v_pu, power, snapshot.frequency_hz)
        values = np.where(usable, values, state.values)
        state = self._remember(state, snapshot, values, usable, is_new, clock_s)
        is_frozen = self._frozen(state, usable, clock_s, obeyed_at_s)
        good = usable & ~(state.spiked | is_frozen)

        quality = np.zeros(self._count, dtype=np.int8)
        p_available_kw = snapshot.p_available_kw
        if np.count_nonzero(good) < self._count:
            quality[~good] = Quality.IMPLAUSIBLE
            quality[is_frozen] = Quality.FROZEN
            _name_gaps(quality, snapshot, is_fresh, limits)
            v_pu[:, ~good] = np.nan
            power.reshape(2, count)[:, ~good[:count]] = np.nan
            p_available_kw = np.where(good[:count], p_available_kw, np.nan)
        is_credible = (p_available_kw >= 0) & (p_available_kw <= _PLAUSIBLE_RATINGS * limits.size[:count])
        p_available_kw = np.where(is_credible, p_available_kw, np.nan)
        return state, Readings(quality, good, is_new & good, v_pu, power, p_available_kw)

    def _remember(
        self, state: ScreenState, snapshot: Snapshot, values: Floats, usable: Mask, is_new: Mask, now_s: float
    ) -> ScreenState:
        change = values - state.values
        move_pu = change[0]
        spiked = state.spiked & ~is_new & usable
        # The sample after a spike is believed whatever it says, so a real step is one sample late at most.
        has_jumped = (np.abs(change[:2]) > _SPIKE_PU).any(axis=0) & state.trusted
        if 0 < np.count_nonzero(has_jumped) <= max(1.0, _SPIKING_SHARE * np.count_nonzero(usable)):
            spiked |= has_jumped
        has_changed = change.any(axis=0) | (usable & ~(state.trusted | state.spiked))
        reverses = move_pu * state.last_move_pu < 0
        return ScreenState(
            sampled_at_s=snapshot.sampled_at_s,
            values=values,
            changed_at_s=np.where(has_changed, now_s, state.changed_at_s),
            neighbour_pu=np.where(has_changed, values[0][self._neighbour], state.neighbour_pu),
            last_move_pu=np.where(has_changed, move_pu, state.last_move_pu),
            reversals=state.reversals + _REVERSAL_MEMORY * has_changed * (reverses - state.reversals),
            trusted=usable & ~spiked,
            spiked=spiked,
        )

    def _frozen(self, state: ScreenState, usable: Mask, clock_s: float, obeyed_at_s: Floats) -> Mask:
        """A reading that stands still is frozen only with a sign that it should have moved."""
        is_still = usable & (state.changed_at_s < clock_s - self._timeouts.frozen_after_s)
        if not np.count_nonzero(is_still):
            return is_still
        moved_pu = np.abs(state.values[0][self._neighbour] - state.neighbour_pu)
        should_move = (state.reversals > _NOISY_REVERSALS) | (
            (moved_pu > _NEIGHBOUR_MOVED_PU) & (state.neighbour_pu > 0)
        )
        stopped_at_s = obeyed_at_s.reshape(2, -1).min(axis=0)
        count = len(stopped_at_s)
        should_move[:count] |= (stopped_at_s >= state.changed_at_s[:count]) & (
            stopped_at_s < clock_s - self._timeouts.stale_after_s
        )
        return is_still & should_move


def _fingerprint(v_pu: Floats, power: Floats, frequency_hz: Floats | None) -> Floats:
    values = np.zeros((5, v_pu.shape[1]))
    values[:2] = v_pu
    values[2:4, : len(power) // 2] = power.reshape(2, -1)
    if frequency_hz is not None:
        values[4] = frequency_hz
    return np.where(np.abs(values) < 1e12, values, 0.0)


def _name_gaps(quality: Codes, snapshot: Snapshot, is_fresh: Mask, limits: Limits) -> None:
    count = limits.inverters
    is_missing = np.isnan(snapshot.v_high_pu) | np.isnan(snapshot.v_low_pu)
    quality[is_missing] = Quality.MISSING
    produces = snapshot.p_kw > _ASLEEP_BELOW_SHARE * limits.size[:count]
    may_sleep = True if snapshot.says_asleep is None else snapshot.says_asleep
    quality[:count][is_missing[:count] & ~produces & may_sleep] = Quality.ASLEEP
    quality[~is_fresh] = Quality.STALE
    quality[~np.isfinite(snapshot.sampled_at_s)] = Quality.MISSING


def _neighbours(matrix: Floats) -> np.typing.NDArray[np.intp]:
    """For each voltage, the other inverter that is electrically nearest."""
    count = matrix.shape[1] // 2
    shared = np.abs(matrix[:, :count]) + np.abs(matrix[:, count:])
    closeness = shared / np.sqrt(np.maximum(shared.diagonal(), np.finfo(float).tiny))
    np.fill_diagonal(closeness, -1.0)
    nearest: np.typing.NDArray[np.intp] = closeness.argmax(axis=1)
    return nearest
