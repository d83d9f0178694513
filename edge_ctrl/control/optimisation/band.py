"""The band objective: one step down the cost, projected onto the constraints as the model predicts them.

The cost is curtailed energy, a little for Q, and the ridge or lasso term. By itself it would return every
actuator to rest. The projection holds back those that a constraint still needs, and moves more if it must.
"""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Range, per_actuator, room
from edge_ctrl.control.arrays import Floats, Mask, all_of, any_of, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.margin import Effort
from edge_ctrl.control.estimation.predictor import UNKNOWN_PU
from edge_ctrl.control.model import KW_PER_MW
from edge_ctrl.control.optimisation.caution import careful_moves
from edge_ctrl.control.optimisation.objective import Situation, Solution
from edge_ctrl.control.optimisation.qp import Projection, project
from edge_ctrl.control.optimisation.regularisation import band_regularizer
from edge_ctrl.control.signals import Reason


def hold_constraints(now: Cycle, old: Solution, given: Situation) -> Solution:
    outlook_pu = given.estimates.prediction.outlook_pu
    if not all_of(given.released) or any_of(outlook_pu > 0) or now.gains.voltage_weight or now.probe:
        target, at_rest, multipliers, pull = _projected_step(now, old, given)
    else:  # Most of the time nothing is commanded and nothing binds, so there is nothing to solve.
        target, at_rest = given.start, given.released
        multipliers, pull = 0.0 * old.multipliers, 0.0 * old.pull
    usual_pull, usual_multipliers = old.usual_pull, old.usual_multipliers
    if now.gains.radii is not None or now.actuators.rated_kva is not None:
        share = tuning.SMOOTHING_PER_LAG * now.lags
        usual_pull = usual_pull + share * (pull - usual_pull)
        usual_multipliers = usual_multipliers + share * (multipliers - usual_multipliers)
    bound_at_s = np.where(multipliers, now.clock_s, old.bound_at_s)
    verdict = _verdict(now, old, given, multipliers, pull)
    return Solution(target, at_rest, pull, usual_pull, multipliers, usual_multipliers, bound_at_s, *verdict)


def _projected_step(now: Cycle, old: Solution, given: Situation) -> tuple[Floats, Mask, Floats, Floats]:
    actuators, estimates = now.actuators, given.estimates
    outlook_pu = estimates.prediction.outlook_pu
    injects = _injects(now, old, given)
    mobility = KW_PER_MW / estimates.slowdown * now.gains.step_size
    wanted = mobility * -_cost_slope(now, old, given, np.where(injects, 1.0, -1.0))
    if now.snapshot.cost_factor is not None:
        # A dearer P has a steeper slope and a smaller step, so it returns as fast but yields less to a pull.
        mobility[actuators.p] /= now.snapshot.cost_factor
    highest = actuators.upper
    if now.limit_share is not None:
        highest = np.where(given.released, highest, now.delivered(highest))
    ceiling_kw = np.fmin(highest[actuators.p], given.readings.p_available_kw)
    lower, upper = _allowed_moves(now, old, given, injects, ceiling_kw)

    problem = Projection(now.jacobian, outlook_pu, mobility, wanted, lower, upper)
    warm_start = old.multipliers * (outlook_pu > UNKNOWN_PU)
    move, multipliers, pull = _solve(now, _probing(now, problem, given), given, warm_start)
    if now.probe and _costs_too_much(now, old, given, multipliers, pull):
        move, multipliers, pull = _solve(now, problem, given, warm_start)
    target = given.start + move
    if not all_of(np.isfinite(target)):
        # NaN would release every inverter without a word, and live on in the next step's warm start.
        raise FloatingPointError("the control step has no finite solution")
    # The move is compared, since adding it to the start may round to just below the ceiling.
    is_home = per_actuator(
        move[actuators.p] >= ceiling_kw - given.start[actuators.p], target[actuators.q] == 0
    )
    return target, is_home | ((move == 0) & given.is_free), multipliers, pull


def _probing(now: Cycle, problem: Projection, given: Situation) -> Projection:
    """The problem with the moves that the probe leaves."""
    if now.probe is None:
        return problem
    actuators, (least, most) = now.actuators, now.probe
    # A P that has risen since the probe was chosen is not cut any deeper for it.
    lowest = given.estimates.response.output - tuning.PROBE_SHARE[0] * actuators.rating
    most = np.where(actuators.is_p, np.maximum(most, lowest), most)
    least, most = (
        np.where(np.isinf(side), side, clamp(side, *given.reach) - given.start) for side in (least, most)
    )
    return problem._replace(lower=clamp(problem.lower, least, most), upper=clamp(problem.upper, least, most))


