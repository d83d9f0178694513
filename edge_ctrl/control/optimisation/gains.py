"""The update's step sizes and costs: those in the site file, and the rest by one rule for all feeders.

Arrays are per actuator, in the paper's units of MW, Mvar and p.u.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.arrays import Floats, median
from edge_ctrl.control.model import KW_PER_MW, Model


class Gains(NamedTuple):
    """The cost is `linear_cost |u| + input_cost u² + voltage_weight ‖v - v_ref‖²`, plus the regulariser."""

    step_size: Floats
    input_cost: Floats
    linear_cost: Floats
    voltage_weight: float
    regularizer: Floats
    """Zero for the standard method. With `radii`, Theorem 1 adds to it in each step."""
    is_ridge: bool
    radii: Floats | None
    """Bounds on the error of the model's columns. Their 2-norm bounds the error of the whole."""


def correction(control: ControlConfig) -> float:
    """The automatic loop gain: the share of a voltage error that one step acts on."""
    usual = min(tuning.CORRECTION_PER_LAG * control.period_s / lag_s(control), tuning.LARGEST_CORRECTION)
    return min(control.gain * usual, 1.0)


def lag_s(control: ControlConfig) -> float:
    """The time from a decision until the first one that has seen its effect."""
    return control.response_time_s + control.period_s


def choose_gains(control: ControlConfig, model: Model, actuators: Actuators) -> Gains:
    # An actuator without a rating never moves, so any size will do for it.
    rating_mw = np.where(actuators.rating > 0, actuators.rating / KW_PER_MW, 1.0)
    choose = _band_gains if control.objective == "band" else _reference_gains
    gains = choose(control, model, actuators, rating_mw)
    if control.step_size is None:
        return gains
    return gains._replace(step_size=np.full(len(rating_mw), control.step_size))


def _band_gains(control: ControlConfig, model: Model, actuators: Actuators, rating_mw: Floats) -> Gains:
    """The step size is such that an actuator at its full rating returns at the intended pace."""
    costs = tuning.LINEAR_COST, tuning.REGULARIZER_COST, tuning.RETURN_PER_LAG
    linear, usual, return_per_lag = (np.where(actuators.is_p, for_p, for_q) for for_p, for_q in costs)
    weight, is_ridge = actuators.weight / median(actuators.weight), control.method == "ridge"
    input_cost = weight * _given_costs(control, actuators, 0.0)
    regularizer = _regularizer(control, weight * usual / (2 * rating_mw), weight * usual)
    dearest = weight * linear + 2 * rating_mw * input_cost + regularizer * (2 * rating_mw if is_ridge else 1)
    step_size = return_per_lag * control.period_s / lag_s(control) * rating_mw / dearest
    voltage_weight, radii = control.voltage_weight or 0.0, radii_of(control, model)
    return Gains(step_size, input_cost, weight * linear, voltage_weight, regularizer, is_ridge, radii)


def _reference_gains(control: ControlConfig, model: Model, actuators: Actuators, rating_mw: Floats) -> Gains:
    """Each actuator's step shrinks with its own cost, and all of them share what the voltages can bear."""
    matrix = KW_PER_MW * model.matrix[np.unique(model.row[model.measurements.is_voltage])]
    weight = tuning.REFERENCE_VOLTAGE_WEIGHT if control.voltage_weight is None else control.voltage_weight
    in_use_mw, is_ridge = rating_mw * actuators.controllable, control.method == "ridge"
    fleet_mw = np.where(actuators.is_p, in_use_mw[actuators.p].sum(), in_use_mw[actuators.q].sum())
    worth_pu = np.where(actuators.is_p, *tuning.REFERENCE_WORTH_PU)
    usual = (weight or 1.0) * len(matrix) * worth_pu**2 / (rating_mw * np.maximum(fleet_mw, rating_mw))
    input_cost, radii = actuators.weight * _given_costs(control, actuators, usual), radii_of(control, model)
    ridge, lasso = tuning.REFERENCE_RIDGE * usual, tuning.REFERENCE_LASSO * usual * rating_mw
    regularizer = _regularizer(control, ridge, lasso) if radii is None else np.zeros_like(usual)
    coupling = weight * _squared_norm(matrix * np.sqrt(in_use_mw)) / rating_mw
    curvature = np.maximum(input_cost + regularizer * is_ridge + coupling, 1e-9 * usual)
    step_size = correction(control) / (2 * curvature)
    return Gains(step_size, input_cost, np.zeros_like(usual), weight, regularizer, is_ridge, radii)


def _given_costs(control: ControlConfig, actuators: Actuators, usual: Floats | float) -> Floats:
    p_cost = usual if control.p_cost is None else control.p_cost
    return np.where(actuators.is_p, p_cost, usual if control.q_cost is None else control.q_cost)


def _regularizer(control: ControlConfig, ridge: Floats, lasso: Floats) -> Floats:
    if control.method == "standard":
        return np.zeros_like(ridge)
    if control.regularizer is not None:
        return np.full(len(ridge), control.regularizer)
    return ridge if control.method == "ridge" else lasso


def learned_radii(control: ControlConfig, model: Model) -> Floats | None:
    """The inputs point in one direction, so ridge needs the columns' typical error, and not their sum."""
    if model.uncertainty is None or not tuning.RADIUS_IN_DEVIATIONS:
        return None
    return (
        tuning.RADIUS_IN_DEVIATIONS
        * model.uncertainty
        / (len(model.uncertainty) ** 0.5 if control.method == "ridge" else 1)
    )


def radii_of(control: ControlConfig, model: Model) -> Floats | None:
    if control.method == "standard":
        return None
    if control.learn and control.regularizer is None and control.uncertainty_radius is None:
        return learned_radii(control, model)
    if control.uncertainty_radius is None:
        return model.uncertainty if control.uncertainty_from_sensitivity else None
    columns = model.matrix.shape[1]
    return np.full(columns, control.uncertainty_radius / (columns**0.5 if control.method == "ridge" else 1))


def _squared_norm(matrix: Floats) -> float:
    """‖matrix‖₂², by power iteration, because an SVD would take seconds on a large site."""
    direction = np.cos(np.arange(len(matrix))) + 2.0
    for _ in range(25):
        direction = matrix.dot((direction / (np.linalg.norm(direction) or 1.0)).dot(matrix))
    return float(np.linalg.norm(direction))
