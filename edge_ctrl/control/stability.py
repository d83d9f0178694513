"""The gains that the controller would use for a fleet, and how far its delayed loop is from ringing.

The analysis is linear, with no input at a bound, and leaves out the guard, which rescales the model
and slows the loop in service. The inverters' response is taken as half dead time and half lag.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import KW_PER_MW, Gains, choose_gains, correction, lag_s, trusted_model
from edge_ctrl.control.limits import Limits, limits_of
from edge_ctrl.control.robust import band_regularizer, reference_regularizer
from edge_ctrl.control.signals import Fleet, Floats
from edge_ctrl.tables.sensitivity import Sensitivity

_Complexes = NDArray[np.complex128]
_DEAD_TIME_SHARE = 0.5
_TYPICAL_USE_SHARE = 0.1
_TYPICAL_ERROR_PU = 0.02
_RANDOM_MODELS = 6


@dataclass(frozen=True, slots=True, eq=False)
class Settings:
    gains: Gains
    """Per input, for MW, Mvar and p.u."""
    regularizer: Floats
    """Per input. That of an uncertainty radius moves in service; this is its value at a tenth of full use."""
    correction_per_step: float
    """The share of a voltage error that one step acts on, unless the step size is given."""


@dataclass(frozen=True, slots=True)
class Stability:
    gain_margin: float
    """How many times the loop's gain may grow before it rings. Zero if the model points the wrong way."""

    @property
    def is_stable(self) -> bool:
        return self.gain_margin > 1

    @property
    def points_wrong_way(self) -> bool:
        """No gain is small enough; it takes a better model or a larger regulariser."""
        return self.gain_margin == 0


def settings(control: ControlConfig, sensitivity: Sensitivity, fleet: Fleet) -> Settings:
    limits = limits_of(fleet)
    gains = choose_gains(control, sensitivity, limits)
    regularizer = gains.regularizer
    if gains.radii is not None:
        regularizer = regularizer + _typical_regularizer(control, sensitivity, limits, gains, gains.radii)
    return Settings(gains, regularizer, correction(control))


def stability(
    control: ControlConfig, sensitivity: Sensitivity, fleet: Fleet, actual: Floats | None = None
) -> Stability:
    """For a controller that is given `sensitivity`, on a feeder whose own is `actual`, if it differs."""
    actual = sensitivity.matrix if actual is None else actual
    chosen, in_use = settings(control, sensitivity, fleet), limits_of(fleet).controllable
    if not in_use.any():
        return Stability(math.inf)
    if control.objective == "band":
        return Stability(_band_margin(control, chosen.gains.step_size * in_use, sensitivity.matrix, actual))
    ridge = chosen.regularizer * (control.method == "ridge")
    step_size = chosen.gains.step_size[in_use]
    leak = 2 * step_size * (chosen.gains.input_cost + ridge)[in_use]
    coupling = sensitivity.matrix[:, in_use].T @ actual[:, in_use]
    return Stability(_reference_margin(control, leak, 2 * chosen.gains.voltage_weight * step_size, coupling))


def worst_stability(
    control: ControlConfig, sensitivity: Sensitivity, fleet: Fleet, radii: Floats
) -> Stability:
    """The least of a few feeders whose columns lie `radii` from the model's. A sample, not a proof."""
    feeders = _perturbed(sensitivity.matrix, radii)
    return Stability(min(stability(control, sensitivity, fleet, actual).gain_margin for actual in feeders))


def _perturbed(matrix: Floats, radii: Floats) -> Iterator[Floats]:
    """Stronger and weaker along the model, and then in seeded random directions."""
    random = np.random.default_rng(0)
    for index in range(2 + _RANDOM_MODELS):
        direction = (matrix, -matrix)[index] if index < 2 else random.normal(size=matrix.shape)
        yield matrix + direction * (radii / np.maximum(np.linalg.norm(direction, axis=0), 1e-30))


def _typical_regularizer(
    control: ControlConfig, sensitivity: Sensitivity, limits: Limits, gains: Gains, radii: Floats
) -> Floats:
    u = -_TYPICAL_USE_SHARE * limits.span / KW_PER_MW
    if control.objective == "reference":
        error_pu = np.full(len(sensitivity.matrix), _TYPICAL_ERROR_PU)
        return reference_regularizer(control.method, gains, radii, limits, u, error_pu)
    # The most sensitive voltage binds, and its best input is just worth a curtailed MW.
    row = np.maximum(sensitivity.matrix[sensitivity.matrix.sum(axis=1).argmax()], 0.0)
    price = np.array([1 / (row.max() or math.inf)])
    return band_regularizer(control.method, gains, radii, limits, u, price, price * row)


def _band_margin(control: ControlConfig, mobility: Floats, matrix: Floats, actual: Floats) -> float:
    """One voltage binds. Only the model's error is fed back, through the filter and the response."""
    model = trusted_model(matrix)
    moves = (model * mobility).reshape(len(model), 2, -1)
    expected = (moves * model.reshape(moves.shape)).sum(axis=2)
    achieved = (moves * actual.reshape(moves.shape)).sum(axis=2) / KW_PER_MW
    # Q acts first, and P when Q is spent. Where P does next to nothing, its sign says nothing either.
    counts = expected > 0
    if not counts.any():
        return math.inf
    if (achieved.sum(axis=1)[counts.any(axis=1)] <= 0).any():
        return 0.0
    z, response = _frequency_response(control)
    share = correction(control)
    largest_ratio = 1 + _crossing(share * response[None, :] / (z - 1 + share))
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
    period_s, dead_s = control.period_s, _DEAD_TIME_SHARE * control.response_time_s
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
