"""Where a meter's current transformers sit, and what the devices read."""

import math
from typing import NamedTuple

import numpy as np

from simulators.network.feeder import Feeder, Phasors, SwitchingError
from simulators.network.powerflow import Floats
from simulators.plant.setup import Meter


class Readings(NamedTuple):
    """True values, with a column for each of the phases a, b and c. NaN is a phase that a device lacks."""

    phase_v_pu: Floats
    """A row for each inverter and then each meter; 0 when cut off from the source."""
    flow_kw: Floats
    """A row for each meter, positive towards the source. NaN for a meter without a branch."""
    flow_kvar: Floats
    flow_a: Floats
    """The current's magnitude. NaN also where the bus's nominal voltage is unknown."""


class Solution(NamedTuple):
    """A power flow's result, with the rows and columns of `Readings`, and a last axis for several cases."""

    v_pu: Floats
    flow_kva: Phasors
    current_pu: Floats


class MeteredEnd(NamedTuple):
    branch: int
    """Its position among the feeder's branches."""
    is_to_end: bool
    sign: float
    """1 if power that enters the branch here flows towards the source, and otherwise -1."""


def metered_ends(feeder: Feeder, meter: Meter) -> list[MeteredEnd]:
    """The branch ends whose flows the meter adds up. Later switching does not turn a meter round."""
    if meter.branch is None:
        return []
    hops, ends = feeder.hops_from_source(), []
    for at in feeder.find_branches(meter.branch):
        branch = feeder.branches[at]
        if meter.bus not in (branch.from_bus, branch.to_bus):
            joined = f"buses {feeder.bus_label(branch.from_bus)} and {feeder.bus_label(branch.to_bus)}"
            raise SwitchingError(f"its branch joins {joined}, and not bus {feeder.bus_label(meter.bus)}")
        is_to_end = meter.bus == branch.to_bus
        other = branch.from_bus if is_to_end else branch.to_bus
        leads_to_source = hops.get(other, math.inf) < hops.get(meter.bus, math.inf)
        ends.append(MeteredEnd(at, is_to_end, 1.0 if leads_to_source else -1.0))
    return ends


def source_ends(feeder: Feeder) -> list[MeteredEnd]:
    """The branch ends through which the whole feeder exports."""
    return [
        MeteredEnd(at, branch.to_bus == feeder.source_bus, -1.0)
        for at, branch in enumerate(feeder.branches)
        if feeder.source_bus in (branch.from_bus, branch.to_bus)
    ]


def nudged(inverter_kva: Phasors, nudge_kw: float) -> Phasors:
    """A column with each inverter's P raised, then one with each Q raised, and last one with no change."""
    count = len(inverter_kva)
    nudges = np.hstack([np.eye(count), 1j * np.eye(count), np.zeros((count, 1))])
    return inverter_kva[:, np.newaxis] + nudge_kw * nudges
