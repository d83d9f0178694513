"""Learns the model's matrix with a Kalman filter, from how smoothed readings change between looks.

Every row has the same inputs, so one covariance serves them all. It is that of a voltage's row, in
(p.u. per kW)².
"""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, blocks, by_blocks
from edge_ctrl.control.learning.certain_effects import keep_certain_effects
from edge_ctrl.control.learning.flow_rows import keep_wired
from edge_ctrl.control.learning.model_errors import Errors
from edge_ctrl.control.learning.reciprocity import pull_together
from edge_ctrl.control.model import KW_PER_MW, Model, keep_physical


class Belief(NamedTuple):
    covariance: Floats
    prior_variance: float
    """The variance that each entry would have if nothing had been learned."""
    updates: int = 0
    """How many looks it has learned from."""
    patterns: int = 0
    """How many patterns of moves have widened it."""
    errors: Errors = Errors()

    def doubt(self) -> Floats:
        """Per actuator: the share of the first uncertainty that is left."""
        return np.sqrt(np.clip(self.covariance.diagonal() / self.prior_variance, 0.0, 1.0))

    def radii(self) -> Floats:
        """Per actuator: the standard deviation of its entries, in p.u. per MW or Mvar."""
        return KW_PER_MW * np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))


def first_deviation(model: Model) -> float:
    """How far an entry of a voltage's row may be off before anything is learned, in p.u. per kW."""
    rows, count = model.row[model.measurements.is_voltage], len(model.inverter_names)
    usual = float(by_blocks(lambda block: np.abs(block).mean(axis=1), model.matrix)[rows].mean())
    # Entries differ more among one-phase inverters, and on a large feeder with its many branches.
    least, most = tuning.PRIOR_SPREAD
    balanced = min(least * math.sqrt(max(count / tuning.SMALL_FLEET, 1.0)), most)
    return usual * float(np.where(model.measurements.spans_all_phases[:count], balanced, most).mean())


def deviation(model: Model) -> Floats | float:
    """Per actuator: how far the entries of a model that learns may be off now, in p.u. per kW."""
    return first_deviation(model) if model.uncertainty is None else model.uncertainty / KW_PER_MW


def first_belief(model: Model) -> Belief:
    """Any entry may be far off. The fleet may be off as a whole, and an inverter's P and Q together."""
    variance, count = first_deviation(model) ** 2 or 1e-30, len(model.inverter_names)
    of_one = variance * _pairing(model)
    covariance, inverters = np.empty((2, count, 2, count)), np.arange(count)
    covariance[:] = tuning.FLEET_CORRELATION * of_one[:, None, :, None]
    covariance[:, inverters, :, inverters] = of_one
    return Belief(covariance.reshape(2 * count, -1), variance)


def _pairing(model: Model) -> Floats:
    """The correlations between the errors in an inverter's P and Q."""
    spans = model.measurements.spans_all_phases[: len(model.inverter_names)]
    correlation = np.where(spans, tuning.P_Q_CORRELATION, tuning.ONE_PHASE_P_Q_CORRELATION).mean()
    return np.array([[1.0, correlation], [correlation, 1.0]])


