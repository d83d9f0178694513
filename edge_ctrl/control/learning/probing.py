"""Small moves made on purpose, to see what they do.

A probe only narrows the range of some actuators for a lag. The QP solves within that range, and drops the
probe if it would break a constraint that holds.
"""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators, Range
from edge_ctrl.control.arrays import Floats, Mask, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.belief import Belief
from edge_ctrl.control.learning.identification import Identification
from edge_ctrl.control.model import KW_PER_MW
from edge_ctrl.control.optimisation.objective import Situation, Solution


class Probing(NamedTuple):
    probe: Range | None = None
    """Per actuator: the range that it is to keep until the next look."""
    wait_looks: int = 0
    """How long until the meters' direction may be tried again."""
    pause_looks: int = 1
    room_pu: float = 0.0
    """What is added to the band's margin, to make room for probes."""


def next_probe(
    now: Cycle,
    old: Probing,
    given: Situation,
    solution: Solution,
    votes: Floats,
    learning: Identification,
    is_settled: Mask,
) -> Probing:
    may_move = (
        given.roles.steered & now.actuators.may_probe & is_settled & ~given.estimates.response.unresponsive
    )
    # A P that is on its way would be cut by much more than the probe.
    step = _full_step(now.actuators)
    on_its_way = (
        np.maximum(np.abs(given.estimates.response.in_flight), given.estimates.response.change) > step / 4
    )
    may_move &= ~(on_its_way & now.actuators.is_p)
    if not old.wait_looks and (probe := _for_meters(now, given, solution, votes, may_move)):
        return Probing(probe, old.pause_looks, 2 * old.pause_looks)
    probe, room_pu = None, 0.0
    if learning.belief and learning.wants_probes:
        # One that was just probed rests for a look, so that it returns and does not wander off.
        may_move &= True if old.probe is None else np.isinf(old.probe[0]) & np.isinf(old.probe[1])
        if _is_held_by_a_branch(now, solution):
            probe = _for_the_branch(now, given, may_move)
        elif solution.is_out_of_reach(now) and _room_pu(given) <= 0:
            probe = _for_the_signs(now, given, solution, learning.belief, may_move)
        elif probe := _for_the_model(now, given, solution.pull, learning.belief, may_move):
            room_pu = tuning.PROBE_ROOM_PU * _one_phase_share(now)
    return Probing(probe, max(old.wait_looks - 1, 0), old.pause_looks, room_pu)


def _for_meters(
    now: Cycle, given: Situation, solution: Solution, votes: Floats, may_move: Mask
) -> Range | None:
    """Lower every inverter a little, until each meter has shown which way it counts.

    While a limit holds the inverters back, that would only take them further from it.
    """
    actuators, bounds, output = now.actuators, now.bounds, given.estimates.response.output
    if not bounds.has_limits or any_of(bounds.is_limit & (solution.multipliers > 0)):
        return None
    is_limited = bounds.by_measurement(bounds.is_limit) & now.model.measurements.is_power
    # A meter that is away would show nothing, and until it is back the power may not be raised again.
    is_limited &= ~np.isnan(given.readings.values)
    if not any_of(is_limited) or votes[is_limited].max() >= tuning.DECIDING_VOTES:
        return None
    step = _full_step(actuators)
    moves = may_move & actuators.is_p & (output - step > actuators.lower)
    return (np.full(len(moves), -np.inf), np.where(moves, output - step, np.inf)) if any_of(moves) else None


def _for_the_model(
    now: Cycle, given: Situation, pull: Floats, belief: Belief, may_move: Mask
) -> Range | None:
    """Move a random half of the least known actuators, while the sun shines and a bound is near."""
    actuators, output = now.actuators, given.estimates.response.output
    room_pu = _room_pu(given)
    if not 0 < room_pu < tuning.PROBE_WITHIN_PU:
        return None
    # What P does to a flow shows in the first cut, so a limit that is only near is worth no energy.
    is_near = given.estimates.prediction.smoothed_pu > -tuning.PROBE_P_WITHIN_PU
    if not any_of(is_near & ~now.bounds.is_limit):
        may_move = may_move & ~actuators.is_p
    step = _full_step(actuators)
    produces = (output - step > actuators.lower)[actuators.p][actuators.inverter]
    signs, lots = _chance(now).random((2, len(output)))
    rises = (
        ~actuators.is_p
        & ((signs < 0.5) | (output - step < actuators.lower))
        & (output + step < actuators.upper)
    )
    is_unknown = (belief.doubt() > tuning.PROBE_ABOVE_DOUBT) | belief.errors.calls_for_a_check
    step *= np.where(rises, 1.0, -1.0) * (may_move & produces & is_unknown)
    # Lowering a P costs its energy, and so does taking away a Q that holds the band.
    cost_kw = np.maximum(step * (pull - actuators.is_p), 0.0)
    curtailed_kw = (given.estimates.response.rest - output)[actuators.p].sum()
    allowed_kw = tuning.PROBE_COST_SHARE * output[actuators.p].sum()
    allowed_kw += tuning.PROBE_CURTAILED_SHARE * curtailed_kw * _one_phase_share(now)
    affordable = allowed_kw / max(cost_kw.sum(), 1e-9)
    step *= lots < np.where(cost_kw > 0, min(affordable, 0.5), 0.5)
    # The QP allows for the effect that the model expects. What it may get wrong must fit into the room.
    allowed_pu = max(
        tuning.RISK_SHARE * room_pu,
        tuning.CHECK_IN_NOISES * belief.errors.noise_pu * belief.errors.calls_for_a_check,
    )
    return _pinned(now, given, belief, step, allowed_pu)


