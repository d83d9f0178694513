"""Tells a frozen device from a steady one: its reading stands still, despite a sign that it should move."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Indices, Mask, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.model import Model


class Activity(NamedTuple):
    """Per device, as of the last time that its reading changed."""

    fingerprint: Floats
    """A weighted sum that changes whenever any number of the reading does."""
    changed_at_s: Floats
    neighbour_pu: Floats
    move_pu: Floats
    frequency_hz: Floats
    noisy_share: Floats
    """How often, lately, its voltage turned round or its frequency changed."""
    frozen: Mask


class FreezeDetector:
    def __init__(self, model: Model) -> None:
        device, first = model.measurements.device, model.measurements.first
        devices, inverters = np.arange(len(first)), np.arange(len(model.inverter_names))
        # A reading's numbers are its measurements, frequency, P and Q. Their weights are unrelated, so that
        # two changes cannot cancel in the fingerprint.
        self._owner = np.concatenate((device, devices, inverters, inverters))
        self._frequencies = slice(len(device), len(device) + len(devices))
        ranks = 3 + np.arange(len(device)) - first[device], 0 * devices, 0 * inverters + 1, 0 * inverters + 2
        self._weight = np.exp(np.concatenate(ranks) / 7)
        self._first_of_power = first[np.concatenate((inverters, inverters))]
        self._neighbour = first[_nearest_inverters(model)]

    def initial_state(self) -> Activity:
        zeros, unknown = np.zeros(len(self._neighbour)), np.full(len(self._neighbour), np.nan)
        return Activity(unknown, zeros, unknown, zeros, unknown, zeros, zeros > 0)

    def step(
        self, now: Cycle, old: Activity, values: Floats, move_pu: Floats, obeyed_at_s: Floats
    ) -> Activity:
        """`values` are the plausible measurements, and `move_pu` the last change of each device's voltage."""
        snapshot, timeouts, zeros = now.snapshot, now.timeouts, np.zeros(len(move_pu))
        frequency_hz = zeros if snapshot.frequency_hz is None else snapshot.frequency_hz
        numbers = np.concatenate((snapshot.values, frequency_hz, snapshot.p_kw, snapshot.q_kvar))
        numbers = np.where(np.abs(numbers) < 1e9, numbers, 0.0)
        # P and Q may go on moving while a voltage is stuck. They show life only where the voltage is coarse.
        is_coarse = snapshot.resolution is not None and snapshot.resolution[self._first_of_power] > 0
        numbers[self._frequencies.stop :] *= is_coarse
        fingerprint = np.asarray(np.bincount(self._owner, numbers * self._weight), dtype=float)
        # A gap in the readings is no sign of life, so it counts as standing still.
        is_still = (fingerprint == old.fingerprint) | np.isnan(values[snapshot.measurements.first])
        # The grid's frequency never rests, so it shows life where a coarse voltage does not.
        frequency_hz = numbers[self._frequencies]
        is_noisy = (frequency_hz != old.frequency_hz) | (move_pu * old.move_pu < 0)
        noisy_share = old.noisy_share + tuning.NOISE_MEMORY * (is_noisy - old.noisy_share)
        clock_s, neighbour_pu = zeros + now.clock_s, values[self._neighbour]
        new = Activity(fingerprint, clock_s, neighbour_pu, move_pu, frequency_hz, noisy_share, is_still)
        if not any_of(is_still):
            return new

        # A reading cannot change before the device's next report.
        wait_s = timeouts.frozen_after_s + (0.0 if snapshot.interval_s is None else snapshot.interval_s)
        frozen = is_still & (old.changed_at_s < now.clock_s - wait_s)
        if any_of(frozen):
            should_move = old.frozen | (old.noisy_share > tuning.NOISY_SHARE)
            should_move |= np.abs(neighbour_pu - old.neighbour_pu) > tuning.NEIGHBOUR_MOVED_PU
            # An inverter that has ignored a command ever since it fell still is suspect too.
            inverter = now.actuators.inverter
            ignores = obeyed_at_s < now.clock_s - timeouts.stale_after_s
            should_move[inverter[ignores & (obeyed_at_s >= old.changed_at_s[inverter])]] = True
            frozen &= should_move
        kept = Activity._make(np.where(is_still, was, fresh) for was, fresh in zip(old, new, strict=True))
        return kept._replace(frozen=frozen)


def _nearest_inverters(model: Model) -> Indices:
    """For each device, the other inverter that is electrically nearest."""
    rows = np.abs(model.matrix[model.row[model.measurements.first]])
    closeness = rows.reshape(len(rows), 2, -1).sum(axis=1)
    closeness /= np.sqrt(np.maximum(closeness.diagonal(), 1e-30))
    np.fill_diagonal(closeness, -1.0)
    return np.asarray(closeness.argmax(axis=1))
