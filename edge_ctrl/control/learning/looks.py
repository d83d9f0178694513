"""Once a lag, looks at how the measurements have answered the outputs, and passes that on to each learner."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask, all_of, any_of
from edge_ctrl.control.constraints import Bounds, Jacobian
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.gain import Correlation, is_outgrown, rescaled, uncorrelated
from edge_ctrl.control.learning.identification import (
    Identification,
    Smoothed,
    identify,
    nothing_smoothed,
    reopened,
    retried,
)
from edge_ctrl.control.learning.limit_share import LimitShares, learn_shares, whole_shares
from edge_ctrl.control.learning.look import Look
from edge_ctrl.control.learning.oscillation import Damping, damp, least_swing_pu
from edge_ctrl.control.learning.probing import Probing, next_probe
from edge_ctrl.control.model import Model
from edge_ctrl.control.optimisation.objective import Situation, Solution
from edge_ctrl.control.validation.bad_data import Readings
from edge_ctrl.control.validation.broken_limits import Breaches, count_breaches, with_time_over
from edge_ctrl.control.validation.meter_direction import count_votes
from edge_ctrl.control.validation.suspects import Doubts, no_doubts, reconsider
from edge_ctrl.control.validation.unmoved_values import with_reach


class Findings(NamedTuple):
    """What the looks have found so far."""

    model: Model
    jacobian: Jacobian
    fit: Correlation
    damping: Damping
    breaches: Breaches
    votes: Floats
    """Per measurement: the evidence that a meter's power counts the right way."""
    doubts: Doubts
    shares: LimitShares
    identification: Identification = Identification()
    probing: Probing = Probing()


class Learned(NamedTuple):
    findings: Findings
    looked_at_s: float
    values: Floats
    """Per measurement, at the last look."""
    has_varied: Mask
    """It has had another value since."""
    output: Floats
    """Per actuator, as last measured."""
    change: Floats
    """How far its output has moved since the last look."""
    own_change: Floats
    """The part of that change which the controller caused."""
    highest: Floats
    """Its highest output since the last look."""
    smoothed: Smoothed


def nothing_learned(model: Model, bounds: Bounds, clock_s: float) -> Learned:
    still, zeros = np.zeros(model.matrix.shape[1]), np.zeros(len(model.row))
    fit, breaches = uncorrelated(len(zeros)), Breaches(*np.zeros((2, len(bounds.subject))))
    damping, doubts, shares = Damping(fit, zeros, zeros), no_doubts(len(zeros)), whole_shares(len(still))
    findings = Findings(model, bounds.linearise(model), fit, damping, breaches, zeros, doubts, shares)
    smoothed = nothing_smoothed(len(zeros), len(still))
    return Learned(
        findings, clock_s, zeros + np.nan, zeros > 0, still + np.nan, still, still, still, smoothed
    )


def learn(now: Cycle, old: Learned, measured: Readings, given: Situation, solution: Solution) -> Learned:
    """`measured` has the doubted values too, and nothing that shadow mode has imagined."""
    findings, values, smoothed = old.findings, measured.values, old.smoothed
    if now.jacobian is not findings.jacobian:
        # Orders that come and go are no oscillation, so a change of the bounds starts that count afresh.
        damping = findings.damping._replace(swings=0.0 * findings.damping.swings)
        findings = findings._replace(model=now.model, jacobian=now.jacobian, damping=damping)
    if now.snapshot.ignored is not None:
        values = np.where(now.snapshot.ignored, np.nan, values)
    if now.snapshot.in_shadow:
        step, own = np.nan_to_num(measured.output - old.output), old.own_change
    else:
        step, own = given.estimates.response.change, old.own_change + _own_change(now, given)
    if all_of(np.isnan(old.values)):
        # The first readings start the first look. They already show every move up to now.
        step = own = np.zeros_like(step)
        old = old._replace(values=values, change=step)
        smoothed = nothing_smoothed(len(values), len(step))._replace(values=values, values_at_look=values)
    change, lag_s = old.change + step, now.lag_s * given.estimates.slowdown
    if (unmoved := findings.doubts.unmoved.bridged(now, values, change)) is not findings.doubts.unmoved:
        findings = findings._replace(doubts=findings.doubts._replace(unmoved=unmoved))
    highest = np.maximum(old.highest, given.estimates.response.output)
    if now.control.learn:
        smoothed = smoothed.extended(values, step, now.lags)
    if now.bounds.has_limits:
        breaches = with_time_over(now, findings.breaches, given.estimates.prediction.smoothed_pu)
        findings = findings._replace(breaches=breaches)
    has_varied = old.has_varied | (np.abs(values - old.values) > 0)
    if not now.has_passed(lag_s, old.looked_at_s):
        return Learned(
            findings, old.looked_at_s, old.values, has_varied, measured.output, change, own, highest, smoothed
        )

    per_unit = now.model.measurements.pu_per_unit(now.actuators.fleet_kw)
    moves_pu = per_unit * np.array((values - old.values, now.model.effect(change), now.model.effect(own)))
    move_pu, modelled_pu, own_pu = np.where(np.isnan(moves_pu[0]), 0.0, moves_pu)
    expected_pu = now.model.gain * moves_pu[1]
    is_guessed = bool(change[~given.estimates.response.is_measured].any())
    look = Look(
        values, move_pu, modelled_pu, own_pu, expected_pu, per_unit, has_varied, change, is_guessed, lag_s
    )
    findings = _judge(now, findings, look, given, solution)
    findings = _improve(now, findings, look, given, smoothed, solution.bound_at_s > old.looked_at_s)
    if not now.snapshot.in_shadow and now.control.objective == "band":
        shares = learn_shares(now, findings.shares, given, old.looked_at_s, highest)
        probing = next_probe(
            now, findings.probing, given, solution, findings.votes, findings.identification, shares.stage == 0
        )
        findings = findings._replace(shares=shares, probing=probing)
    still = 0.0 * change
    return Learned(
        findings,
        now.clock_s,
        values,
        np.zeros_like(has_varied),
        measured.output,
        still,
        still,
        given.estimates.response.output,
        smoothed.restarted(),
    )