def _is_held_by_a_branch(now: Cycle, solution: Solution) -> bool:
    """Whether a limit binds at a meter that has answered only a part of the inverters' moves."""
    model, measurements = now.model, now.model.measurements
    binds = now.bounds.by_measurement(now.bounds.is_limit & (solution.multipliers > 0))
    is_held = measurements.is_total & np.isin(measurements.device, measurements.device[binds])
    rating_kw = now.actuators.rating[now.actuators.p]
    passing_kw = model.matrix[model.row[is_held], now.actuators.p].dot(rating_kw)
    return any_of(passing_kw < tuning.PARTIAL_FLOW_SHARE * rating_kw.sum())


def _for_the_branch(now: Cycle, given: Situation, may_move: Mask) -> Range | None:
    """Lower a random half, to see who is behind the meter. The others may not take up that room.

    A limit leaves no room for the usual probes, and inverters that are all cut alike cannot be told apart.
    """
    actuators, step = now.actuators, _full_step(now.actuators)
    moves = may_move & actuators.is_p & (given.start - step > actuators.lower)
    moves &= _chance(now).random(len(step)) < 0.5
    most = np.where(actuators.is_p, given.start - step * moves, np.inf)
    return (np.full(len(step), -np.inf), most) if any_of(moves) else None


def _for_the_signs(
    now: Cycle, given: Situation, solution: Solution, belief: Belief, may_move: Mask
) -> Range | None:
    """While the band seems out of reach, take back a little of what may be doing more harm than good.

    On a street an entry may have been learned with the wrong sign. Its actuator then stands at the wrong end
    of its range, and in steady sun nothing else would move it.
    """
    actuators, response, multipliers = now.actuators, given.estimates.response, solution.multipliers
    if not _one_phase_share(now) or any_of(now.bounds.is_limit & (multipliers > 0)):
        return None
    pull_deviation = multipliers.sum() * belief.radii() / KW_PER_MW
    is_in_doubt = np.abs(solution.pull) < tuning.SURE_SIGN_DEVIATIONS * pull_deviation
    step = np.sign(solution.pull) * _full_step(actuators)
    has_sun = (response.rest > actuators.lower + np.abs(step))[actuators.p][actuators.inverter]
    step *= may_move & is_in_doubt & has_sun & (_chance(now).random(len(step)) < 0.5)
    return _pinned(now, given, belief, step, tuning.PROBE_OUTSIDE_PU)


def _pinned(now: Cycle, given: Situation, belief: Belief, step: Floats, allowed_pu: float) -> Range | None:
    """The probe that makes as much of this step as keeps its uncertain effect within `allowed_pu`."""
    if not any_of(moves := step != 0):
        return None
    spread = belief.prior_variance * step if belief.errors.calls_for_a_check else belief.covariance.dot(step)
    risk_pu = math.sqrt(max(step.dot(spread), 1e-18))
    pinned = given.start + step * min(allowed_pu / risk_pu, 1.0)
    # A P that is lowered may go lower still, if a constraint needs that.
    has_floor = moves & ~(now.actuators.is_p & (step < 0))
    return np.where(has_floor, pinned, -np.inf), np.where(moves, pinned, np.inf)


def _full_step(actuators: Actuators) -> Floats:
    return np.where(actuators.is_p, *tuning.PROBE_SHARE) * actuators.rating


def _room_pu(given: Situation) -> float:
    """How far the nearest bound is. It is negative while one is broken."""
    return -float(np.fmax.reduce(given.estimates.prediction.smoothed_pu, initial=-1.0))


def _chance(now: Cycle) -> "np.random.Generator":
    """The type is quoted, since loading that module costs 2 MiB on a site that never probes."""
    return np.random.default_rng(round(now.clock_s / now.control.period_s))


def _one_phase_share(now: Cycle) -> float:
    """The guess is poor for one-phase inverters, so for them it pays to spend more on probes."""
    return float(1 - now.model.measurements.spans_all_phases[now.actuators.inverters].mean())
