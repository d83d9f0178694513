"""The band objective: a step down the inputs' cost, projected onto the band as the model predicts it."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import KW_PER_MW, lag_s
from edge_ctrl.control.law import Proposal, Situation
from edge_ctrl.control.limits import clamp, room, twice
from edge_ctrl.control.observer import Observer, ObserverState
from edge_ctrl.control.paper.regularizers import lasso_regularizer, ridge_regularizer
from edge_ctrl.control.projection import Projection, project
from edge_ctrl.control.signals import Alarm, Floats, Mask

HEADROOM_SHARE = 0.1
"""How far above the output a limit may stand."""

# The excess that is left where a row's best inverter is just worth curtailing. It bounds the prices.
_SOFTNESS_PU = 2e-5
_UNREACHABLE_AFTER_LAGS = 5.0
_CIRCLE_PER_LAG = 0.2
_SMALLEST_INPUT_SHARE = 0.01
# However uncertain the model, the band keeps this share of its pull.
_LEAST_TRUST = 0.25


class BandState(NamedTuple):
    observer: ObserverState
    price: Floats
    """For each upper limit and then each lower one, in kW of curtailment per p.u."""
    pull: Floats
    """Per input: what lowering it is worth to the band, where a curtailed kW costs 1."""
    q_worth_kvar: Floats
    """Per inverter: the Q that is worth the P it displaces on the circle."""
    reachable_at_s: float
    stuck_at_s: float
    bound_at_s: float


def trusted_model(matrix: Floats) -> Floats:
    """In p.u. per kW. Power raises voltages: a negative entry is a learning error, or too small to exploit."""
    model = np.maximum(matrix, 0.0)
    model /= KW_PER_MW
    return model


class BandLaw:
    def __init__(self, control: ControlConfig, model: Floats) -> None:
        self._control = control
        self._lag_s = lag_s(control)
        self._model = model
        self._observer = Observer(control, self._model)
        best = self._model.max(axis=1)
        self._softness = _SOFTNESS_PU * twice(np.maximum(best, 1e-3 * best.max() or 1.0))

    def initial_state(self) -> BandState:
        voltages, inputs = self._model.shape
        zeros = np.zeros(2 * voltages), np.zeros(inputs), np.zeros(inputs // 2)
        return BandState(self._observer.initial_state(), *zeros, 0.0, -math.inf, -math.inf)

    def step(self, state: BandState, now: Situation) -> tuple[BandState, Proposal]:
        is_holding = state.reachable_at_s == state.bound_at_s
        observer, excess_pu = self._observer.step(state.observer, now, is_holding=is_holding)
        count, start, deaf = now.limits.inverters, now.start, now.tracking.deaf
        u = start.copy()
        u[:count] = np.minimum(start[:count] - now.tracking.available_kw, 0.0)
        side = self._sides(now, u, state.price, excess_pu)
        mobility = KW_PER_MW / now.guard.slowdown * now.gains.step_size
        wanted = -mobility * self._cost_slope(now, state, u / KW_PER_MW, side)
        q_worth_kvar = self._q_worth(now, state)
        ceiling_kw = np.fmin(now.limits.upper[:count], now.readings.p_available_kw)
        lower, upper = self._allowed_moves(now, side, ceiling_kw, q_worth_kvar)

        counted_on = now.steered & ~deaf
        scale = twice(now.guard.scale)
        problem = Projection(
            self._model,
            mobility,
            wanted,
            lower * counted_on,
            upper * counted_on,
            excess_pu / scale,
            self._softness / scale,
        )
        move, price, pull = project(problem, state.price * (excess_pu > -1))
        if np.count_nonzero(deaf):
            # They are still asked, so that it shows when they listen again.
            move = np.where(deaf, clamp(wanted - mobility * pull, lower, upper), move)

        target = start + move
        at_rest = (move == 0) & now.released
        at_rest[:count] = (target[:count] >= ceiling_kw) | (now.tracking.sunlit[:count] & (move[:count] >= 0))
        at_rest[count:] |= target[count:] == 0
        is_stuck = bool(
            np.count_nonzero(
                (self._softness * price > observer.margin.steady_pu) & (observer.smoothed_pu > 0)
            )
        )
        reachable_at_s, stuck_at_s = self._reachability(state, now.clock_s, is_stuck=is_stuck)
        alarms = stuck_at_s > now.clock_s - self._lag_s * _UNREACHABLE_AFTER_LAGS
        bound_at_s = now.clock_s if np.count_nonzero(price) else state.bound_at_s
        state = BandState(observer, price, pull, q_worth_kvar, reachable_at_s, stuck_at_s, bound_at_s)
        return state, Proposal(target, at_rest, pull, alarms)

    def _sides(self, now: Situation, u: Floats, price: Floats, excess_pu: Floats) -> Floats:
        """The sign that each input keeps for this step, which makes |u| linear and its prox exact."""
        voltages = len(self._model)
        is_positive = u > 0
        is_open = ~now.limits.is_p & ((u == 0) | now.released)
        if np.count_nonzero(price[voltages:]) or excess_pu[voltages:].max() > 0:
            urge = price + np.maximum(excess_pu, 0.0) / self._softness
            is_lifted = (urge[:voltages] - urge[voltages:]).dot(self._model) < 0
            return np.where(np.where(is_open, is_lifted, is_positive), 1.0, -1.0)
        return np.where(is_positive & ~is_open, 1.0, -1.0)

    def _cost_slope(self, now: Situation, state: BandState, u_mw: Floats, side: Floats) -> Floats:
        gains = now.gains
        regularizer = gains.regularizer
        if gains.radii is not None:
            regularizer = regularizer + self._robust_regularizer(now, state, u_mw, gains.radii)
        slope = gains.linear_cost * side + 2 * gains.input_cost * u_mw
        slope += regularizer * (2 * u_mw if self._control.method == "ridge" else side)
        if gains.voltage_weight:
            v_pu = now.readings.v_pu
            error = np.where(now.readings.good, (v_pu[0] + v_pu[1]) / 2 - self._control.v_ref_pu, 0.0)
            slope += 2 * gains.voltage_weight * KW_PER_MW * error.dot(self._model)
        return slope

    def _robust_regularizer(self, now: Situation, state: BandState, u_mw: Floats, radii: Floats) -> Floats:
        """Theorem 1 on the band's penalty λ‖e‖², whose prices are 2λe. Only their product with λ^½ counts."""
        half_price = float(np.linalg.norm(state.price)) / (2 * KW_PER_MW)
        most = (1 - _LEAST_TRUST) * np.abs(state.pull)
        if self._control.method == "lasso":
            return np.minimum(lasso_regularizer(radii, half_price), most)
        floor = _SMALLEST_INPUT_SHARE * np.linalg.norm(now.limits.span) / KW_PER_MW
        size = float(max(np.linalg.norm(u_mw), floor))
        regularizer = ridge_regularizer(float(np.linalg.norm(radii)), half_price, size)
        most /= np.maximum(2 * np.abs(u_mw), 1e-12)
        return np.minimum(np.minimum(regularizer, most), 0.25 / now.gains.step_size)

    def _q_worth(self, now: Situation, state: BandState) -> Floats:
        """On the circle a kvar displaces |q|/p kW, which costs little where P should fall anyway."""
        rated_kva, count = now.limits.rated_kva, now.limits.inverters
        if rated_kva is None:
            return state.q_worth_kvar
        p_cost = np.maximum(now.gains.linear_cost[:count] - state.pull[:count], 1e-6)
        q_value = np.abs(state.pull[count:])
        worth = np.minimum(rated_kva, 2 * now.limits.size[:count]) * q_value / np.hypot(q_value, p_cost)
        pace = _CIRCLE_PER_LAG * self._control.period_s / self._lag_s
        return state.q_worth_kvar + pace * (np.minimum(worth, now.limits.span[count:]) - state.q_worth_kvar)

    def _allowed_moves(
        self, now: Situation, side: Floats, ceiling_kw: Floats, q_worth_kvar: Floats
    ) -> tuple[Floats, Floats]:
        limits, count, start = now.limits, now.limits.inverters, now.start
        # A released Q may be on the inverter's own curve, so it only ever moves the way it is needed.
        rest = np.where(now.released, start, 0.0)
        lower, upper = np.where(side > 0, rest, -np.inf), np.where(side > 0, np.inf, rest)
        p_kw = now.tracking.output[:count]
        leash_kw = np.maximum(p_kw + HEADROOM_SHARE * limits.span[:count], start[:count])
        upper[:count] = np.where(now.tracking.sunlit[:count], start[:count], np.minimum(leash_kw, ceiling_kw))
        if limits.rated_kva is not None:
            q_room = np.maximum(
                room(limits.rated_kva, start[:count]), q_worth_kvar * limits.controllable[:count]
            )
            q_room = np.maximum(q_room, np.abs(rest[count:]))
            lower[count:], upper[count:] = (
                np.maximum(lower[count:], -q_room),
                np.minimum(upper[count:], q_room),
            )
            upper[:count] = np.minimum(upper[:count], room(limits.rated_kva, start[count:] - rest[count:]))
        lower, upper = clamp(lower, *now.box) - start, clamp(upper, *now.box) - start
        # No limit, however high its minimum, makes more sun.
        is_idle: Mask = now.tracking.sunlit | (now.released & ((lower > 0) | (upper < 0)) & ~limits.is_p)
        upper = np.where(is_idle, np.minimum(upper, 0.0) * limits.is_p, upper)
        return np.minimum(np.where(is_idle & ~limits.is_p, 0.0, lower), upper), upper

    def _reachability(self, state: BandState, clock_s: float, *, is_stuck: bool) -> tuple[float, float]:
        if not is_stuck:
            return clock_s, state.stuck_at_s
        has_lasted = state.reachable_at_s < clock_s - _UNREACHABLE_AFTER_LAGS * self._lag_s
        return state.reachable_at_s, clock_s if has_lasted else state.stuck_at_s
