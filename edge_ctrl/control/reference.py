"""The paper's objective: pull every voltage towards a reference, by its plain updates."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import KW_PER_MW
from edge_ctrl.control.law import Proposal, Situation
from edge_ctrl.control.paper.regularizers import lasso_regularizer, ridge_regularizer
from edge_ctrl.control.paper.updates import lasso_update, ridge_update, standard_update
from edge_ctrl.control.signals import Floats

_SMALLEST_INPUT_SHARE = 0.01


class ReferenceState(NamedTuple):
    available_kw: Floats
    """What the last P targets were measured from; NaN before the first step."""


class ReferenceLaw:
    def __init__(self, control: ControlConfig, matrix: Floats) -> None:
        self._control = control
        self._matrix = matrix

    def initial_state(self) -> ReferenceState:
        return ReferenceState(np.full(self._matrix.shape[1] // 2, np.nan))

    def step(self, state: ReferenceState, now: Situation) -> tuple[ReferenceState, Proposal]:
        gains, tracking, count = now.gains, now.tracking, now.limits.inverters
        origin = np.concatenate((tracking.available_kw, np.zeros(count)))
        u = now.start.copy()
        was_free = tracking.sunlit[:count] | np.isnan(state.available_kw)
        u[:count] = np.minimum(u[:count] - np.where(was_free, origin[:count], state.available_kw), 0.0)
        u /= KW_PER_MW

        v_pu = now.readings.v_pu
        error = np.where(now.readings.good, (v_pu[0] + v_pu[1]) / 2 - self._control.v_ref_pu, 0.0)
        pull = error.dot(self._matrix)
        gradient = 2 * (gains.input_cost * u + gains.voltage_weight * pull)
        step_size = gains.step_size / (now.guard.slowdown if self._control.step_size is None else 1.0)

        lower, upper = ((bound - origin) / KW_PER_MW for bound in now.box)
        upper[:count] = np.minimum(upper[:count], 0.0)
        if self._control.method == "standard":
            u = standard_update(u, gradient, step_size, lower=lower, upper=upper)
        else:
            update = ridge_update if self._control.method == "ridge" else lasso_update
            u = update(u, gradient, step_size, self._regularizer(now, u, error), lower=lower, upper=upper)

        # A limit at a mere estimate of the available power would hide the sun's rise.
        at_rest = np.zeros(2 * count, dtype=bool)
        at_rest[:count] = (u[:count] == 0) & np.isnan(now.readings.p_available_kw)
        proposal = Proposal(origin + KW_PER_MW * u, at_rest, pull)
        return ReferenceState(tracking.available_kw), proposal

    def _regularizer(self, now: Situation, u: Floats, error: Floats) -> Floats:
        """Theorem 1, with the measured cost for the optimum's."""
        gains = now.gains
        if gains.radii is None:
            return gains.regularizer
        radii = math.sqrt(gains.voltage_weight) * gains.radii
        residual = math.sqrt(u.dot(gains.input_cost * u) + gains.voltage_weight * error.dot(error))
        if self._control.method == "lasso":
            return lasso_regularizer(radii, residual)
        floor = _SMALLEST_INPUT_SHARE * np.linalg.norm(now.limits.span) / KW_PER_MW
        size = float(max(np.linalg.norm(u), floor))
        # Any more would throw u past zero in one step.
        return np.minimum(
            ridge_regularizer(float(np.linalg.norm(radii)), residual, size), 0.5 / gains.step_size
        )
