"""Fills in what no sensitivity gives, from the ratings alone.

The guess errs towards a feeder that answers strongly, since the first corrections then fall short and do
not overshoot.
"""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.arrays import Floats, Mask, blocks, by_blocks, places
from edge_ctrl.control.model import Model
from edge_ctrl.tables.measurement import Phase, Quantity


def with_guesses(model: Model, actuators: Actuators) -> Model:
    """The model with nothing blank, as soon as some inverter's rating is known."""
    if model.is_blank is None or not actuators.fleet_kw:
        return model
    matrix = _guess(model, actuators, model.is_blank)
    np.copyto(matrix, model.matrix, where=~model.is_blank)
    return model._replace(matrix=matrix, is_blank=None)


def partly_forgotten(model: Model, actuators: Actuators) -> Model:
    """After a switch, near and far may have changed places, so the old model can be worse than none."""
    matrix = _guess(model, actuators, np.broadcast_to(False, model.matrix.shape))
    for rows in blocks(*matrix.shape):
        matrix[rows] += tuning.KEPT_AFTER_A_CHANGE * (model.matrix[rows] - matrix[rows])
    return model._replace(matrix=matrix)


def _guess(model: Model, actuators: Actuators, is_blank: Mask) -> Floats:
    guess = _voltage_guess(model, actuators, is_blank)
    _add_flows(guess, model, actuators)
    return guess


def _voltage_guess(model: Model, actuators: Actuators, is_blank: Mask) -> Floats:
    """Every inverter moves every voltage alike, and its own by more. Given entries set the size, if any."""
    is_voltage = np.array([label.is_voltage for label in model.labels])
    usual = tuning.FLEET_RISE_PU / actuators.fleet_kw
    if given := np.count_nonzero(~is_blank[is_voltage]):
        sizes = by_blocks(lambda rows: np.abs(rows).sum(axis=1), model.matrix)
        usual = float(sizes[is_voltage].sum()) / given or usual
    owner = places([label.device for label in model.labels], model.inverter_names)
    spans = model.measurements.spans_all_phases[actuators.inverter]
    own = usual * np.where(spans, tuning.OWN_RISE_RATIO, tuning.ONE_PHASE_OWN_RISE_RATIO)
    guess = np.where(owner[:, None] == actuators.inverter, own, usual)
    guess[~is_voltage] = 0.0
    return guess


def _add_flows(guess: Floats, model: Model, actuators: Actuators) -> None:
    """Every inverter is behind every meter, and its power spreads evenly over the meter's phases."""
    kinds = {Quantity.POWER_KW: actuators.p, Quantity.REACTIVE_POWER_KVAR: actuators.q}
    flows = [(at, label) for at, label in enumerate(model.labels) if label.quantity in kinds]
    for at, label in flows:
        phases = sum(each[:2] == label[:2] and each.phase is not Phase.ALL for _, each in flows)
        guess[at, kinds[label.quantity]] = 1.0 if label.phase is Phase.ALL else 1 / phases
