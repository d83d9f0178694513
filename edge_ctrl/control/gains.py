"""The update's step sizes and costs: those given, and the rest by one rule for every feeder.

Everything here is per input, in the paper's units of MW, Mvar and p.u.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.limits import Limits
from edge_ctrl.control.signals import Floats
from edge_ctrl.tables.sensitivity import Sensitivity

KW_PER_MW = 1e3

# The share of a voltage error that is acted on within one lag.
_CORRECTION_PER_LAG = 1.25
_LARGEST_CORRECTION = 0.7


class _Prices(NamedTuple):
    """What the last MW or Mvar costs at the full rating, where a curtailed MW costs 1."""

    linear: float
    quadratic: float
    regularizer: float
    return_per_lag: float
    """The share of the rating that these costs give back in one lag, when the band allows."""


_BAND_P = _Prices(linear=1.0, quadratic=0.0, regularizer=0.2, return_per_lag=0.15)
_BAND_Q = _Prices(linear=0.001, quadratic=0.002, regularizer=0.02, return_per_lag=0.3)

_REFERENCE_VOLTAGE_WEIGHT = 100.0
# Using the whole fleet's P, or its Q, costs as much as this error at every voltage.
_REFERENCE_P_PU, _REFERENCE_Q_PU = 0.1, 0.01
_REFERENCE_RIDGE, _REFERENCE_LASSO = 0.5, 0.2


class Gains(NamedTuple):
    """The cost is `linear_cost |u| + input_cost u² + voltage_weight ‖v - v_ref‖²`, plus the regulariser."""

    step_size: Floats
    input_cost: Floats
    linear_cost: Floats
    voltage_weight: float
    regularizer: Floats
    """Zero for the standard method. With `radii`, what applies beside the share that Theorem 1 adds."""
    radii: Floats | None
    """Bounds on the sensitivity's error, whose 2-norm bounds the whole."""


def lag_s(control: ControlConfig) -> float:
    """From a decision until the first one that has seen its effect. Every time of the law scales with it."""
    return control.response_time_s + control.period_s


def correction(control: ControlConfig) -> float:
    """The automatic loop gain: the share of a voltage error that one step acts on."""
    usual = min(_CORRECTION_PER_LAG * control.period_s / lag_s(control), _LARGEST_CORRECTION)
    return min(control.gain * usual, 1.0)


def trusted_model(matrix: Floats) -> Floats:
    """In p.u. per kW. Power raises voltages: a negative entry is a learning error, or too small to use."""
    model = np.maximum(matrix, 0.0)
    model /= KW_PER_MW
    return model


def choose_gains(control: ControlConfig, sensitivity: Sensitivity, limits: Limits) -> Gains:
    # An input without a rating never moves, so any size will do for it.
    span_mw = np.where(limits.span > 0, limits.span / KW_PER_MW, 1.0)
    radii = _radii(control, sensitivity)
    if control.objective == "band":
        return _band_gains(control, limits, span_mw, radii)
    return _reference_gains(control, sensitivity.matrix, limits, span_mw, radii)


def _band_gains(control: ControlConfig, limits: Limits, span_mw: Floats, radii: Floats | None) -> Gains:
    linear, quadratic, usual, return_per_lag = (
        np.where(limits.is_p, for_p, for_q) for for_p, for_q in zip(_BAND_P, _BAND_Q, strict=True)
    )
    weight = limits.weight / np.median(limits.weight)
    input_cost = weight * _given_costs(control, limits, quadratic / (2 * span_mw))
    ridge, lasso = weight * usual / (2 * span_mw), weight * usual
    regularizer = _regularizer(control, ridge, lasso)
    if control.step_size is None:
        bend = 2 * span_mw * (input_cost + regularizer * (control.method == "ridge"))
        dearest = weight * linear + bend + regularizer * (control.method == "lasso")
        step_size = return_per_lag * control.period_s / lag_s(control) * span_mw / dearest
    else:
        step_size = np.full(len(span_mw), control.step_size)
    return Gains(step_size, input_cost, weight * linear, control.voltage_weight or 0.0, regularizer, radii)


def _reference_gains(
    control: ControlConfig, matrix: Floats, limits: Limits, span_mw: Floats, radii: Floats | None
) -> Gains:
    voltage_weight = _REFERENCE_VOLTAGE_WEIGHT if control.voltage_weight is None else control.voltage_weight
    in_use_mw = (span_mw * limits.controllable).reshape(2, -1).sum(axis=1).repeat(limits.inverters)
    worth_pu = np.where(limits.is_p, _REFERENCE_P_PU, _REFERENCE_Q_PU)
    usual = (voltage_weight or 1.0) * len(matrix) * worth_pu**2 / (span_mw * np.maximum(in_use_mw, span_mw))
    input_cost = limits.weight * _given_costs(control, limits, usual)
    regularizer = _regularizer(control, _REFERENCE_RIDGE * usual, _REFERENCE_LASSO * usual * span_mw)
    if radii is not None:
        regularizer = np.zeros_like(regularizer)
    if control.step_size is None:
        # Each input's step shrinks with its own cost, and all share what the voltages can bear.
        bend = input_cost + regularizer * (control.method == "ridge")
        coupling = voltage_weight * _squared_norm(matrix, np.sqrt(span_mw) * limits.controllable)
        step_size = correction(control) / (2 * np.maximum(bend + coupling / span_mw, 1e-9 * usual))
    else:
        step_size = np.full(len(span_mw), control.step_size)
    return Gains(step_size, input_cost, np.zeros_like(usual), voltage_weight, regularizer, radii)


def _given_costs(control: ControlConfig, limits: Limits, usual: Floats) -> Floats:
    p_cost = usual if control.p_cost is None else control.p_cost
    return np.where(limits.is_p, p_cost, usual if control.q_cost is None else control.q_cost)


def _regularizer(control: ControlConfig, ridge: Floats, lasso: Floats) -> Floats:
    if control.method == "standard":
        return np.zeros_like(ridge)
    if control.regularizer is not None:
        return np.full(len(ridge), control.regularizer)
    return ridge if control.method == "ridge" else lasso


def _radii(control: ControlConfig, sensitivity: Sensitivity) -> Floats | None:
    if control.method == "standard":
        return None
    if control.uncertainty_radius is None:
        return sensitivity.uncertainty if control.uncertainty_from_sensitivity else None
    inputs = sensitivity.matrix.shape[1]
    return np.full(inputs, control.uncertainty_radius / (inputs**0.5 if control.method == "ridge" else 1))


def _squared_norm(matrix: Floats, column_scale: Floats) -> float:
    """‖matrix diag(column_scale)‖₂², by power iteration: an SVD would take seconds on a large site."""
    direction = np.cos(np.arange(len(matrix))) + 2.0
    size = 0.0
    for _ in range(25):
        direction = matrix.dot(column_scale**2 * (direction / np.linalg.norm(direction)).dot(matrix))
        size = float(np.linalg.norm(direction))
        if not size:
            break
    return size
