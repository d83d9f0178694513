"""The paper's objective: pull every voltage towards a reference, by its plain updates."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import KW_PER_MW, lag_s
from edge_ctrl.control.law import Proposal, Situation, own_change
from edge_ctrl.control.paper.updates import lasso_update, ridge_update, standard_update
from edge_ctrl.control.robust import reference_regularizer
from edge_ctrl.control.signals import Floats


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
        was_free = np.isnan(now.target[:count] + state.available_kw)
        kept_kw = np.where(was_free, u[:count] - origin[:count], now.target[:count] - state.available_kw)
        u[:count] = np.minimum(kept_kw, 0.0)
        u /= KW_PER_MW

        error = now.readings.error_pu(self._control.v_ref_pu)
        pull = error.dot(self._matrix)
        gradient = 2 * (gains.input_cost * u + gains.voltage_weight * pull)
        step_size = gains.step_size / (now.guard.pace.slowdown if self._control.step_size is None else 1.0)

        lower, upper = ((bound - origin) / KW_PER_MW for bound in now.box)
        upper[:count] = np.minimum(upper[:count], 0.0)
        if self._control.method == "standard":
            u = standard_update(u, gradient, step_size, lower=lower, upper=upper)
        else:
            regularizer = gains.regularizer
            if gains.radii is not None:
                regularizer = reference_regularizer(
                    self._control.method, gains, gains.radii, now.limits, u, error
                )
            update = ridge_update if self._control.method == "ridge" else lasso_update
            u = update(u, gradient, step_size, regularizer, lower=lower, upper=upper)

        # A limit at a mere estimate of the available power would hide the sun's rise.
        at_rest = np.zeros(2 * count, dtype=bool)
        at_rest[:count] = (u[:count] == 0) & np.isnan(now.readings.p_available_kw)
        # A limit that follows the reported sun has not been moved by the law.
        moved = own_change(now, lag_s(self._control))
        sun_kw = now.readings.p_available_kw - state.available_kw
        moved[:count] = np.where(np.isnan(sun_kw), moved[:count], tracking.change[:count] - sun_kw)
        proposal = Proposal(origin + KW_PER_MW * u, at_rest, pull, moved)
        return ReferenceState(tracking.available_kw), proposal