def updated(
    old: Belief,
    model: Model,
    move: Floats,
    change: Floats,
    fed_back: Floats,
    *,
    has_probed: bool,
    in_place: bool,
) -> tuple[Belief, Model]:
    """`move` is per measurement, and NaN for one that is to learn nothing. `change` is per actuator.

    `fed_back` turns a measurement into p.u. if a bound on it has held in this look, and is zero otherwise.
    With `in_place`, no earlier state holds the model's matrix, so a large site is spared another copy.
    """
    predicted, is_known = model.effect(change), ~np.isnan(move)
    error, judged = np.where(is_known, move - predicted, 0.0), is_known & model.measurements.is_voltage
    if not (count := np.count_nonzero(judged)):
        return old, model
    error_sq, predicted_sq = (float(each[judged].dot(each[judged])) / count for each in (error, predicted))
    direction = old.covariance.dot(change)
    doubt_sq = max(float(change.dot(direction)), 0.0)
    # A feeder is not quite linear, and its devices are not read at quite the same time.
    noise_sq = old.errors.noise_pu**2
    expected_sq = doubt_sq + noise_sq + tuning.ERROR_SHARE**2 * predicted_sq
    errors, binds = old.errors.with_error(error_sq, expected_sq), is_known & (fed_back > 0)
    # When the controller makes up for a change of load, it looks as if the inverters had no effect.
    opposition_sq = -float((error * predicted * fed_back**2)[binds].sum())
    noises = tuning.ANSWERED_NOISES_IN_A_PROBE if has_probed else tuning.ANSWERED_NOISES
    answers_load = opposition_sq > noises * noise_sq * np.count_nonzero(binds)
    if errors.calls_for_a_check or not answers_load:
        changed_sq = tuning.CHANGED_SHARE**2 * (predicted_sq + old.prior_variance * float(change.dot(change)))
        errors = errors.with_evidence(error_sq, expected_sq, changed_sq)
    belief = old._replace(errors=errors)
    if errors.calls_for_a_check:
        # A model that went on learning would hide the change, by mending only what was tried.
        return belief, model
    # Other small moves than probes are mostly the controller's answer to noise, and would bias the model.
    is_informative = has_probed or predicted_sq + doubt_sq > tuning.INFORMATIVE_NOISES**2 * noise_sq
    if is_informative and not answers_load:
        # A load that switches leaves a large error, so a look counts for less the more it surprises.
        scale_sq = max(expected_sq, error_sq / tuning.USUAL_SURPRISE)
        step = direction / scale_sq
        # Only the voltages can reopen the covariance, so a flow's row keeps some doubt of its own.
        own = tuning.LEAST_FLOW_DOUBT * old.prior_variance * change
        flow_step = (direction + own) / (scale_sq + own.dot(change))
        # The matrix comes first, so that its working arrays are freed before the covariance is copied.
        model = _corrected(model, error, step, flow_step, in_place=in_place)
        belief = _narrowed(belief, step, direction)
    own_pu = np.nan_to_num(move[model.measurements.first[: len(model.inverter_names)]])
    belief = _widened(belief, model, own_pu, in_place=belief.covariance is not old.covariance)
    if belief.covariance is old.covariance:
        return belief, model
    return belief, model._replace(uncertainty=belief.radii())


def _corrected(model: Model, error: Floats, step: Floats, flow_step: Floats, *, in_place: bool) -> Model:
    matrix = model.matrix if in_place else np.empty_like(model.matrix)
    errors = np.bincount(model.row, error, len(matrix))
    for rows in blocks(*matrix.shape):
        np.add(model.matrix[rows], errors[rows, None] * step, out=matrix[rows])
    flows = model.row[~model.measurements.is_voltage]
    matrix[flows] += errors[flows, None] * (flow_step - step)
    pull_together(matrix, model)
    keep_physical(matrix, model.labels)
    keep_certain_effects(matrix, model)
    keep_wired(matrix, model)
    return model._replace(matrix=matrix)


def _narrowed(old: Belief, step: Floats, direction: Floats) -> Belief:
    covariance = np.outer(step, -direction)
    covariance += old.covariance
    diagonal = covariance.ravel()[:: len(step) + 1]
    diagonal += tuning.FORGETTING_PER_LOOK * np.maximum(old.prior_variance - diagonal, 0.0)
    return old._replace(covariance=covariance, updates=old.updates + 1)


def _widened(old: Belief, model: Model, own_pu: Floats, *, in_place: bool) -> Belief:
    """Widen the uncertainty along the pattern in which the inverters' own voltages have just moved.

    A feeder is reciprocal, so inverters whose voltages move together also have like effects on any voltage.
    This lets neighbours learn from each other's moves.
    """
    size_sq = float(own_pu.dot(own_pu)) / len(own_pu)
    if old.patterns >= tuning.PATTERNS or size_sq < (tuning.PATTERN_IN_NOISES * old.errors.noise_pu) ** 2:
        return old
    weight = tuning.PATTERN_WEIGHT / tuning.PATTERNS * old.prior_variance / size_sq
    pattern = math.sqrt(weight) * (own_pu - own_pu.mean())
    both = np.kron(np.linalg.cholesky(_pairing(model)), pattern[:, None])
    covariance = old.covariance if in_place else old.covariance.copy()
    for rows in blocks(*covariance.shape):
        covariance[rows] += both[rows].dot(both.T)
    prior_variance = old.prior_variance + float(pattern.dot(pattern)) / len(pattern)
    return old._replace(covariance=covariance, prior_variance=prior_variance, patterns=old.patterns + 1)
