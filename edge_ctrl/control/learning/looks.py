"""Once a lag, looks at how the measurements have answered the outputs, and passes that on to each learner."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, any_of
from edge_ctrl.control.constraints import Bounds, Jacobian
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.gain import Correlation, rescaled
from edge_ctrl.control.learning.look import Look
from edge_ctrl.control.learning.oscillation import Damping, damp
from edge_ctrl.control.learning.probing import Probing, try_meters
from edge_ctrl.control.model import Model
from edge_ctrl.control.optimisation.objective import Situation, Solution
from edge_ctrl.control.validation.broken_limits import Breaches, count_breaches
from edge_ctrl.control.validation.meter_direction import count_votes


class Findings(NamedTuple):
    """What the looks have found so far."""

    model: Model
    jacobian: Jacobian
    fit: Correlation
    damping: Damping
    breaches: Breaches
    votes: Floats
    """Per measurement: the evidence that a meter's power counts the right way."""
    probing: Probing = Probing()


class Learned(NamedTuple):
    findings: Findings
    looked_at_s: float
    values_pu: Floats
    """Per measurement, at the last look."""
    change: Floats
    """Per actuator: how far its output has moved since that look."""
    own_change: Floats
    """The part of that change which the controller caused."""


def nothing_learned(model: Model, bounds: Bounds, clock_s: float) -> Learned:
    still, zeros = np.zeros(model.matrix.shape[1]), np.zeros(len(model.row))
    fit, breaches = Correlation(zeros, zeros, zeros), Breaches(np.zeros(len(bounds.subject)))
    findings = Findings(model, bounds.linearise(model), fit, Damping(fit, zeros, zeros), breaches, zeros)
    return Learned(findings, clock_s, zeros + np.nan, still, still)


def learn(now: Cycle, old: Learned, given: Situation, solution: Solution) -> Learned:
    findings = old.findings
    if now.jacobian is not findings.jacobian:
        findings = findings._replace(model=now.model, jacobian=now.jacobian)
    change, own = old.change + given.estimates.response.change, old.own_change + _own_change(now, given)
    if not now.has_passed(now.lag_s * given.estimates.slowdown, old.looked_at_s):
        return Learned(findings, old.looked_at_s, old.values_pu, change, own)
    per_unit = now.model.measurements.pu_per_unit(now.actuators.fleet_kw)
    values_pu = per_unit * given.readings.values
    modelled_pu, own_pu = per_unit * now.model.effect(change), per_unit * now.model.effect(own)
    moves_pu = np.array((values_pu - old.values_pu, modelled_pu, own_pu))
    move_pu, modelled_pu, own_pu = np.where(np.isnan(moves_pu[0]), 0.0, moves_pu)
    look = Look(values_pu, move_pu, modelled_pu, own_pu, change)
    findings = _judge(now, findings, look, given, solution)
    return Learned(findings, now.clock_s, values_pu, 0.0 * change, 0.0 * change)


def _judge(now: Cycle, old: Findings, look: Look, given: Situation, solution: Solution) -> Findings:
    bounds, estimates = now.bounds, given.estimates
    fit = old.fit.extended(look.move_pu, look.modelled_pu)
    model = rescaled(old.model, fit)
    jacobian = old.jacobian if model is old.model else bounds.linearise(model)
    since_s = now.clock_s - tuning.BINDS_FOR_LOOKS * now.lag_s * estimates.slowdown
    binds = bounds.by_measurement(solution.bound_at_s > since_s)
    damping = damp(old.damping, look.move_pu, look.own_pu, model.gain, binds)
    breaches = count_breaches(now, old.breaches, estimates.prediction.judged_pu(bounds), estimates.slowdown)
    votes, probing = old.votes, old.probing
    if not now.snapshot.in_shadow and any_of(model.measurements.is_power):
        votes = count_votes(now, votes, look)
        is_held_back = any_of(bounds.is_limit & (solution.multipliers > 0))
        probing = try_meters(now, probing, given, votes, is_held_back=is_held_back)
    return Findings(model, jacobian, fit, damping, breaches, votes, probing)


def _own_change(now: Cycle, given: Situation) -> Floats:
    """The part of the outputs' last change that was the controller's doing, and not the sun's."""
    commands, response = given.commands, given.estimates.response
    # Soon after a limit is lifted, a rise may be a slow inverter's late answer.
    is_late = commands.needed_at_s > now.clock_s - tuning.LATE_ANSWER_LAGS * now.lag_s
    natural = response.change * (response.uncurtailed | np.isnan(commands.target))
    np.minimum(natural, 0.0, out=natural, where=is_late)
    if now.control.objective == "reference":
        # This objective moves a limit along with the available power that the inverter reports.
        p, sun_kw = now.actuators.p, given.estimates.rest_change[now.actuators.p]
        np.copyto(natural[p], sun_kw, where=~np.isnan(given.readings.p_available_kw + sun_kw))
    return response.change - natural