def _costs_too_much(now: Cycle, old: Solution, given: Situation, multipliers: Floats, pull: Floats) -> bool:
    """A probe may neither break a bound that holds, nor be the reason why curtailment begins."""
    is_broken = now.jacobian.softness * multipliers > tuning.SMALLEST_MARGIN_PU
    is_outside = (given.estimates.prediction.smoothed_pu > 0) & ~now.bounds.is_limit
    if old.is_out_of_reach(now) and any_of(is_outside):
        # Those voltages are lost with or without the probe, and all that helps them is curtailed already.
        return any_of(is_broken & ~is_outside)
    return any_of(is_broken) or (old.effort is not Effort.CURTAILING and _curtails(now, pull))


def _curtails(now: Cycle, pull: Floats) -> bool:
    return any_of((pull > tuning.CURTAILING_PULL * now.gains.linear_cost)[now.actuators.p])


def _solve(
    now: Cycle, problem: Projection, given: Situation, warm_start: Floats
) -> tuple[Floats, Floats, Floats]:
    has_no_effect = given.estimates.response.unresponsive
    if now.actuators.ramp_per_s is not None:
        # A limit that waits above the output has to ramp down to it first.
        lowest = now.delivered(now.actuators.reach(given.commands.setpoint, now.ramp_s)[0])
        has_no_effect = has_no_effect | given.is_free & (lowest > given.start)
    if given.roles.steers_all and not any_of(has_no_effect):
        return project(problem, warm_start)
    counts = given.roles.steered & ~has_no_effect
    counted = problem._replace(lower=problem.lower * counts, upper=problem.upper * counts)
    _, multipliers, pull = project(counted, warm_start)
    # The others still get setpoints, so that a ramp gets under way and a recovery is noticed.
    return clamp(problem.wanted - problem.mobility * pull, problem.lower, problem.upper), multipliers, pull


def _injects(now: Cycle, old: Solution, given: Situation) -> Mask:
    """Which Qs stay above zero in this step. Fixed signs make |u| linear, and so lasso's prox exact."""
    jacobian, outlook_pu = now.jacobian, given.estimates.prediction.outlook_pu
    injects = (given.start > 0) & ~given.released
    if any_of((np.maximum(old.multipliers, outlook_pu) > 0) & jacobian.may_lift):
        urge = old.multipliers + np.maximum(outlook_pu, 0.0) / jacobian.softness
        injects |= (jacobian.pull(urge) < 0) & (given.released | (given.start == 0))
    injects[now.actuators.p] = False
    return injects


def _cost_slope(now: Cycle, old: Solution, given: Situation, sign: Floats) -> Floats:
    gains, model = now.gains, now.model
    from_rest = given.start - given.estimates.response.rest
    u = np.where(now.actuators.is_p, np.minimum(from_rest, 0.0), from_rest * ~given.released) / KW_PER_MW
    regularizer = gains.regularizer
    if gains.radii is not None:
        # Phases that share a row of the model share its error too, so their multipliers add up.
        weighted = old.usual_multipliers * np.abs(now.jacobian.factor)
        multipliers = np.bincount(now.jacobian.row, weighted) / KW_PER_MW
        regularizer = band_regularizer(gains, now.actuators, u, multipliers, old.usual_pull)
    if gains.is_ridge:
        slope = gains.linear_cost * sign + (gains.input_cost + regularizer) * (u + u)
    else:
        slope = (gains.linear_cost + regularizer) * sign + gains.input_cost * (u + u)
    if gains.voltage_weight:
        errors_pu = model.voltage_errors_pu(given.readings.values, now.control.v_ref_pu)
        slope += 2 * gains.voltage_weight * KW_PER_MW * errors_pu.dot(model.matrix)
    return slope


