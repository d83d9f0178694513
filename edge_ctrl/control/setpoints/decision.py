"""Gives the setpoints per inverter, with the reason for each and the alarms."""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Codes, Floats, Mask, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.looks import Findings
from edge_ctrl.control.optimisation.objective import Situation, Solution
from edge_ctrl.control.setpoints.bumpless_transfer import Commands
from edge_ctrl.control.signals import Alarm, Decision, Reason
from edge_ctrl.control.validation.lost_meters import Meters


def explain(
    now: Cycle, given: Situation, solution: Solution, commands: Commands, findings: Findings, meters: Meters
) -> Decision:
    actuators, response, prediction = now.actuators, given.estimates.response, given.estimates.prediction
    return Decision(
        p_limit_kw=commands.asked[actuators.p],
        q_kvar=commands.asked[actuators.q],
        reason=_reasons(now, given, solution, commands),
        quality=given.readings.quality,
        unresponsive=actuators.either(_ignores_its_setpoint(now, given)),
        p_available_kw=np.where(given.readings.good[actuators.inverters], response.rest[actuators.p], np.nan),
        alarms=_alarms(now, given, solution, findings, meters.alarms),
        q_on_break=actuators.none[actuators.q] if given.roles.q_on_break is None else given.roles.q_on_break,
        mean_values=None if prediction.window is None else prediction.window.mean,
        model_known=findings.identification.known,
        suspects=findings.doubts.suspects,
        limit_share=None if now.limit_share is None else _notable(now.limit_share[actuators.p]),
        has_spike=given.readings.has_spike,
        is_reversed=meters.is_reversed,
        believes_export=meters.has_export,
        is_over_limit=_is_positive_at_a_limit(now, prediction.steps.measured_pu),
        is_at_limit=_is_positive_at_a_limit(now, solution.multipliers),
    )


def _ignores_its_setpoint(now: Cycle, given: Situation) -> Mask:
    """A Q that falls short at a low power factor is not counted on either, but that is no fault."""
    actuators, response, commands = now.actuators, given.estimates.response, given.commands
    if not any_of(response.unresponsive[actuators.q]):
        return response.unresponsive
    given_kvar, p_kw = response.output * np.sign(commands.target), response.output[actuators.inverter]
    is_limited: Mask = response.is_measured & ~actuators.is_p & (given_kvar < np.abs(commands.target))
    is_limited &= given_kvar + actuators.tolerance >= tuning.LIMITED_Q_PER_P * np.abs(p_kw)
    if commands.was_dropped is not None:
        is_limited &= ~commands.was_dropped
    return response.unresponsive & ~is_limited


def _is_positive_at_a_limit(now: Cycle, per_bound: Floats) -> bool:
    return now.bounds.has_limits and any_of(now.bounds.is_limit & (per_bound > 0))


def _notable(share: Floats) -> Floats | None:
    is_notable = share < tuning.NOTABLE_LIMIT_SHARE
    return np.where(is_notable, share, 1.0) if any_of(is_notable) else None


def _alarms(
    now: Cycle, given: Situation, solution: Solution, findings: Findings, meter_alarms: Alarm
) -> Alarm:
    alarms = findings.breaches.alarms
    # Joining flags is slow, and there are seldom any.
    if given.roles.alarms or meter_alarms:
        alarms |= given.roles.alarms | meter_alarms
    if findings.identification.alarm_looks:
        alarms |= Alarm.MODEL_CHANGED
    if given.roles.is_site_fallback:
        return alarms
    if solution.is_out_of_reach(now) and any_of(given.roles.steered):
        is_recent = solution.bound_at_s > now.clock_s - tuning.UNREACHABLE_AFTER_LAGS * now.lag_s
        cause = Alarm.BAND_YIELDS if any_of(is_recent & now.bounds.is_limit) else Alarm.BAND_UNREACHABLE
        alarms = alarms & ~Alarm.BAND_BROKEN | cause
    return alarms | Alarm.OSCILLATION if findings.damping.alarm_looks else alarms


def _reasons(now: Cycle, given: Situation, solution: Solution, commands: Commands) -> Codes:
    """Each assignment overrules those before it."""
    actuators, roles, is_band = now.actuators, given.roles, now.control.objective == "band"
    reason = np.zeros(len(now.snapshot.p_kw), dtype=np.int8)
    if actuators.is_capped is not None:
        reason[actuators.has_site_cap] = int(Reason.CAPPED)
    is_commanded = actuators.either(~np.isnan(commands.setpoint))
    reason[is_commanded] = int(Reason.RETURNING if is_band else Reason.REFERENCE)
    if is_band and any_of(is_commanded):
        _name_the_bounds(now, solution, ~np.isnan(commands.target), reason)
        if now.probe is not None:
            is_probed = commands.target > now.probe[1] - 1e-9
            # A probe of Q loses no energy, so it does not hide why the same inverter's P is limited.
            is_probed[actuators.q] &= np.isnan(commands.target[actuators.p])
            reason[actuators.either(is_probed)] = int(Reason.PROBING)
    if not roles.steers_all:
        reason[~actuators.either(roles.steered)] = int(Reason.HOLDING)
        fallback = Reason.SITE_FALLBACK if roles.is_site_fallback else Reason.LOST_FALLBACK
        reason[roles.fallen_back[actuators.p]] = int(fallback)
        reason[~actuators.either(actuators.controllable)] = int(Reason.NOT_CONTROLLED)
    return reason


def _name_the_bounds(now: Cycle, solution: Solution, has_target: Mask, reason: Codes) -> None:
    """Give each inverter the reason of the bounds that pull hardest on its P, or else on its Q."""
    actuators, multipliers = now.actuators, solution.multipliers
    kinds = sorted(set(now.bounds.reason[multipliers > 0].tolist()))
    if len(kinds) == 1:
        pull = solution.pull * has_target
        reason[(pull[actuators.p] > 1e-9) | (np.abs(pull[actuators.q]) > 1e-9)] = kinds[0]
    elif kinds:
        pulls = np.array([now.jacobian.pull(multipliers * (now.bounds.reason == kind)) for kind in kinds])
        pulls *= has_target
        for part in (np.abs(pulls[:, actuators.q]), pulls[:, actuators.p]):
            is_pulled = part.max(axis=0) > 1e-9
            reason[is_pulled] = np.array(kinds)[part.argmax(axis=0)[is_pulled]]
