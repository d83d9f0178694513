"""Fills in what no sensitivity gives, from the ratings alone.

The guess errs towards a feeder that answers strongly, since the first corrections then fall short and do
not overshoot.
"""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.arrays import Floats, places
from edge_ctrl.control.model import Model
from edge_ctrl.tables.measurement import Phase, Quantity


def with_guesses(model: Model, actuators: Actuators) -> Model:
    """The model with nothing blank, as soon as some inverter's rating is known."""
    if model.is_blank is None or not actuators.fleet_kw:
        return model
    guess = _flow_guess(model, actuators) + _voltage_guess(model, actuators)
    return model._replace(matrix=np.where(model.is_blank, guess, model.matrix), is_blank=None)


def partly_forgotten(model: Model, actuators: Actuators) -> Model:
    """After a switch, near and far may have changed places, so the old model can be worse than none."""
    whole = model._replace(is_blank=np.zeros(model.matrix.shape, dtype=bool))
    guess = _flow_guess(model, actuators) + _voltage_guess(whole, actuators)
    return model._replace(matrix=guess + tuning.KEPT_AFTER_A_CHANGE * (model.matrix - guess))


def _voltage_guess(model: Model, actuators: Actuators) -> Floats:
    """Every inverter moves every voltage alike, and its own by more. Given entries set the size, if any."""
    is_voltage = np.array([label.is_voltage for label in model.labels])
    usual = tuning.FLEET_RISE_PU / actuators.fleet_kw
    if model.is_blank is not None and (given := np.count_nonzero(~model.is_blank[is_voltage])):
        usual = float(np.abs(model.matrix[is_voltage]).sum()) / given or usual
    owner = places([label.device for label in model.labels], model.inverter_names)
    is_own = owner[:, None] == actuators.inverter
    return np.where(is_voltage[:, None], np.where(is_own, tuning.OWN_RISE_RATIO * usual, usual), 0.0)


def _flow_guess(model: Model, actuators: Actuators) -> Floats:
    """Every inverter is behind every meter, and its power spreads evenly over the meter's phases."""
    guess = np.zeros(model.matrix.shape)
    kinds = {Quantity.POWER_KW: actuators.p, Quantity.REACTIVE_POWER_KVAR: actuators.q}
    flows = [(at, label) for at, label in enumerate(model.labels) if label.quantity in kinds]
    for at, label in flows:
        phases = sum(each[:2] == label[:2] and each.phase is not Phase.ALL for _, each in flows)
        guess[at, kinds[label.quantity]] = 1.0 if label.phase is Phase.ALL else 1 / phases
    return guess