def _judge(now: Cycle, old: Findings, look: Look, given: Situation, solution: Solution) -> Findings:
    """Whether the loop rings, the bounds are held, and the measurements can be believed."""
    bounds, estimates, votes = now.bounds, given.estimates, old.votes
    binds = bounds.by_measurement(solution.bound_at_s > now.clock_s - tuning.BINDS_FOR_LOOKS * look.lag_s)
    amid_probes = old.identification.wants_probes or now.probe is not None
    least_pu = least_swing_pu(look, old.model.measurements.is_voltage, amid_probes=amid_probes)
    own_pu = look.own_pu if now.probe is None else 0.0 * look.own_pu
    damping = damp(old.damping, look.move_pu, own_pu, old.model.gain, binds, least_pu)
    breaches = count_breaches(now, old.breaches, estimates.prediction.judged_pu(bounds), estimates.slowdown)
    if any_of(old.model.measurements.is_power) and not look.is_guessed:
        votes = count_votes(now, votes, look, estimates.response.output)
    doubts = reconsider(now, old.doubts, look, given, solution)
    return old._replace(damping=damping, breaches=breaches, votes=votes, doubts=doubts)


def _improve(
    now: Cycle, old: Findings, look: Look, given: Situation, smoothed: Smoothed, has_bound: Mask
) -> Findings:
    """Correct the size of each row, and each entry of a model that learns."""
    # One leap that nothing explains, such as that of an unread inverter, must not outweigh many good looks.
    weight = tuning.WEIGHTIEST_MOVE_PU / np.maximum(np.abs(look.move_pu), tuning.WEIGHTIEST_MOVE_PU)
    fit = old.fit.extended(weight * look.move_pu, weight * look.modelled_pu)
    identification = old.identification
    model = rescaled(old.model, fit)
    if identification.belief and is_outgrown(model, fit):
        identification, model = reopened(
            now, identification, identification.belief, model.with_gain_applied()
        )
        fit = uncorrelated(len(model.row))
    elif now.control.learn:
        # Moves that answer an excess from before this look are no answer to a change of load within it.
        was_outside = _was_outside(now, smoothed.values_at_look, old.breaches)
        may_answer_load = not (now.snapshot.in_shadow or was_outside)
        fed_back = look.per_unit * now.bounds.by_measurement(has_bound & may_answer_load)
        identification, model = retried(
            now, identification, model, given, is_failing=bool(old.breaches.alarms)
        )
        identification, model = identify(now, identification, model, smoothed, _unfit_to_learn(old), fed_back)
        model = model if model.matrix is old.model.matrix else with_reach(model, now.actuators)
    jacobian = old.jacobian if model is old.model else now.bounds.linearise(model)
    return old._replace(model=model, jacobian=jacobian, fit=fit, identification=identification)


def _was_outside(now: Cycle, values: Floats, breaches: Breaches) -> bool:
    """Whether a measurement is far beyond its bound, or a voltage has stayed beyond it."""
    # A sum of outputs has no row that could learn.
    excess_pu = now.bounds.excess_pu(values, None, np.full(len(now.actuators.rating), np.nan))
    has_stayed = (breaches.lags >= tuning.STAYS_OUTSIDE_LAGS) & ~now.bounds.is_limit
    return any_of(((excess_pu > tuning.FAR_OUTSIDE_PU) | has_stayed) & ~now.bounds.is_mean)


def _unfit_to_learn(findings: Findings) -> Mask:
    """A meter teaches only while it seems to count the right way, or a reversed one would look right.

    The first deep cut says the most about which inverter feeds which phase, so one vote of the total power
    is enough. One phase alone wins too many votes by chance.
    """
    measurements = findings.model.measurements
    needed = np.where(measurements.is_total, 1.0, tuning.DECIDING_VOTES)
    follows = np.logical_or.reduceat(findings.votes >= needed, measurements.first)
    is_unfit: Mask = ~(measurements.is_voltage | follows[measurements.device])
    return is_unfit | findings.doubts.unmoved.is_stuck


def _own_change(now: Cycle, given: Situation) -> Floats:
    """The part of the outputs' last change that was the controller's doing, and not the sun's."""
    commands, response = given.commands, given.estimates.response
    # Soon after a limit is lifted, a rise may be a slow inverter's late answer.
    since_s = now.clock_s - tuning.LATE_ANSWER_LAGS * now.lag_s
    natural = response.change * (response.uncurtailed | np.isnan(commands.target))
    np.minimum(natural, 0.0, out=natural, where=commands.needed_at_s > since_s)
    # So may a fall, if the inverter has lately been too slow to count as following.
    natural[response.late_at_s > since_s] = 0.0
    if now.control.objective == "reference":
        # This objective moves a limit along with the available power that the inverter reports.
        p, sun_kw = now.actuators.p, given.estimates.rest_change[now.actuators.p]
        np.copyto(natural[p], sun_kw, where=~np.isnan(given.readings.p_available_kw + sun_kw))
    return response.change - natural