def _allowed_moves(now: Cycle, old: Solution, given: Situation, injects: Mask, ceiling_kw: Floats) -> Range:
    """How far down and up each actuator may go from its start."""
    actuators, response, start = now.actuators, given.estimates.response, given.start
    p, q = actuators.p, actuators.q
    lower, upper = given.reach[0].copy(), given.reach[1].copy()
    # A limit far above the output would not bind when it is next needed. Nor may a limit leap up to an output
    # that is still falling towards it.
    top = np.minimum(response.output, start) + actuators.headroom
    if (written := now.snapshot.written) is not None:
        # A slow inverter gets the rises of several steps in one command.
        top = np.fmin(top, now.delivered(written) + 2 * actuators.headroom)
    top = np.maximum(top, start)
    top_kw = np.minimum(top[p], ceiling_kw)
    if actuators.rated_kva is not None:
        top_kw = np.minimum(top_kw, room(actuators.rated_kva, (start * ~given.released)[q]))
        q_room = np.maximum(room(actuators.rated_kva, start[p]), _q_worth(now, old, actuators.rated_kva))
        lower[q] = clamp(-q_room, lower[q], upper[q])
        upper[q] = clamp(q_room, lower[q], upper[q])
    upper[p] = clamp(top_kw, lower[p], upper[p])
    lower -= start
    upper -= start

    # On its way to rest, a Q stops at zero. A released one rests wherever its own curve has put it.
    to_rest = np.where(given.released, 0.0, np.minimum(upper, -start))
    if any_of(injects):
        lower = np.where(injects, np.where(given.released, 0.0, np.maximum(lower, -start)), lower)
        to_rest = np.where(injects, np.maximum(upper, lower), to_rest)
    upper[q] = to_rest[q]
    # Raising the limit of a P that follows the sun gives no more power.
    np.minimum(upper, 0.0, out=upper, where=response.uncurtailed)
    prediction = given.estimates.prediction
    is_broken = prediction.judged_pu(now.bounds) > 0
    if now.bounds.has_limits:
        # Power that is falling fast towards an order shows that the moves arrive, and must not fall too far.
        is_falling = np.fmax(prediction.excess_pu, prediction.seen_pu) < prediction.smoothed_pu / 2
        falls_too_far = is_falling & (prediction.outlook_pu < -prediction.margin.total_pu)
        is_broken &= ~(falls_too_far & (now.bounds.reason == Reason.ORDER))
    # If nothing binds, only the latest reading tells a model that is too hopeful from a filter that trails.
    is_overlooked = not any_of(old.multipliers > 0) and any_of(is_broken & (prediction.seen_pu > 0))
    # The band does not count while it is out of reach, nor while its readings are old or the loop has rung.
    band_counts = (old.effort is not Effort.NONE or is_overlooked) and given.estimates.slowdown == 1
    if any_of(is_broken if band_counts else is_broken & now.bounds.is_limit):
        # While a bound is broken, nothing is given back in return for a move that is only promised.
        np.minimum(upper, 0.0, out=upper, where=np.where(actuators.is_p, old.pull >= 0, old.pull > 0))
    if all_of(prediction.outlook_pu < -np.abs(prediction.margin.total_pu)) and not now.gains.voltage_weight:
        # While there is room, nobody is cut just so that another may return faster.
        np.maximum(lower, 0.0, out=lower, where=actuators.is_p)
    if not given.roles.may_raise_p:
        np.minimum(upper, 0.0, out=upper, where=actuators.is_p)
    if now.control.learn and (careful := careful_moves(now, old, given)) is not None:
        lower, upper = clamp(careful[0], lower, upper), clamp(careful[1], lower, upper)
    return np.minimum(lower, upper), upper


def _q_worth(now: Cycle, old: Solution, rated_kva: Floats) -> Floats:
    """How much Q is worth the P that it displaces on the circle, where a further kvar costs |q|/p kW."""
    actuators, p = now.actuators, now.actuators.p
    factor = 1.0 if now.snapshot.cost_factor is None else now.snapshot.cost_factor
    p_cost = np.maximum(factor * now.gains.linear_cost[p] - old.usual_pull[p], 1e-6)
    q_value = np.abs(old.usual_pull[actuators.q]) * actuators.controllable[p]
    worth: Floats = np.minimum(rated_kva, actuators.plausible[p]) * q_value / np.hypot(q_value, p_cost)
    return worth


def _verdict(
    now: Cycle, old: Solution, given: Situation, multipliers: Floats, pull: Floats
) -> tuple[Effort, float, float]:
    """The last three fields of a Solution."""
    prediction, patience_s = given.estimates.prediction, tuning.UNREACHABLE_AFTER_LAGS * now.lag_s
    left_pu, effort = 0.0, Effort.NONE
    if any_of(is_outside := (prediction.smoothed_pu > 0) & ~now.bounds.is_limit):
        # The QP leaves an excess of softness times multiplier, which is large only if nothing more helps.
        left_pu = max((now.jacobian.softness * multipliers)[is_outside].tolist())
    if (
        any_of((multipliers > 0) & now.bounds.learns_margin)
        and left_pu <= tuning.GIVES_UP_PU + prediction.margin.boost_pu
    ):
        effort = Effort.CURTAILING if _curtails(now, pull) else Effort.Q_ONLY
    if left_pu <= max(prediction.margin.steady_pu, tuning.SMALLEST_MARGIN_PU):
        return effort, now.clock_s, old.alarm_until_s
    has_lasted = old.reachable_at_s < now.clock_s - patience_s
    return effort, old.reachable_at_s, now.clock_s + patience_s if has_lasted else old.alarm_until_s
