"""Learns the model's matrix with a Kalman filter, from how smoothed readings change between looks.

Every row has the same inputs, so one covariance serves them all. It is that of a voltage's row, in
(p.u. per kW)².
"""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.learning.flow_rows import keep_wired
from edge_ctrl.control.model import KW_PER_MW, Model, keep_physical


class Belief(NamedTuple):
    covariance: Floats
    prior_variance: float
    """The variance that each entry would have if nothing had been learned."""
    updates: int = 0
    """How many looks it has learned from."""
    noise_pu: float = tuning.FIRST_NOISE_PU
    """The usual size of a move that no model could explain."""
    suspicion: float = 0.0
    """The summed evidence that the feeder has changed."""

    def doubt(self) -> Floats:
        """Per actuator: the share of the first uncertainty that is left."""
        return np.sqrt(np.clip(self.covariance.diagonal() / self.prior_variance, 0.0, 1.0))

    @property
    def is_in_doubt(self) -> bool:
        return self.suspicion >= tuning.CHECKED_SUSPICION

    def radii(self) -> Floats:
        """Per actuator: the standard deviation of its entries, in p.u. per MW or Mvar."""
        return KW_PER_MW * np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))


def first_belief(model: Model) -> Belief:
    """Any entry may be far off. The fleet may be off as a whole, and an inverter's P and Q together."""
    rows, count = model.row[model.measurements.is_voltage], len(model.inverter_names)
    usual = float(np.abs(model.matrix).mean(axis=1)[rows].mean())
    variance = (tuning.PRIOR_SPREAD * usual) ** 2 or 1e-30
    pairing = np.array([[1.0, tuning.P_Q_CORRELATION], [tuning.P_Q_CORRELATION, 1.0]])
    among_inverters = (1 - tuning.FLEET_CORRELATION) * np.eye(count) + tuning.FLEET_CORRELATION
    return Belief(np.kron(variance * pairing, among_inverters).astype(float, copy=False), variance)


def updated(
    old: Belief, model: Model, move: Floats, change: Floats, fed_back: Floats
) -> tuple[Belief, Model]:
    """`move` is per measurement, and NaN for one that is to learn nothing. `change` is per actuator.

    `fed_back` turns a measurement into p.u. if a bound on it has held in this look, and is zero otherwise.
    """
    predicted, is_known = model.effect(change), ~np.isnan(move)
    error, judged = np.where(is_known, move - predicted, 0.0), is_known & model.measurements.is_voltage
    if not (count := np.count_nonzero(judged)):
        return old, model
    error_sq, predicted_sq = (float(each[judged].dot(each[judged])) / count for each in (error, predicted))
    direction = old.covariance.dot(change)
    doubt_sq = max(float(change.dot(direction)), 0.0)
    # A feeder is not quite linear, and its devices are not read at quite the same time.
    expected_sq = doubt_sq + old.noise_pu**2 + tuning.ERROR_SHARE**2 * predicted_sq
    surprise = error_sq / expected_sq
    pace = (
        tuning.NOISE_PER_LOOK * (min(surprise, tuning.LARGEST_SURPRISE) - 1) * old.noise_pu**2 / expected_sq
    )
    noise_pu = max(old.noise_pu * (1 + pace), tuning.SMALLEST_MARGIN_PU)
    binds = is_known & (fed_back > 0)
    opposition_sq = -float((error * predicted * fed_back**2)[binds].sum())
    if opposition_sq > tuning.ANSWERED_NOISES * old.noise_pu**2 * np.count_nonzero(binds):
        # The controller has made up for a change of load. It looks as if the inverters had no effect.
        return old._replace(noise_pu=noise_pu), model
    changed_sq = tuning.CHANGED_SHARE**2 * (predicted_sq + old.prior_variance * float(change.dot(change)))
    suspicion = max(old.suspicion + _evidence(surprise, changed_sq / expected_sq), 0.0)
    # Small moves are mostly the controller's answer to noise, which would bias the model. And a model that is
    # being checked must stay as it is, or it would hide the change by mending only what was tried.
    if predicted_sq + doubt_sq < (tuning.INFORMATIVE_NOISES * old.noise_pu) ** 2 or old.is_in_doubt:
        return old._replace(noise_pu=noise_pu, suspicion=suspicion), model

    # A load that switches leaves a large error, so a look counts for less the more it surprises.
    step = direction / (expected_sq * max(surprise / tuning.USUAL_SURPRISE, 1.0))
    matrix: Floats = np.bincount(model.row, error, len(model.matrix))[:, None] * step
    matrix += model.matrix
    keep_physical(matrix, model.labels)
    keep_wired(matrix, model.labels)

    pattern = _pattern(old, model, move)
    shared, apart = (math.sqrt((1 + sign * tuning.P_Q_CORRELATION) / 2) * pattern for sign in (1, -1))
    widened = np.concatenate((shared, shared)), np.concatenate((apart, -apart))
    covariance = np.column_stack((step, *widened)).dot(np.array((-direction, *widened)))
    covariance += old.covariance
    prior_variance = old.prior_variance + float(pattern.dot(pattern)) / len(pattern)
    diagonal = covariance.ravel()[:: len(change) + 1]
    diagonal += tuning.FORGETTING_PER_LOOK * np.maximum(prior_variance - diagonal, 0.0)
    belief = Belief(covariance, prior_variance, old.updates + 1, noise_pu, suspicion)
    return belief, model._replace(matrix=matrix, uncertainty=belief.radii())


def _evidence(surprise: float, more_if_changed: float) -> float:
    """The log of how much likelier this look is on a changed feeder. One look alone proves little."""
    ratio = surprise * more_if_changed / (1 + more_if_changed) - math.log1p(more_if_changed)
    return min(max(tuning.EVIDENCE_WEIGHT * ratio, -1.0), 1.0) - tuning.SUSPICION_FADING


def _pattern(old: Belief, model: Model, move: Floats) -> Floats:
    """Per inverter: a direction in which the rows are likely to be wrong.

    A feeder is reciprocal, so inverters whose voltages move together also have like effects on any voltage.
    Widening the uncertainty along the pattern of a move lets neighbours learn from each other's moves.
    """
    own_pu = np.nan_to_num(move[model.measurements.first[: len(model.inverter_names)]])
    pattern_pu = own_pu - own_pu.mean()
    size_sq = pattern_pu.dot(pattern_pu) / len(pattern_pu) + (2 * old.noise_pu) ** 2
    weight = tuning.SHAPE_WEIGHT / (old.updates + tuning.SHAPE_FADES_AFTER) ** tuning.SHAPE_FADING
    pattern: Floats = pattern_pu * math.sqrt(weight * old.prior_variance / size_sq)
    return pattern
