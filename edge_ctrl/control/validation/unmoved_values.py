"""Finds a measurement that does not answer the inverters. Pushing on at it would cut the whole site.

If the verdict is wrong, the power that then returns moves the measurement, and it is believed again.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.arrays import Floats, Mask, any_of, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.belief import deviation
from edge_ctrl.control.learning.look import Look
from edge_ctrl.control.model import Model


class Unmoved(NamedTuple):
    """Per measurement."""

    start: Floats
    """Its value when it was last seen to move."""
    expected_pu: Floats
    """How far the model says that it should have moved since."""
    witnessed_pu: Floats
    """How far the other devices' voltages have really moved since. NaN if it began within this look."""
    doubted_at_s: Floats
    is_stuck: Mask
    """It does not change at all."""
    is_immovable: Mask
    """It changes and presses on its bound, but does not follow the inverters."""

    def bridged(self, now: Cycle, values: Floats, change: Floats) -> "Unmoved":
        """After a gap or a spike, a measurement starts afresh at once, so that the answer to it counts.

        `change` is how far the outputs have moved in this look. Its new value already shows that much.
        A stuck one keeps its value, so that a change during the gap clears it.
        """
        if not any_of(is_unknown := np.isnan(self.start + values) & ~self.is_stuck):
            return self
        model, shown_pu = now.model, 0.0 * self.expected_pu
        if any_of(is_unknown & ~np.isnan(values)):
            shown_pu = (
                model.measurements.pu_per_unit(now.actuators.fleet_kw) * model.gain * model.effect(change)
            )
        start, expected_pu = np.where(is_unknown, (values, -shown_pu), (self.start, self.expected_pu))
        return Unmoved(start, expected_pu, np.where(is_unknown, np.nan, self.witnessed_pu), *self[3:])


def all_moving(values: Floats) -> Unmoved:
    zeros = np.zeros(len(values))
    return Unmoved(values, zeros, zeros, zeros + np.inf, zeros > 0, zeros > 0)


def with_reach(model: Model, actuators: Actuators) -> Model:
    """Mark the voltages that, by the model, the whole fleet hardly moves."""
    is_voltage = model.measurements.is_voltage
    reach_pu = model.reach(actuators.rating) * is_voltage
    is_weak = is_voltage & (reach_pu < tuning.IMMOVABLE_SHARE * reach_pu.max())
    return model._replace(is_out_of_reach=is_weak if any_of(is_weak) else None)


def find_unmoved(now: Cycle, old: Unmoved, look: Look, is_outside: Mask, is_pressed: Mask) -> Unmoved:
    """A measurement `is_pressed` while it is well into its margin, or beyond."""
    snapshot, measurements = now.snapshot, now.model.measurements
    is_voltage, move_pu = measurements.is_voltage, look.per_unit * (look.values - old.start)
    # One phase's flow may well stand still, if nothing is connected to it.
    is_exact = (move_pu == 0) & ~look.has_varied & (is_voltage | measurements.is_total)
    is_pressed = is_pressed & is_voltage
    if not any_of(is_exact | is_pressed | old.is_stuck):
        return all_moving(look.values)
    # Only the sure part of a prediction counts against a voltage that is alive and still believed.
    doubt_pu = _doubt_pu(now, look.change) * (is_voltage & ~is_exact & ~old.is_immovable)
    expected_pu = old.expected_pu + look.expected_pu - clamp(look.expected_pu, -doubt_pu, doubt_pu)
    # A power follows the inverters' by the laws of physics, and needs no witness.
    certain_pu = 0.0 if look.is_guessed else look.expected_pu
    witnessed_pu = np.where(is_voltage, _others_move_pu(now, look), certain_pu)
    # What the others did before a measurement began afresh says nothing against it.
    share_since = np.abs(expected_pu) / np.maximum(np.abs(look.expected_pu), 1e-12)
    witnessed_pu = np.where(
        np.isnan(old.witnessed_pu), np.fmin(share_since, 1.0) * witnessed_pu, old.witnessed_pu + witnessed_pu
    )
    size_pu, along_pu = np.abs(expected_pu), move_pu * np.sign(expected_pu)
    # The model may overrate the move, so a voltage that keeps up with the others follows too.
    shown_pu = witnessed_pu * np.sign(expected_pu)
    due_pu = np.where(shown_pu > tuning.TELLING_PU, np.minimum(size_pu, shown_pu), size_pu)
    stands = np.abs(move_pu) <= tuning.UNMOVED_RATIO * due_pu + tuning.SWING_PU
    follows = _has_followed(along_pu, due_pu)
    # The model may also be what was wrong, and must not be the only way to end the verdict.
    follows |= _has_followed(move_pu * np.sign(witnessed_pu), np.abs(witnessed_pu))
    is_still = is_exact | is_pressed & np.where(old.is_immovable, ~follows, stands)

    # Inside the margin, standing still while the inverters move is also what good control looks like.
    least_pu = np.where(is_exact | is_outside, tuning.UNMOVED_PU, tuning.UNMOVED_IN_MARGIN_PU)
    if snapshot.resolution is not None:
        least_pu = least_pu + 2 * snapshot.resolution
    is_doubted = is_still & (np.minimum(size_pu, shown_pu) > least_pu)
    is_doubted |= is_exact & (old.doubted_at_s < np.inf)
    doubted_at_s = np.where(is_doubted, np.minimum(old.doubted_at_s, snapshot.now_s), np.inf)
    # Only a later sample can confirm the doubt. One that holds nobody back may take its time.
    wait_s = np.where(is_pressed, tuning.UNMOVED_LAGS * look.lag_s, now.timeouts.frozen_after_s)
    is_new = (snapshot.sampled_at_s[measurements.device] >= doubted_at_s + 0.99 * wait_s) & ~old.is_immovable
    is_stuck = old.is_stuck & (is_exact | np.isnan(move_pu)) | is_new & is_exact
    is_immovable = old.is_immovable & is_still | is_new & ~is_exact
    goes_on = is_still & ~(is_new | is_immovable & (size_pu > tuning.UNMOVED_IN_MARGIN_PU))
    start = np.where(goes_on | is_stuck, old.start, look.values)
    sums_pu = np.where(goes_on, (expected_pu, witnessed_pu), 0.0)
    return Unmoved(start, sums_pu[0], sums_pu[1], doubted_at_s, is_stuck, is_immovable)


def _has_followed(along_pu: Floats, due_pu: Floats) -> Mask:
    return (along_pu > tuning.FOLLOWS_RATIO * due_pu) & (due_pu > tuning.TELLING_PU)


def _doubt_pu(now: Cycle, change: Floats) -> float:
    """How far a learned model's prediction may be wrong. A file's radii say nothing of one entry."""
    if not now.control.learn:
        return 0.0
    return tuning.SURE_SIGN_DEVIATIONS * float(np.linalg.norm(deviation(now.model) * change))


def _others_move_pu(now: Cycle, look: Look) -> Floats:
    """Per measurement: the mean move of the other devices' voltages. Those that should move count most."""
    measurements = now.model.measurements
    weight = np.where(measurements.is_voltage & (look.move_pu != 0), np.abs(look.expected_pu), 0.0)
    own = np.add.reduceat((weight * look.move_pu, weight), measurements.first, axis=1)
    weighted_pu, weights = (own.sum(axis=1, keepdims=True) - own)[:, measurements.device]
    move_pu: Floats = weighted_pu / np.maximum(weights, 1e-12)
    return move_pu
