"""Gathers the doubts about single measurements, and leaves out those that must not be acted on."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Mask, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.look import Look
from edge_ctrl.control.optimisation.objective import Situation, Solution
from edge_ctrl.control.signals import Doubt, Suspect
from edge_ctrl.control.validation.bad_data import Readings
from edge_ctrl.control.validation.biased_voltages import Bias, find_biases
from edge_ctrl.control.validation.unmoved_values import Unmoved, all_moving, find_unmoved


class Doubts(NamedTuple):
    unmoved: Unmoved
    biases: dict[int, Bias]
    left_out: Mask | None = None
    suspects: tuple[Suspect, ...] = ()
    tried: Mask | None = None
    """Per actuator: it was steered when a voltage was found immovable. None while there is none."""


def no_doubts(measurements: int) -> Doubts:
    return Doubts(all_moving(np.full(measurements, np.nan)), {})


def believed(now: Cycle, readings: Readings, doubts: Doubts) -> Readings:
    for left_out in (doubts.left_out, now.model.is_out_of_reach, now.snapshot.ignored):
        if left_out is not None:
            readings = readings._replace(values=np.where(left_out, np.nan, readings.values))
    return readings


def reconsider(now: Cycle, old: Doubts, look: Look, given: Situation, solution: Solution) -> Doubts:
    bounds, estimates = now.bounds, given.estimates
    excess_pu = bounds.excess_pu(look.values, now.snapshot.resolution, estimates.response.output)
    margin_pu = estimates.prediction.margin.total_pu
    if now.control.average_s:
        # Under a mean, a reading may rightly be outside the band. It presses only if it is far from its aim.
        excess_pu = np.where(bounds.is_mean, excess_pu + margin_pu - tuning.TELLING_PU, excess_pu)
        margin_pu = margin_pu * ~bounds.is_mean
    is_pressed = bounds.by_measurement(excess_pu > -margin_pu / 2)
    is_outside = is_pressed & bounds.by_measurement(excess_pu > 0) if any_of(is_pressed) else is_pressed
    unmoved = find_unmoved(now, old.unmoved, look, is_outside, is_pressed)
    unmoved, tried = _with_new_actuators(unmoved, old.tried, given.roles.steered)
    left_out, is_immovable = unmoved.is_stuck | unmoved.is_immovable, unmoved.is_immovable
    if now.model.is_out_of_reach is not None:
        is_immovable = is_immovable | now.model.is_out_of_reach & is_pressed
    biases = find_biases(now, old.biases, look.values, given, solution, left_out | is_immovable)
    rows, is_immovable = now.model.measurements.rows, is_immovable & ~unmoved.is_stuck
    suspects = [Suspect(rows[at], Doubt.STUCK) for at in unmoved.is_stuck.nonzero()[0]]
    suspects += [Suspect(rows[at], Doubt.IMMOVABLE) for at in is_immovable.nonzero()[0]]
    named = {each.measurement for each in old.suspects if each.doubt is Doubt.BIASED}
    for at, bias in biases.items():
        if bias.looks >= tuning.BIAS_LOOKS or rows[at] in named:
            suspects.append(Suspect(rows[at], Doubt.BIASED, bias.gap_pu, bias.cost_kw))
    return Doubts(unmoved, biases, left_out if any_of(left_out) else None, tuple(suspects), tried)


def _with_new_actuators(unmoved: Unmoved, tried: Mask | None, steered: Mask) -> tuple[Unmoved, Mask | None]:
    """An inverter that was away may move what the others could not, so the voltages are believed again."""
    if not any_of(unmoved.is_immovable):
        return unmoved, None
    if tried is None or not any_of(steered & ~tried):
        return unmoved, steered if tried is None else tried
    return unmoved._replace(is_immovable=np.zeros_like(unmoved.is_immovable)), None
