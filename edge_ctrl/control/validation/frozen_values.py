"""Tells a frozen device from a steady one: its reading stands still, despite a sign that it should move."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Indices, Mask, all_of, any_of, blocks, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.model import Model


class Activity(NamedTuple):
    """Per device, as of the last time that its reading changed."""

    fingerprint: Floats
    """A weighted sum that changes whenever the reading does."""
    changed_at_s: Floats
    neighbour_pu: Floats
    next_neighbour_pu: Floats
    move_pu: Floats
    """The latest change of its voltages' sum."""
    frequency_hz: Floats
    noisy_share: Floats
    """How often, lately, its voltage turned round or its frequency changed."""
    pause_s: Floats
    """For how long, on average, it has lately stood still between two changes."""
    frozen: Mask


class FreezeDetector:
    def __init__(self, model: Model) -> None:
        device, first = model.measurements.device, model.measurements.first
        # The weights of a device's measurements are unrelated, so that two changes cannot cancel.
        self._weight = np.exp((1 + np.arange(len(device)) - first[device]) / 7)
        self._neighbour, self._next_neighbour = first[_nearest_inverters(model)]

    def initial_state(self) -> Activity:
        zeros, unknown = np.zeros(len(self._neighbour)), np.full(len(self._neighbour), np.nan)
        return Activity(unknown, zeros, unknown, unknown, zeros, unknown, zeros, zeros, zeros > 0)

    def step(self, now: Cycle, old: Activity, values: Floats, move: Floats, obeyed_at_s: Floats) -> Activity:
        """`values` are the plausible measurements, and `move` is how far each has changed in this step."""
        snapshot, timeouts, zeros = now.snapshot, now.timeouts, np.zeros(len(old.frozen))
        first, inverters = snapshot.measurements.first, now.actuators.inverters
        # The grid's frequency never rests, so it shows life where a coarse voltage does not.
        frequency_hz = zeros if snapshot.frequency_hz is None else _finite(snapshot.frequency_hz)
        weighted = values * self._weight
        fingerprint = np.add.reduceat(weighted, first)
        if any_of(np.isnan(fingerprint)):  # A device may leave out a phase or a flow.
            gives_any = ~np.isnan(np.fmax.reduceat(weighted, first))
            fingerprint[gives_any] = np.add.reduceat(_finite(weighted), first)[gives_any]
        fingerprint += frequency_hz
        if snapshot.resolution is not None:
            # P and Q may go on moving while a voltage is stuck, so they count only beside a coarse one.
            power = _finite(snapshot.p_kw) + np.pi * _finite(snapshot.q_kvar)
            fingerprint[inverters] += power * (snapshot.resolution[first[inverters]] > 0)
        # A gap in the readings is no sign of life, so it counts as standing still.
        is_still = (fingerprint == old.fingerprint) | np.isnan(fingerprint)
        # With coarse steps, noise shows on one phase at a time.
        move_pu = np.add.reduceat(_finite(move) * snapshot.measurements.is_voltage, first)
        is_noisy = (frequency_hz != old.frequency_hz) | (move_pu * old.move_pu < 0)
        noisy_share = old.noisy_share + tuning.NOISE_MEMORY * (is_noisy - old.noisy_share)
        # A reading cannot change before the device's next report.
        interval_s = 0.0 if snapshot.interval_s is None else snapshot.interval_s
        still_s = now.clock_s - old.changed_at_s - interval_s
        last_pause_s = clamp(still_s - now.control.period_s, 0.0, timeouts.frozen_after_s)
        pause_s = old.pause_s + tuning.NOISE_MEMORY * (last_pause_s - old.pause_s)
        clock_s, neighbours_pu = zeros + now.clock_s, (values[self._neighbour], values[self._next_neighbour])
        new = Activity(
            fingerprint, clock_s, *neighbours_pu, move_pu, frequency_hz, noisy_share, pause_s, is_still
        )
        if not any_of(is_still):
            return new

        frozen = is_still & (still_s > timeouts.frozen_after_s)
        if any_of(frozen):
            # Noise that is smaller than the reading's steps shows only now and then. Both averages begin at
            # zero, so only their ratio tells the usual pause soon after a start.
            is_overdue = still_s * old.noisy_share > tuning.FROZEN_AFTER_PAUSES * old.pause_s
            has_lost_noise = frozen & (old.noisy_share > tuning.NOISY_SHARE) & is_overdue
            # Those that fell still in the same moment share the cause, such as a gateway that has hung.
            lost_at_s = old.changed_at_s[has_lost_noise & ~np.isnan(fingerprint)]
            is_along = np.abs(old.changed_at_s[:, None] - lost_at_s) < 1.5 * now.control.period_s
            should_move = old.frozen | has_lost_noise | is_along.any(axis=1)
            # Neighbours often fail together, so the next one stands in for one that gives no reading.
            moved_pu = _first_known(
                new.neighbour_pu - old.neighbour_pu, new.next_neighbour_pu - old.next_neighbour_pu
            )
            should_move |= np.abs(moved_pu) > tuning.NEIGHBOUR_MOVED_PU
            # An inverter that has ignored a command ever since it fell still is suspect too.
            inverter = now.actuators.inverter
            ignores = obeyed_at_s < now.clock_s - timeouts.stale_after_s
            should_move[inverter[ignores & (obeyed_at_s >= old.changed_at_s[inverter])]] = True
            frozen &= should_move
        kept = Activity._make(np.where(is_still, was, fresh) for was, fresh in zip(old, new, strict=True))
        # A neighbour that had no reading when this one fell still counts from its next.
        return kept._replace(
            frozen=frozen,
            neighbour_pu=_first_known(kept.neighbour_pu, new.neighbour_pu),
            next_neighbour_pu=_first_known(kept.next_neighbour_pu, new.next_neighbour_pu),
        )


def _first_known(first: Floats, second: Floats) -> Floats:
    return np.where(np.isnan(first), second, first)


def _finite(numbers: Floats) -> Floats:
    is_finite = np.abs(numbers) < 1e9
    return numbers if all_of(is_finite) else np.where(is_finite, numbers, 0.0)


def _nearest_inverters(model: Model) -> Indices:
    """For each device, the other inverter that is electrically nearest, and below it the next nearest."""
    rows, inverters = model.row[model.measurements.first], np.arange(len(model.inverter_names))
    effects = model.matrix.reshape(len(model.matrix), 2, -1)
    own = np.abs(effects[rows[inverters], :, inverters]).sum(axis=1)
    scale, nearest = np.sqrt(np.maximum(own, 1e-30)), np.empty((2, len(rows)), dtype=np.intp)
    for devices in blocks(len(rows), model.matrix.shape[1]):
        closeness = np.abs(effects[rows[devices]]).sum(axis=1) / scale
        np.fill_diagonal(closeness[:, devices], -1.0)
        for rank in nearest:
            rank[devices] = closeness.argmax(axis=1)
            np.put_along_axis(closeness, rank[devices, None], -2.0, axis=1)
    return nearest
