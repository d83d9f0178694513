"""Gives the setpoints per inverter, with the reason for each and the alarms."""

import numpy as np

from edge_ctrl.control.arrays import Codes, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.optimisation.objective import Situation, Solution
from edge_ctrl.control.setpoints.bumpless_transfer import Commands
from edge_ctrl.control.signals import Alarm, Decision, Reason

_NO_ALARM = Alarm(0)


def explain(now: Cycle, given: Situation, solution: Solution, commands: Commands, rings: bool) -> Decision:
    actuators, response = now.actuators, given.estimates.response
    alarms = Alarm.BAND_UNREACHABLE if now.clock_s < solution.alarm_until_s else _NO_ALARM
    if rings:
        alarms |= Alarm.OSCILLATION
    return Decision(
        p_limit_kw=commands.asked[actuators.p],
        q_kvar=commands.asked[actuators.q],
        reason=_reasons(now, given, solution, commands),
        quality=given.readings.quality,
        unresponsive=actuators.either(response.unresponsive),
        p_available_kw=np.where(given.readings.good[actuators.inverters], response.rest[actuators.p], np.nan),
        alarms=Alarm.TOO_FEW_VOLTAGES if given.roles.is_site_fallback else alarms,
        q_on_break=actuators.none[actuators.q] if given.roles.q_on_break is None else given.roles.q_on_break,
    )


def _reasons(now: Cycle, given: Situation, solution: Solution, commands: Commands) -> Codes:
    """Each assignment overrules those before it."""
    actuators, roles, is_band = now.actuators, given.roles, now.control.objective == "band"
    reason = np.zeros(len(now.snapshot.p_kw), dtype=np.int8)
    if actuators.is_capped is not None:
        reason[actuators.is_capped[actuators.p]] = int(Reason.CAPPED)
    is_commanded = actuators.either(~np.isnan(commands.setpoint))
    reason[is_commanded] = int(Reason.RETURNING if is_band else Reason.REFERENCE)
    if is_band and any_of(is_commanded):
        pull = solution.pull * ~np.isnan(commands.target)
        reason[pull[actuators.q] < -1e-9] = int(Reason.UNDERVOLTAGE)
        reason[actuators.either(pull > 1e-9)] = int(Reason.OVERVOLTAGE)
    if not roles.steers_all:
        reason[~actuators.either(roles.steered)] = int(Reason.HOLDING)
        fallback = Reason.SITE_FALLBACK if roles.is_site_fallback else Reason.LOST_FALLBACK
        reason[roles.fallen_back[actuators.p]] = int(fallback)
        reason[~actuators.either(actuators.controllable)] = int(Reason.NOT_CONTROLLED)
    return reason
