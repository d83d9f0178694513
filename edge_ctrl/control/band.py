"""The band objective: a step down the inputs' cost, projected onto the band as the model predicts it.

The cost is curtailed energy, a little for Q, and the ridge or lasso term. It alone would return every
input to rest; the projection holds back those that the band still needs, and moves more when it must.
"""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.gains import KW_PER_MW, lag_s
from edge_ctrl.control.law import Proposal, Situation, own_change
from edge_ctrl.control.limits import clamp, room, twice
from edge_ctrl.control.margin import Effort
from edge_ctrl.control.observer import UNSEEN_PU, Observer, ObserverState
from edge_ctrl.control.projection import Projection, project
from edge_ctrl.control.robust import band_regularizer
from edge_ctrl.control.signals import Floats, Mask

# The excess that is left where a row's best input is just worth a curtailed kW. It bounds the prices.
_SOFTNESS_PU = 1e-5
# The margin makes up for a smaller excess than this, so inputs 200 times dearer than that are still used.
_GIVES_UP_PU = 2e-3
_UNREACHABLE_AFTER_LAGS = 5.0
_CURTAILING_PULL = 0.5
_SMOOTHING_PER_LAG = 0.2


class BandState(NamedTuple):
    observer: ObserverState
    price: Floats
    """For each upper limit and then each lower one, in kW of curtailment per p.u."""
    usual_price: Floats
    """Smoothed, like the next, for the slow choices that depend on them."""
    usual_pull: Floats
    """Per input: what lowering it is worth to the band, where a curtailed kW costs 1."""
    effort: Effort = Effort.NONE
    reachable_at_s: float = 0.0
    unreachable_at_s: float = -math.inf


class BandLaw:
    def __init__(self, control: ControlConfig, model: Floats) -> None:
        self._control = control
        self._model = model
        self._observer = Observer(control, model)
        self._patience_s = _UNREACHABLE_AFTER_LAGS * lag_s(control)
        self._lag_s = lag_s(control)
        self._smoothing = _SMOOTHING_PER_LAG * control.period_s / lag_s(control)
        self._downwards = np.full(model.shape[1], -1.0)
        best = model.max(axis=1)
        self._softness = _SOFTNESS_PU * twice(np.maximum(best, 1e-3 * best.max() or 1.0))

    def initial_state(self) -> BandState:
        voltages, inputs = self._model.shape
        price = np.zeros(2 * voltages)
        return BandState(self._observer.initial_state(), price, price, np.zeros(inputs))

    def step(self, state: BandState, now: Situation) -> tuple[BandState, Proposal]:
        observer, excess_pu = self._observer.step(state.observer, now, state.effort)
        if _is_quiet(now, excess_pu):
            target, at_rest, price, pull = now.start, now.released, 0.0 * state.price, 0.0 * now.start
        else:
            target, at_rest, price, pull = self._projected_step(state, now, excess_pu)
        state = self._next_state(state, now, observer, price, pull)
        is_out_of_reach = state.unreachable_at_s > now.clock_s - self._patience_s
        return state, Proposal(target, at_rest, pull, own_change(now, self._lag_s), price, is_out_of_reach)

    def _projected_step(
        self, state: BandState, now: Situation, excess_pu: Floats
    ) -> tuple[Floats, Mask, Floats, Floats]:
        count, start = now.limits.inverters, now.start
        side = self._sides(now, state.price, excess_pu)
        mobility = KW_PER_MW / now.guard.pace.slowdown * now.gains.step_size
        wanted = mobility * -self._cost_slope(state, now, side)
        ceiling_kw = np.fmin(now.limits.upper[:count], now.readings.p_available_kw)
        lower, upper = _allowed_moves(state, now, side, ceiling_kw)

        box, is_counted = (lower, upper), None
        if not now.roles.steers_all or np.count_nonzero(now.tracking.deaf):
            is_counted = now.roles.steered & ~now.tracking.deaf
            box = lower * is_counted, upper * is_counted
        scale = twice(now.guard.scale)
        problem = Projection(self._model, mobility, wanted, *box, excess_pu / scale, self._softness / scale)
        move, price, pull = project(problem, state.price * (excess_pu > UNSEEN_PU))
        if is_counted is not None:
            # The deaf are still asked, so that it shows when they listen again.
            move = clamp(wanted - mobility * pull, lower, upper)

        target = start + move
        is_home = np.concatenate((target[:count] >= ceiling_kw, target[count:] == 0))
        return target, is_home | ((move == 0) & now.is_free), price, pull

    def _sides(self, now: Situation, price: Floats, excess_pu: Floats) -> Floats:
        """The sign that each input keeps for this step. It makes |u| linear, and so lasso's prox exact."""
        voltages, count = len(self._model), now.limits.inverters
        q_kvar, is_released = now.start[count:], now.released[count:]
        injects = (q_kvar > 0) & ~is_released
        if np.count_nonzero(np.maximum(price[voltages:], excess_pu[voltages:])):
            urge = price + np.maximum(excess_pu, 0.0) / self._softness
            is_lifted = (urge[:voltages] - urge[voltages:]).dot(self._model)[count:] < 0
            injects |= is_lifted & (is_released | (q_kvar == 0))
        side = self._downwards.copy()
        side[count:][injects] = 1.0
        return side

    def _cost_slope(self, state: BandState, now: Situation, side: Floats) -> Floats:
        gains, method, count = now.gains, self._control.method, now.limits.inverters
        u = now.start * ~now.is_free
        u[:count] = np.minimum(now.start[:count] - now.tracking.available_kw, 0.0)
        u /= KW_PER_MW
        regularizer = gains.regularizer
        if gains.radii is not None:
            usual = state.usual_price / KW_PER_MW, state.usual_pull
            regularizer = regularizer + band_regularizer(method, gains, gains.radii, now.limits, u, *usual)
        if method == "ridge":
            slope = gains.linear_cost * side + (gains.input_cost + regularizer) * (u + u)
        else:
            slope = (gains.linear_cost + regularizer) * side + gains.input_cost * (u + u)
        if gains.voltage_weight:
            error_pu = now.readings.error_pu(self._control.v_ref_pu)
            slope += 2 * gains.voltage_weight * KW_PER_MW * error_pu.dot(self._model)
        return slope

    def _next_state(
        self, state: BandState, now: Situation, observer: ObserverState, price: Floats, pull: Floats
    ) -> BandState:
        usual_price, usual_pull = state.usual_price, state.usual_pull
        if now.gains.radii is not None or now.limits.rated_kva is not None:
            usual_price = usual_price + self._smoothing * (price - usual_price)
            usual_pull = usual_pull + self._smoothing * (pull - usual_pull)
        # The projection leaves an excess of softness times price, which is large only if nothing more helps.
        margin, left_pu = observer.margin, 0.0
        if np.count_nonzero(is_outside := observer.smoothed_pu > 0):
            left_pu = float((self._softness * price)[is_outside].max())
        is_stuck = left_pu > margin.steady_pu
        reachable_at_s = state.reachable_at_s if is_stuck else now.clock_s
        has_lasted = reachable_at_s < now.clock_s - self._patience_s
        unreachable_at_s = now.clock_s if has_lasted else state.unreachable_at_s
        effort = Effort.IN_VAIN if left_pu > _GIVES_UP_PU + margin.boost_pu else Effort.NONE
        if effort is Effort.NONE and np.count_nonzero(price):
            curtails = np.count_nonzero(pull[: now.limits.inverters] > _CURTAILING_PULL)
            effort = Effort.CURTAILING if curtails else Effort.Q_ONLY
        return BandState(observer, price, usual_price, usual_pull, effort, reachable_at_s, unreachable_at_s)


