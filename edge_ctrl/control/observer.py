"""Predicts how far each voltage will be beyond its limit once the commands in flight have landed."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import correction
from edge_ctrl.control.guard import Guard, GuardState
from edge_ctrl.control.law import Situation
from edge_ctrl.control.signals import Floats


class ObserverState(NamedTuple):
    v_pu: Floats
    guard: GuardState


class Outlook(NamedTuple):
    excess_pu: Floats
    scale: Floats
    margin_pu: float
    is_outside: bool


class Observer:
    def __init__(self, control: ControlConfig, model: Floats) -> None:
        self._control = control
        self._model = model
        self._correction = correction(control)
        self._guard = Guard(control, len(model))
        self._limits = np.array([[control.v_max_pu], [control.v_min_pu]])
        self._signs = np.array([[1.0], [-1.0]])

    def initial_state(self) -> ObserverState:
        return ObserverState(np.full((2, len(self._model)), np.nan), self._guard.initial_state())

    def step(self, state: ObserverState, now: Situation, price: Floats) -> tuple[ObserverState, Outlook]:
        shift = self._model.dot(now.tracking.change)
        guard = self._guard.step(state.guard, shift, now.readings)
        measured = now.readings.v_pu
        v_pu = state.v_pu + shift
        v_pu = np.where(np.isnan(v_pu), measured, v_pu + guard.gain * self._correction * (measured - v_pu))
        margin = 0.001 if self._control.margin_pu is None else self._control.margin_pu
        excess = self._signs * (v_pu + self._model.dot(now.tracking.in_flight) - self._limits) + margin
        outside = bool(np.count_nonzero(self._signs * (v_pu - self._limits) > 0))
        return ObserverState(v_pu, guard), Outlook(
            np.fmax(excess.ravel(), -1e3), np.ones(len(shift)), margin, outside
        )
