"""The sensitivity that best explains recorded movements, given what physics allows.

On a feeder, H[i, j] is close to the impedance that the paths from the source to i and to j share. So
neighbours' rows are alike, their columns are alike in the same way, the P block resembles the Q block,
each block is nearly symmetric, and entries are not negative. All of this enters as a prior, which good
data overrule. Inverters on different phases do have negative, unsymmetric entries, so an estimate by phase
assumes the likeness alone.
"""

from dataclasses import dataclass

import numpy as np

from edge_ctrl.commission.moments import Moments
from edge_ctrl.control.arrays import Floats

_ROUNDS = 6
_P_Q_CORRELATION = 0.9
_OWN_SHARE = 0.15
_SCEPTICS_OWN_SHARE = 0.5
_STANDARD_ERRORS = 1.5
# A prior this many times wider than an entry hardly draws it towards zero.
_VAGUE = 10.0
# The sensitivity itself moves by about this share between a feeder's night and its noon.
OPERATING_POINT_SHARE = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    matrix: Floats
    variance: Floats
    """Of each entry."""

    def radius(self) -> Floats:
        """Per column, a 2-norm distance within which the true column very likely lies."""
        noise = _STANDARD_ERRORS * np.sqrt(self.variance.sum(axis=0))
        radius: Floats = np.hypot(noise, OPERATING_POINT_SHARE * np.linalg.norm(self.matrix, axis=0))
        return radius


def estimate(moments: Moments, phase_means: Floats | None = None) -> Estimate:
    """Alternates between the model and the likeness of its rows, which shapes the next round's prior.

    For an estimate by phase, `phase_means` has a row for each inverter that averages its own voltages.
    """
    voltages, inputs = moments.vu.shape
    means = np.eye(inputs // 2, voltages) if phase_means is None else phase_means
    pooled = _symmetric if phase_means is None else lambda found: found
    likeness, p_per_q = np.ones((voltages, voltages)), 1.0
    for round_number in range(_ROUNDS):
        own_share = _OWN_SHARE if round_number else 1
        found = pooled(_posterior(moments, *_prior(likeness, p_per_q, own_share, means)))
        p_size, q_size = (float(np.linalg.norm(block)) for block in np.hsplit(found.matrix, 2))
        if not p_size * q_size > 0:
            return Estimate(found.matrix, np.ones_like(found.matrix))
        p_per_q = float(np.clip(p_size / q_size, 0.02, 50))
        likeness = _likeness(found.matrix * np.repeat([1 / p_per_q, 1], inputs // 2))
    # A prior shaped by weak data flatters itself, so a looser one, of the same size, judges the result.
    rows, columns = _prior(likeness, p_per_q, _SCEPTICS_OWN_SHARE, means)
    scale = float(np.sum(found.matrix**2) / (np.trace(rows) * np.trace(columns)))
    sceptic = pooled(_posterior(moments, rows, columns, scale))
    found = Estimate(found.matrix, np.maximum(found.variance, sceptic.variance))
    if phase_means is None:
        found = _not_negative(found)
    return Estimate(found.matrix, found.variance + _doubt_in_size(moments, found.matrix) * found.matrix**2)


def _doubt_in_size(moments: Moments, matrix: Floats) -> Floats:
    """Per column, the relative variance of its whole block: P alone says nothing of how large Q's is."""
    count = matrix.shape[1] // 2
    overlap = (matrix.T @ np.linalg.solve(moments.noise, matrix)) * moments.uu
    information = overlap.reshape(2, count, 2, count).sum(axis=(1, 3))
    return np.repeat(np.diag(np.linalg.inv(information + np.eye(2))), count)


def _prior(likeness: Floats, p_per_q: float, own_share: float, means: Floats) -> tuple[Floats, Floats]:
    """Every voltage keeps some freedom of its own, or a mode once missed could never come back."""
    own = np.diag(likeness)
    rows = (likeness + own_share * np.diag(own + own.mean()) / 2) / own.mean()
    cross = _P_Q_CORRELATION * p_per_q
    return rows, np.kron([[p_per_q**2, cross], [cross, 1]], means @ rows @ means.T)


def unconstrained(moments: Moments, size: float | None = None) -> Estimate:
    """What the data say with no physics at all, which shows a reversed sign for what it is.

    `size` is about how large an entry can be, if that is known.
    """
    voltages, inputs = moments.vu.shape
    return _posterior(moments, np.eye(voltages), np.eye(inputs), size and (_VAGUE * size) ** 2)


def _posterior(moments: Moments, rows: Floats, columns: Floats, scale: float | None = None) -> Estimate:
    """For H drawn with covariance scale · rows ⊗ columns, by default at the likeliest scale.

    In bases that whiten the noise and the prior together, every coefficient is a problem of its own.
    """
    noise_root = np.linalg.cholesky(moments.noise)
    whiten = np.linalg.inv(noise_root)
    spread, left = np.linalg.eigh(whiten @ rows @ whiten.T)
    column_root = np.linalg.cholesky(columns)
    movement, right = np.linalg.eigh(column_root.T @ moments.uu @ column_root)
    spread = np.maximum(spread, 0)
    moved = movement > 1e-12 * max(movement[-1], 0)
    movement = np.where(moved, movement, 0)
    to_rows, to_columns = noise_root @ left, column_root @ right
    seen = left.T @ whiten @ moments.vu @ to_columns * moved
    information = np.outer(spread, movement)
    scale = scale or _likeliest_scale(information[:, moved], seen[:, moved] ** 2 / movement[moved])
    variance = scale * spread[:, None] / (1 + scale * information)
    return Estimate(to_rows @ (variance * seen) @ to_columns.T, to_rows**2 @ variance @ to_columns.T**2)


def _likeliest_scale(information: Floats, squares: Floats) -> float:
    """Each of `squares` is the square of a normal variable of variance 1 + scale · information."""
    if not information.size:
        return 1.0
    scales = np.logspace(-1, 13, 57) / information.max()
    costs = [np.sum(np.log1p(s * information) + squares / (1 + s * information)) for s in scales]
    return float(scales[np.argmin(costs)])


def _likeness(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return root


def _symmetric(found: Estimate) -> Estimate:
    """Pools H[i, j] with H[j, i], as far as their differences are no more than noise."""
    matrix, variance = found.matrix.copy(), found.variance.copy()
    count = matrix.shape[1] // 2
    for start in (0, count):
        block, doubt = matrix[:count, start : start + count], variance[:count, start : start + count]
        gap, gap_doubt = block.T - block, doubt + doubt.T
        size = (block**2 + block.T**2) / 2 + gap_doubt
        lopsided = max(float(np.mean((gap**2 - gap_doubt) / size)), 0.02**2)
        share = doubt / (gap_doubt + lopsided * size)
        np.fill_diagonal(share, 0)
        block += share * gap
        # Pooled entries were already drawn together by the prior, so they are not independent.
        doubt -= share * np.maximum(doubt - doubt.T, 0)
    return Estimate(matrix, variance)


def _not_negative(found: Estimate) -> Estimate:
    """No voltage falls with an injection, or moves more than the injector's own, unless the data insist."""
    error = 3 * np.sqrt(found.variance)
    matrix = np.where(found.matrix > -error, np.maximum(found.matrix, 0), found.matrix)
    columns = np.arange(matrix.shape[1])
    own = columns % (len(columns) // 2), columns
    matrix[own] = np.minimum(matrix.max(axis=0), matrix[own] + error[own] / 3)
    return Estimate(matrix, found.variance)
