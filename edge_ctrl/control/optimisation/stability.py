"""The gains that the controller would use for a fleet, and how far its delayed loop is from ringing.

The analysis is linear, with no actuator at a bound. It leaves out the learning and the slowing down that
happen in service, and takes the inverters' response as half dead time and half first-order lag.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.model import KW_PER_MW, Model, initial_model
from edge_ctrl.control.optimisation.gains import Gains, choose_gains, correction, lag_s
from edge_ctrl.control.optimisation.regularisation import band_regularizer, reference_regularizer
from edge_ctrl.tables.sensitivity import Sensitivity

_Complexes = NDArray[np.complex128]


class Stability(NamedTuple):
    gain_margin: float
    """How many times the loop's gain may grow before it rings. Zero if the model points the wrong way."""

    @property
    def is_stable(self) -> bool:
        return self.gain_margin > 1

    @property
    def points_wrong_way(self) -> bool:
        """No gain is small enough; it takes a better model or a larger regulariser."""
        return self.gain_margin == 0


def typical_gains(control: ControlConfig, sensitivity: Sensitivity, fleet: Fleet) -> Gains:
    """The regulariser of an uncertainty radius moves in service. These gains have a typical value of it."""
    actuators, sensitivity = Actuators(fleet), sensitivity.of_voltages()
    gains = choose_gains(control, _model(control, sensitivity), actuators)
    u = -tuning.TYPICAL_USE_SHARE * actuators.rating / KW_PER_MW
    if control.objective == "reference":
        errors_pu = np.full(len(sensitivity.matrix), tuning.TYPICAL_ERROR_PU)
        regularizer = reference_regularizer(gains, actuators, u, errors_pu)
    else:
        # The most sensitive voltage binds, and its best actuator is just worth a curtailed MW.
        row = np.maximum(sensitivity.matrix[sensitivity.matrix.sum(axis=1).argmax()], 0.0)
        multiplier = np.array([1 / (row.max() or math.inf)])
        regularizer = band_regularizer(gains, actuators, u, multiplier, multiplier * row)
    return gains._replace(regularizer=regularizer)


def stability(
    control: ControlConfig, sensitivity: Sensitivity, fleet: Fleet, actual: Floats | None = None
) -> Stability:
    """For a controller that is given `sensitivity`, on a feeder whose own is `actual`, if it differs."""
    sensitivity = sensitivity.of_voltages()
    actual = sensitivity.matrix if actual is None else actual
    gains, actuators = typical_gains(control, sensitivity, fleet), Actuators(fleet)
    if not (in_use := actuators.controllable).any():
        return Stability(math.inf)
    if control.objective == "band":
        model = _model(control, sensitivity).matrix
        return Stability(_band_margin(control, gains, actuators, model, actual / KW_PER_MW))
    curvature = gains.input_cost + gains.regularizer * gains.is_ridge
    leak, row_gain = 2 * gains.step_size * curvature, 2 * gains.step_size * gains.voltage_weight
    coupling = sensitivity.matrix[:, in_use].T @ actual[:, in_use]
    return Stability(_reference_margin(control, leak[in_use], row_gain[in_use], coupling))


def worst_stability(control: ControlConfig, given: Sensitivity, fleet: Fleet, radii: Floats) -> Stability:
    """The worst of a few feeders whose columns lie `radii` from the model's. It is a sample, not a proof."""
    random, matrix, margins = np.random.default_rng(0), given.of_voltages().matrix, []
    # The feeder is stronger than the model, then weaker, and then wrong in random directions.
    for index in range(2 + tuning.RANDOM_MODELS):
        direction = (matrix, -matrix)[index] if index < 2 else random.normal(size=matrix.shape)
        error = direction * (radii / np.maximum(np.linalg.norm(direction, axis=0), 1e-30))
        margins.append(stability(control, given, fleet, matrix + error).gain_margin)
    return Stability(min(margins))


def _model(control: ControlConfig, sensitivity: Sensitivity) -> Model:
    return initial_model(control, Measurements(sensitivity.rows), sensitivity.inverter_names, sensitivity)


def _band_margin(
    control: ControlConfig, gains: Gains, actuators: Actuators, model: Floats, actual: Floats
) -> float:
    """One voltage binds. Only the model's error is fed back, through the filter and the response."""
    moves = model * gains.step_size * actuators.controllable
    by_kind = np.column_stack((actuators.is_p, ~actuators.is_p))
    expected, achieved = (moves * model) @ by_kind, (moves * actual) @ by_kind
    # Q acts first, and P when Q is spent. Where P does next to nothing, its sign says nothing either.
    counts = expected > 0
    if not counts.any():
        return math.inf
    if (achieved.sum(axis=1)[counts.any(axis=1)] <= 0).any():
        return 0.0
    z, response = _frequency_response(control)
    largest_ratio = 1 + _crossing(correction(control) * response[None, :] / (z - 1 + correction(control)))
    return largest_ratio / float((achieved[counts] / expected[counts]).max())


def _reference_margin(control: ControlConfig, leak: Floats, row_gain: Floats, coupling: Floats) -> float:
    """Each mode obeys z - 1 + leak + gain response(z) = 0: exact for equal leaks or no delay."""
    root = np.sqrt(row_gain)
    rates, shapes = np.linalg.eig(root[:, None] * coupling * root + np.diag(leak))
    if (rates.real < -1e-9 * np.abs(rates).max()).any():
        return 0.0
    matters = np.abs(rates) > 1e-9 * np.abs(rates).max()
    leaks = (leak @ np.abs(shapes) ** 2)[matters, None]
    z, response = _frequency_response(control)
    return _crossing((leaks + (rates[matters, None] - leaks) * response) / (z - 1))


def _frequency_response(control: ControlConfig) -> tuple[_Complexes, _Complexes]:
    """Points z on the upper unit circle, and there the response from a setpoint to the next reading."""
    period_s, dead_s = control.period_s, control.response_time_s / 2
    time_constant_s = max((control.response_time_s - dead_s) / math.log(10), 1e-9)
    late_steps = math.floor(dead_s / period_s)
    first = 1 - math.exp(-((late_steps + 1) * period_s - dead_s) / time_constant_s)
    left = math.exp(-period_s / time_constant_s)
    # The grid passes π, so that a crossing exactly there is found like any other.
    z = np.exp(1j * np.geomspace(1e-4 * period_s / lag_s(control), 1.01 * math.pi, 1500))
    return z, z**-late_steps * (first + (1 - first) * (1 - left) / (z - left))


def _crossing(loops: _Complexes) -> float:
    """The least factor that takes any row's curve through -1."""
    before, after = loops[:, :-1], loops[:, 1:]
    crosses = before.imag * after.imag < 0
    before, after = before[crosses], after[crosses]
    real = before.real + (after.real - before.real) * before.imag / (before.imag - after.imag)
    reach = float(-real.min(initial=0.0))
    return 1 / reach if reach > 0 else math.inf
