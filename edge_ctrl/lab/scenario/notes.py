"""What is in doubt about a scenario whose files are each valid, once they are put together."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import combinations, pairwise

import numpy as np

from edge_ctrl.lab.scenario.keys import ScenarioFile
from edge_ctrl.lab.scenario.series import Starts
from edge_ctrl.lab.scenario.tables import InverterRow
from simulators.network.grid import Grid
from simulators.network.powerflow import PowerFlowError
from simulators.plant.setup import PlantSetup

_DAY_S = 86400
# One file may stamp each quarter of an hour with its start, and another with its end.
_LARGEST_OFFSET_S = 900
_SUPPLY_RANGE_PU = (0.9, 1.1)


def scenario_notes(
    file: ScenarioFile, setup: PlantSetup, rows: Sequence[InverterRow], starts: Starts
) -> Iterator[str]:
    if file.pv is None and any(row.pv for row in rows):
        yield f"{file.inverters}: the scenario names no pv file, so every inverter has full sun."
    if file.start_s and all(load.shape is None for load in setup.feeder.loads):
        yield f"{file.feeder}: its loads have no shapes, so start_s has no effect."
    yield from _clipping_notes(setup)
    for source, series in ((file.pv, setup.pv), (file.load, setup.load), (file.load_kw, setup.load_kw)):
        times_s = series.times_s
        # A row often stands for the interval that it starts, so a series may end one interval early without a
        # note.
        if len(times_s) > 1 and 2 * times_s[-1] - times_s[-2] < (file.duration_s or 0):
            yield f"{source}: it ends at {times_s[-1]:g} s; its last row holds from then on."
    yield from _offset_notes(file, setup, starts)
    yield from _voltage_notes(file, setup)


def _clipping_notes(setup: PlantSetup) -> Iterator[str]:
    scalings = sorted((event.at_s, event.pv_scale) for event in setup.events if event.pv_scale is not None)
    followed = setup.pv.positions([each.pv for each in setup.inverters])
    for (from_s, scale), (until_s, _) in pairwise([*scalings, (math.inf, 1.0)]):
        if scale > 1 and (share := scale * setup.pv.highest(from_s, until_s)[followed].max()) > 1:
            yield (
                f"pv_scale = {scale:g} at {from_s:g} s gives up to {share:.0%} of an inverter's rating, and "
                "is clipped at the rating. For larger inverters, raise rated_kw or use --hosting-capacity."
            )


def _offset_notes(file: ScenarioFile, setup: PlantSetup, starts: Starts) -> Iterator[str]:
    """Dates may differ on purpose, as for a sunny day with another day's loads. Times of day may not."""
    for (one, start), (other, other_start) in combinations(starts.items(), 2):
        if _are_apart(start, other_start):
            yield (
                f"{one} starts at {start:%H:%M%z} and {other} at {other_start:%H:%M%z}, but both are taken "
                "as time 0, so they are out of step. Cut them to start at the same time of day."
            )
    metered = set(setup.load_kw.names)
    if starts and any(load.shape and load.name not in metered for load in setup.feeder.loads):
        source, start = next(iter(starts.items()))
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
        if _are_apart(start, shapes_start := midnight + timedelta(seconds=file.start_s % _DAY_S)):
            yield (
                f"{source} starts at {start:%H:%M}, but the load shapes of {file.feeder} at "
                f"{shapes_start:%H:%M}. To bring them into step, set start_s = {(start - midnight).seconds}."
            )


def _are_apart(one: datetime, other: datetime) -> bool:
    if not (one.tzinfo and other.tzinfo):
        one, other = one.replace(tzinfo=None), other.replace(tzinfo=None)
    return _LARGEST_OFFSET_S < (one - other).total_seconds() % _DAY_S < _DAY_S - _LARGEST_OFFSET_S


def _voltage_notes(file: ScenarioFile, setup: PlantSetup) -> Iterator[str]:
    """A wrong voltage base or unit still gives a power flow, but seldom one that a real feeder could have."""
    nothing = np.zeros(len(setup.inverters))
    try:
        grid = Grid(setup)
        v_pu = grid.read(nothing, nothing).phase_v_pu
    except PowerFlowError:
        # The run reports this itself, as an error.
        return
    off_pu = np.nan_to_num(np.abs(v_pu - 1)) * grid.energised[:, np.newaxis]
    device, phase = np.unravel_index(off_pu.argmax(), off_pu.shape)
    if off_pu.any() and not _SUPPLY_RANGE_PU[0] <= v_pu[device, phase] <= _SUPPLY_RANGE_PU[1]:
        worst = setup.devices[device]
        yield (
            f"{file.feeder}: even without PV, {worst.name} starts at {v_pu[device, phase]:.3f} p.u. of "
            f"{worst.v_nominal_v:g} V. Check the voltage bases, and the units of the loads and impedances."
        )
