"""Keeps the model learning: smooths the readings, notices a changed feeder, and starts again after one."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.belief import Belief, first_belief, updated
from edge_ctrl.control.learning.first_guess import partly_forgotten
from edge_ctrl.control.model import Model
from edge_ctrl.control.optimisation.objective import Situation
from edge_ctrl.tables.sensitivity import Sensitivity


class Smoothed(NamedTuple):
    """Readings and outputs pass through the same filter, which lowers the noise and keeps their relation."""

    values: Floats
    """Per measurement."""
    values_at_look: Floats
    change: Floats
    """Per actuator: how far its filtered output has moved since the last look."""
    pending: Floats
    """How far the filtered output trails the output."""

    def extended(self, values: Floats, change: Floats, lags: float) -> "Smoothed":
        share = min(lags / tuning.SMOOTHING_LAGS, 1.0)
        filtered = self.values + share * (values - self.values)
        pending = self.pending + change
        passed = share * pending
        filtered = np.where(np.isnan(self.values), values, filtered)
        return Smoothed(filtered, self.values_at_look, self.change + passed, pending - passed)

    def restarted(self) -> "Smoothed":
        return Smoothed(self.values, self.values, 0.0 * self.change, self.pending)


class Knowledge(NamedTuple):
    sensitivity: Sensitivity
    covariance: Floats
    """Of a voltage's row, between the sensitivity's columns, in (p.u. per kW)²."""
    prior_variance: float
    probe_looks: int
    """How many more looks may be spent on probes."""
    updates: int


class Identification(NamedTuple):
    belief: Belief | None = None
    """None until the first look with a whole model."""
    probe_looks: int = tuning.PROBE_LOOKS
    """How many more looks may be spent on probes."""
    alarm_looks: int = 0
    """For how many more looks the alarm says that the feeder has changed."""
    known: Floats | None = None
    """Per inverter: the share of the first uncertainty that has gone."""
    was_retried: bool = False
    """The model has been opened again because of the bound that is broken now."""
    resumed_from: Knowledge | None = None
    """What a model with new devices started from, until its first look gives it a belief."""

    @property
    def wants_probes(self) -> bool:
        return self.belief is not None and (self.probe_looks > 0 or self.belief.errors.calls_for_a_check)


def nothing_smoothed(measurements: int, actuators: int) -> Smoothed:
    unknown, still = np.full(measurements, np.nan), np.zeros(actuators)
    return Smoothed(unknown, unknown, still, still)


def identify(
    now: Cycle, old: Identification, model: Model, smoothed: Smoothed, frozen: Mask, fed_back: Floats
) -> tuple[Identification, Model]:
    if model.is_blank is not None:
        return old, model
    earlier_matrix = model.matrix
    if old.belief is None:
        model = model.with_gain_applied()
    elif (model.gain != 1).any():
        # The gain acts faster than the entries are learned, and so keeps the loop calm until they are.
        gain = np.where(model.gain > 1.01, model.gain**tuning.KEPT_PER_LOOK, 1.0)
        model = model._replace(gain=gain)
    move = np.where(frozen | model.measurements.is_current, np.nan, smoothed.values - smoothed.values_at_look)
    belief, model = updated(
        old.belief or first_belief(model),
        model,
        move,
        smoothed.change,
        fed_back,
        has_probed=now.probe is not None,
        in_place=model.matrix is not earlier_matrix,
    )
    probe_looks, alarm_looks = max(old.probe_looks - (now.probe is not None), 0), max(old.alarm_looks - 1, 0)
    actuators = now.actuators
    # An actuator that cannot be commanded need not be known.
    counts = (
        actuators.controllable | actuators.is_p & ~actuators.controllable[actuators.q][actuators.inverter]
    )
    known = 1 - (belief.doubt() * counts).reshape(2, -1).max(axis=0)
    new = Identification(belief, probe_looks, alarm_looks, known, old.was_retried)
    if belief.errors.suspicion < tuning.CHANGED_SUSPICION:
        return new, model
    return reopened(now, new._replace(alarm_looks=tuning.CHANGED_ALARM_LOOKS), belief, model)


def retried(
    now: Cycle, old: Identification, model: Model, given: Situation, *, is_failing: bool
) -> tuple[Identification, Model]:
    """If a bound stays broken while an inverter could give less, the model may be wrong, and is reopened.

    Nothing else would correct them, since an inverter that seems useless is never moved.
    """
    if not is_failing or old.belief is None:
        return old._replace(was_retried=False), model
    output, actuators = given.estimates.response.output, now.actuators
    is_spare = given.roles.steered & actuators.is_p & (output > actuators.lower + actuators.headroom)
    if old.was_retried or not is_spare.any():
        return old, model
    return reopened(now, old._replace(was_retried=True), old.belief, model)


def reopened(now: Cycle, old: Identification, belief: Belief, model: Model) -> tuple[Identification, Model]:
    model = partly_forgotten(model, now.actuators)
    belief = first_belief(model)._replace(errors=belief.errors._replace(suspicion=0.0))
    return old._replace(belief=belief, probe_looks=tuning.PROBE_LOOKS), model._replace(
        uncertainty=belief.radii()
    )
