"""The rows of a meter's P and Q, from recorded movements.

Switching loads hide an inverter's moves far better in a flow than in a voltage. But there is less to find:
apart from losses, an inverter is either not behind a meter, or is spread evenly over some of its phases.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from edge_ctrl.commission.estimate import Estimate
from edge_ctrl.control.arrays import Floats
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity

# Losses move an entry about this far from what the wiring alone gives.
_LOSS_SHARE = 0.1
# Most inverters are behind the meter, on one phase or on all.
_ODDS_OF_RARE_WIRING = 0.05
_SURE_STANDARD_ERRORS = 3.0


def reversed_rows(rows: Sequence[Measurement], free: Estimate) -> set[Quantity]:
    """Those of one meter's quantities that surely fell when the inverters gave more."""
    count, found = free.matrix.shape[1] // 2, set()
    for quantity, columns in _own_columns(count).items():
        at = [index for index, row in enumerate(rows) if row.quantity is quantity]
        weights = 1 / free.variance[at, columns]
        if np.sum(weights * free.matrix[at, columns]) < -_SURE_STANDARD_ERRORS * np.sqrt(weights.sum()):
            found.add(quantity)
    return found


def flow_rows(rows: Sequence[Measurement], free: Estimate) -> Floats:
    """One meter's rows, from what the data alone say of them."""
    count = free.matrix.shape[1] // 2
    wirings, odds = _wirings(rows)
    variance = free.variance + _LOSS_SHARE**2
    log_odds = np.log(odds)[:, None] + np.zeros(count)
    for index, row in enumerate(rows):
        # The sum of the phases would count their evidence twice.
        if row.phase is not Phase.ALL or len(rows) == 1:
            own = index, _own_columns(count)[row.quantity]
            log_odds -= (free.matrix[own] - wirings[:, index, None]) ** 2 / variance[own] / 2
    chances = np.exp(log_odds - log_odds.max(axis=0))
    shares = wirings.T @ (chances / chances.sum(axis=0))
    expected = np.zeros(free.matrix.shape)
    for index, row in enumerate(rows):
        expected[index, _own_columns(count)[row.quantity]] = shares[index]
    matrix: Floats = expected + (free.matrix - expected) * _LOSS_SHARE**2 / variance
    return matrix


def _own_columns(count: int) -> dict[Quantity, slice]:
    return {Quantity.POWER_KW: slice(count), Quantity.REACTIVE_POWER_KVAR: slice(count, None)}


def _wirings(rows: Sequence[Measurement]) -> tuple[Floats, Floats]:
    """For each way to connect an inverter: the share of its power in each row, and the odds of that way."""
    phases: list[Phase] = list(dict.fromkeys(row.phase for row in rows if row.phase is not Phase.ALL))
    phases = phases or [Phase.ALL]
    wirings, odds = [], []
    for is_on in product((False, True), repeat=len(phases)):
        used = [phase for phase, on in zip(phases, is_on, strict=True) if on]
        shares = {Phase.ALL: float(bool(used))} | {phase: 1 / len(used) for phase in used}
        wirings.append([shares.get(row.phase, 0.0) for row in rows])
        odds.append(1.0 if len(used) in (1, len(phases)) else _ODDS_OF_RARE_WIRING)
    return np.array(wirings), np.array(odds)
