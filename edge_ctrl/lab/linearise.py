"""`identify --grid`: the sensitivity by linearising a scenario's feeder in each of its switching states."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from edge_ctrl.commission.estimate import OPERATING_POINT_SHARE
from edge_ctrl.commission.model import Identified, names_of, uncertainty_share
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats
from edge_ctrl.lab.scenario.loading import Scenario, load_scenario
from edge_ctrl.problems import InputError, Problem, suggest
from edge_ctrl.tables.names import NameIndex
from edge_ctrl.tables.sensitivity import Sensitivity
from edge_ctrl.tables.table import refuse
from simulators.network.powerflow import PowerFlowError
from simulators.plant.setup import GridEvent
from simulators.plant.simulation import Plant

_CENTRING_ROUNDS = 200


def identify_from_grid(site: Site, paths: list[Path]) -> Identified:
    states = np.array([state for path in paths for state in _states(site, path)])
    centre, radius = centre_and_radius(states)
    radius = np.maximum(radius, OPERATING_POINT_SHARE * np.linalg.norm(centre, axis=0))
    share = uncertainty_share(centre, radius, np.ones(len(radius), dtype=bool))
    count = "1 switching state" if len(states) == 1 else f"{len(states)} switching states"
    basis = f"{count} of {', '.join(path.name for path in paths)}"
    return Identified(Sensitivity(*names_of(site), centre, radius), basis, share)


def centre_and_radius(states: Floats) -> tuple[Floats, Floats]:
    """Per column, nearly the smallest ball that holds it in every state. NaN marks a device cut off."""
    known = np.isfinite(states).sum(axis=0)
    states = np.where(np.isnan(states), np.nansum(states, axis=0) / np.maximum(known, 1), states)
    centre, columns = states.mean(axis=0), np.arange(states.shape[2])
    best, radius = centre, np.linalg.norm(states - centre, axis=1).max(axis=0)
    # Bădoiu and Clarkson's steps towards the farthest point. For two states the mean is already right.
    for number in range(_CENTRING_ROUNDS if len(states) > 2 else 0):
        distances = np.linalg.norm(states - centre, axis=1)
        best = np.where(distances.max(axis=0) < radius, centre, best)
        radius = np.minimum(radius, distances.max(axis=0))
        centre = centre + (states[distances.argmax(axis=0), :, columns].T - centre) / (number + 2)
    return best, radius


def _states(site: Site, path: Path) -> list[Floats]:
    """Each with the loads and the sun of time 0, so that they differ by the switching alone."""
    if path.suffix.casefold() in (".m", ".mat"):
        mend = "Name a scenario file, which gives the feeder and a table of the inverters' buses."
        raise InputError(Problem(path, "", "a feeder file does not say where the inverters are", mend))
    scenario = load_scenario(path)
    rows, columns = _positions(site, scenario)
    setup = scenario.setup
    start = tuple(event for event in setup.events if event.at_s <= 0)
    later = sorted((event for event in setup.events if event.at_s > 0), key=lambda event: event.at_s)
    histories = [start]
    for _, together in groupby(later, key=lambda event: event.at_s):
        switches = [
            GridEvent(0.0, each.move_source_to_bus, each.open_branch, each.close_branch) for each in together
        ]
        if any(switch != GridEvent() for switch in switches):
            histories.append((*histories[-1], *switches))
    states: list[Floats] = []
    for events in histories:
        try:
            plant = Plant(replace(setup, events=events))
            matrix = plant.sensitivity()
        except PowerFlowError as error:
            raise scenario.collapse(error) from None
        is_live = plant.true.v_pu > 0
        matrix = np.where(np.outer(is_live, np.tile(is_live[: len(setup.inverters)], 2)), matrix, np.nan)
        state = matrix[np.ix_(rows, columns)]
        if not any(np.allclose(state, known, rtol=1e-6, atol=0, equal_nan=True) for known in states):
            states.append(state)
    return states


def _positions(site: Site, scenario: Scenario) -> tuple[list[int], list[int]]:
    """Where the site's voltages and inputs stand among the scenario's."""
    inverters = [each.name for each in scenario.setup.inverters]
    names = inverters + [each.name for each in scenario.setup.meters]
    index, rows, problems = NameIndex(names), [], []
    for at, device in enumerate(site.devices):
        is_inverter = at < len(site.inverters)
        found = [row for row in index.find(device.name) if row < len(inverters) or not is_inverter]
        rows += found[:1]
        if not found:
            cause = f'has no {"inverter" if is_inverter else "meter"} "{device.name}", which the site has'
            mend = suggest(device.name, set(names) - {device.name}, "Add it, with its bus.")
            problems.append(Problem(scenario.path, "", cause, mend))
    refuse(problems)
    own = rows[: len(site.inverters)]
    return rows, own + [row + len(inverters) for row in own]