def _is_quiet(now: Situation, excess_pu: Floats) -> bool:
    """Most of the time nobody is commanded and nothing binds, and then there is nothing to solve."""
    is_released = np.count_nonzero(now.released) == len(now.released)
    return bool(is_released and not now.gains.voltage_weight and not np.count_nonzero(excess_pu > 0))


def _allowed_moves(
    state: BandState, now: Situation, side: Floats, ceiling_kw: Floats
) -> tuple[Floats, Floats]:
    """How far down and up each input may go from `now.start`."""
    limits, count, start = now.limits, now.limits.inverters, now.start
    lower, upper = now.box[0].copy(), now.box[1].copy()
    leash_kw = np.maximum(now.tracking.output[:count] + limits.headroom[:count], start[:count])
    top_kw = np.minimum(leash_kw, ceiling_kw)
    if limits.rated_kva is not None:
        q_set_kvar = start[count:] * ~now.released[count:]
        top_kw = np.minimum(top_kw, room(limits.rated_kva, q_set_kvar))
        q_room = np.maximum(room(limits.rated_kva, start[:count]), _q_worth(state, now, limits.rated_kva))
        lower[count:] = np.minimum(np.maximum(lower[count:], -q_room), upper[count:])
        upper[count:] = np.maximum(np.minimum(upper[count:], q_room), lower[count:])
    upper[:count] = clamp(top_kw, lower[:count], upper[:count])
    lower -= start
    upper -= start

    # Towards rest, Q stops at zero. A free input is at rest wherever the sun or its own curve has put it.
    injects = side[count:] > 0
    is_released, to_zero = now.released[count:], -start[count:]
    q_upper = np.where(is_released, 0.0, np.minimum(upper[count:], to_zero))
    if np.count_nonzero(injects):
        q_lower = np.where(is_released, 0.0, np.maximum(lower[count:], to_zero))
        lower[count:] = np.where(injects, q_lower, lower[count:])
        q_upper = np.where(injects, np.maximum(upper[count:], q_lower), q_upper)
    upper[count:] = q_upper
    np.minimum(upper, 0.0, out=upper, where=now.tracking.sunlit)
    return np.minimum(lower, upper), upper


def _q_worth(state: BandState, now: Situation, rated_kva: Floats) -> Floats:
    """The Q that is worth the P it displaces on the circle, which is |q|/p for each further kvar."""
    count = now.limits.inverters
    p_cost = np.maximum(now.gains.linear_cost[:count] - state.usual_pull[:count], 1e-6)
    q_value = np.abs(state.usual_pull[count:]) * now.limits.controllable[:count]
    worth: Floats = np.minimum(rated_kva, now.limits.plausible[:count]) * q_value / np.hypot(q_value, p_cost)
    return worth
