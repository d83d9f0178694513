"""Tells a frozen device from a steady one: its reading stands still, against a sign that it should move."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.watchdog import Timeouts
from edge_ctrl.control.signals import Floats, Indices, Mask, Snapshot

_NEIGHBOUR_MOVED_PU = 0.01
# Noise reverses a voltage's direction in two samples out of three, and a transient hardly ever.
_NOISY_REVERSALS = 0.3
_REVERSAL_MEMORY = 0.05


class Stillness(NamedTuple):
    """Per voltage."""

    fingerprint: Floats
    """A sum that changes with any of the reading's numbers."""
    changed_at_s: Floats
    neighbour_pu: Floats
    """The neighbour's voltage when this reading last changed."""
    last_move_pu: Floats
    frequency_hz: Floats
    reversals: Floats
    frozen: Mask


class FreezeDetector:
    def __init__(self, timeouts: Timeouts, matrix: Floats) -> None:
        self._timeouts = timeouts
        self._neighbour = _neighbours(matrix)
        voltages, inverters = np.arange(len(matrix)), np.arange(matrix.shape[1] // 2)
        self._owner = np.concatenate((voltages, voltages, voltages, inverters, inverters))
        sizes = [len(voltages)] * 3 + [len(inverters)] * 2
        # Unrelated weights, so that two changes cannot cancel.
        self._weight = np.repeat(np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0]), sizes)
        self._no_frequency = np.zeros(len(voltages))

    def initial_state(self) -> Stillness:
        zeros = self._no_frequency
        return Stillness(zeros + np.nan, zeros, zeros + np.nan, zeros, zeros + np.nan, zeros, zeros > 0)

    def step(
        self,
        old: Stillness,
        snapshot: Snapshot,
        v_pu: Floats,
        move_pu: Floats,
        clock_s: float,
        obeyed_at_s: Floats,
    ) -> Stillness:
        """`v_pu` and its move are NaN unless plausible. `obeyed_at_s` is when each input last did as told."""
        frequency_hz = self._no_frequency if snapshot.frequency_hz is None else snapshot.frequency_hz
        numbers = np.concatenate(
            (snapshot.v_high_pu, snapshot.v_low_pu, frequency_hz, snapshot.p_kw, snapshot.q_kvar)
        )
        terms = np.where(np.abs(numbers) < 1e9, numbers, 0.0) * self._weight
        fingerprint = np.asarray(np.bincount(self._owner, terms), dtype=float)
        has_changed = fingerprint != old.fingerprint
        neighbour_pu, frequency_hz = v_pu[self._neighbour], terms[2 * len(v_pu) : 3 * len(v_pu)]
        # A grid's frequency never rests, and shows life where a coarse voltage does not.
        is_noisy = (move_pu * old.last_move_pu < 0) | (frequency_hz != old.frequency_hz)
        reversals = old.reversals + _REVERSAL_MEMORY * (is_noisy - old.reversals)
        if np.count_nonzero(has_changed) == len(has_changed):
            changed_at_s = self._no_frequency + clock_s
            return Stillness(
                fingerprint, changed_at_s, neighbour_pu, move_pu, frequency_hz, reversals, ~has_changed
            )

        changed_at_s = np.where(has_changed, clock_s, old.changed_at_s)
        # A reading cannot change before the device's next report.
        waited_s = 0.0 if snapshot.interval_s is None else snapshot.interval_s
        frozen = changed_at_s < clock_s - self._timeouts.frozen_after_s - waited_s
        if np.count_nonzero(frozen):
            frozen &= self._should_have_moved(old, neighbour_pu, clock_s, obeyed_at_s)
        return Stillness(
            fingerprint=fingerprint,
            changed_at_s=changed_at_s,
            neighbour_pu=np.where(has_changed, neighbour_pu, old.neighbour_pu),
            last_move_pu=np.where(has_changed, move_pu, old.last_move_pu),
            frequency_hz=frequency_hz,
            reversals=np.where(has_changed, reversals, old.reversals),
            frozen=frozen,
        )

    def _should_have_moved(
        self, old: Stillness, neighbour_pu: Floats, clock_s: float, obeyed_at_s: Floats
    ) -> Mask:
        """It used to be noisy, or its neighbour has moved, or it has shown nothing of a command."""
        signs = old.frozen | (old.reversals > _NOISY_REVERSALS)
        signs |= np.abs(neighbour_pu - old.neighbour_pu) > _NEIGHBOUR_MOVED_PU
        stopped_at_s = obeyed_at_s.reshape(2, -1).min(axis=0)
        count = len(stopped_at_s)
        has_stopped = stopped_at_s < clock_s - self._timeouts.stale_after_s
        signs[:count] |= has_stopped & (stopped_at_s >= old.changed_at_s[:count])
        return signs


def _neighbours(matrix: Floats) -> Indices:
    """For each voltage, the other inverter that is electrically nearest."""
    count = matrix.shape[1] // 2
    closeness = np.abs(matrix[:, :count]) + np.abs(matrix[:, count:])
    closeness /= np.sqrt(np.maximum(closeness.diagonal(), 1e-30))
    np.fill_diagonal(closeness, -1.0)
    nearest: Indices = closeness.argmax(axis=1)
    return nearest
