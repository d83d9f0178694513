"""Predicts how far each voltage will be beyond its aim once the commands in flight have landed.

Measured changes of P and Q reach the estimate at once, through the model. Everything else, such as load
and noise, reaches it through a filter, whose speed is the loop's gain.
"""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import correction, lag_s
from edge_ctrl.control.law import Situation
from edge_ctrl.control.margin import Effort, Margin, MarginLearner
from edge_ctrl.control.signals import Floats

UNSEEN_PU = -1e3
"""The excess of a voltage that has no estimate."""
_COASTING_LAGS = 2.0
_NOISE_IN_MARGINS = 4.0
_MOST_BEYOND_READING_PU = 0.01


class ObserverState(NamedTuple):
    excess_pu: Floats
    """How far each highest phase is above the band, and then each lowest below it. NaN is unknown."""
    smoothed_pu: Floats
    """The same from the readings alone."""
    seen_at_s: Floats | float
    margin: Margin


class Observer:
    def __init__(self, control: ControlConfig, model: Floats) -> None:
        self._model = model
        self._learner = MarginLearner(control, model)
        self._correction = correction(control)
        self._coasting_s = _COASTING_LAGS * lag_s(control)
        self._zeros = np.zeros(len(model))
        self._signs = np.repeat([1.0, -1.0], len(model))
        self._band_pu = np.repeat([control.v_max_pu, control.v_min_pu], len(model))

    def initial_state(self) -> ObserverState:
        unknown = np.full(2 * len(self._model), np.nan)
        return ObserverState(unknown, unknown, 0.0, self._learner.initial_state())

    def step(self, state: ObserverState, now: Situation, effort: Effort) -> tuple[ObserverState, Floats]:
        tracking, scale = now.tracking, now.guard.scale
        moved_pu = scale * self._model.dot(tracking.change)
        measured = self._signs * (now.readings.v_pu.ravel() - self._band_pu)
        predicted = state.excess_pu + np.concatenate((moved_pu, -moved_pu))
        excess = predicted + self._correction / now.guard.pace.slowdown * (measured - predicted)
        smoothed = state.smoothed_pu + self._correction * (measured - state.smoothed_pu)
        seen_at_s: Floats | float = now.clock_s
        has_gaps = math.isnan(smoothed.dot(smoothed))
        if has_gaps:
            # The model bridges a dropped sample or two. After that the voltage is left out.
            seen_at_s = np.where(np.isnan(measured), state.seen_at_s, now.clock_s)
            bridged = np.where(seen_at_s >= now.clock_s - self._coasting_s, predicted, np.nan)
            excess = np.where(np.isnan(excess), np.fmax(measured, bridged), excess)
            smoothed = np.where(np.isnan(smoothed), measured, smoothed)

        margin = self._learner.step(state.margin, smoothed, tracking, scale, effort)
        inset_pu = np.concatenate((margin.clouds.margin_pu, self._zeros)) + margin.common_pu
        # The filter may be slow to believe an excess, but must not go on seeing room that has gone.
        noise_pu = _NOISE_IN_MARGINS * margin.steady_pu
        excess = np.fmax(excess, np.minimum(measured - noise_pu, -inset_pu))
        # A leap of power that the voltage does not show was misread, or the model overrates it.
        excess = np.fmin(excess, measured + (noise_pu + _MOST_BEYOND_READING_PU))
        in_flight_pu = scale * self._model.dot(tracking.in_flight)
        outlook = excess + inset_pu + np.concatenate((in_flight_pu, -in_flight_pu))
        state = ObserverState(excess, smoothed, seen_at_s, margin)
        return state, np.fmax(outlook, UNSEEN_PU) if has_gaps else outlook
