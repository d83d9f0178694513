"""`identify --grid`: the sensitivity by linearising a scenario's feeder in each of its switching states."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from edge_ctrl.commission.estimate import OPERATING_POINT_SHARE
from edge_ctrl.commission.model import Identified, names_of, uncertainty_share
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, places
from edge_ctrl.lab.scenario.feeder_file import FEEDER_SUFFIXES
from edge_ctrl.lab.scenario.loading import Scenario, load_scenario
from edge_ctrl.lab.scenario.plant_rows import PlantRows
from edge_ctrl.problems import InputError, Problem, RunError, first_few, suggest
from edge_ctrl.tables.names import NameIndex
from edge_ctrl.tables.sensitivity import Sensitivity
from edge_ctrl.tables.table import refuse
from simulators.network.powerflow import PowerFlowError
from simulators.plant.setup import GridEvent
from simulators.plant.simulation import Plant

_CENTRING_ROUNDS = 200


def identify_from_grid(site: Site, paths: list[Path]) -> Identified:
    scenarios = [*map(_scenario, paths)]
    found = [state for scenario in scenarios for state in _states(site, scenario)]
    rows = found[0].rows
    if any(state.rows != rows for state in found):
        cause = "the scenarios differ in the devices' phases, or in which meters have a branch"
        raise InputError(Problem("--grid", "", cause, "Give scenarios of one and the same feeder."))
    states, is_voltage = (
        np.array([state.matrix for state in found]),
        np.array([row.is_voltage for row in rows]),
    )
    is_known = np.isfinite(states).any(axis=(0, 2))
    if dead := list(
        dict.fromkeys(row.device for row, known in zip(rows, is_known, strict=True) if not known)
    ):
        raise RunError(
            f"No switching state supplies {first_few(dead)}, so that part of the sensitivity is unknown. "
            "Close the branch, or add a --grid in which it is closed."
        )
    centre, radius = centre_and_radius(states[:, is_voltage])
    radius = np.maximum(radius, OPERATING_POINT_SHARE * np.linalg.norm(centre, axis=0))
    share = uncertainty_share(centre, radius, np.ones(len(radius), dtype=bool))
    matrix = np.empty(states.shape[1:])
    matrix[is_voltage], matrix[~is_voltage] = centre, centre_and_radius(states[:, ~is_voltage])[0]
    count = "1 switching state" if len(states) == 1 else f"{len(states)} switching states"
    basis = f"{count} of {', '.join(path.name for path in paths)}"
    metered = {row.device for row in rows if not row.is_voltage}
    warnings = tuple(
        f"The scenario gives {meter.name} no branch, so it has rows only for its voltage."
        for meter in site.meters
        if meter.has_limit and meter.name not in metered
    )
    notes = dict.fromkeys(note for scenario in scenarios for note in scenario.notes)
    return Identified(Sensitivity(*names_of(site), matrix, radius, rows), basis, share, (*notes, *warnings))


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


def _scenario(path: Path) -> Scenario:
    if path.suffix.casefold() in FEEDER_SUFFIXES:
        mend = "Name a scenario file, which gives the feeder and a table of the inverters' buses."
        raise InputError(Problem(path, "", "a feeder file does not say where the inverters are", mend))
    return load_scenario(path)


def _states(site: Site, scenario: Scenario) -> list[Sensitivity]:
    """Each with the loads and the sun of time 0, so that they differ by the switching alone."""
    devices, columns = _positions(site, scenario)
    setup = scenario.setup
    site_names = {setup.devices[at].name: each.name for at, each in zip(devices, site.devices, strict=True)}
    wanted = {meter.name for meter in site.flow_meters}
    metered = [each.name for each in setup.meters if each.branch and site_names.get(each.name) in wanted]
    layout = PlantRows(setup, metered, own_letters=True)
    start = tuple(event for event in setup.events if event.at_s <= 0)
    later = sorted((event for event in setup.events if event.at_s > 0), key=lambda event: event.at_s)
    histories = [start]
    for _, together in groupby(later, key=lambda event: event.at_s):
        switches = [
            GridEvent(0.0, each.move_source_to_bus, each.open_branch, each.close_branch) for each in together
        ]
        if any(switch != GridEvent() for switch in switches):
            histories.append((*histories[-1], *switches))
    states: list[Sensitivity] = []
    for events in histories:
        try:
            plant = Plant(replace(setup, events=events))
            whole = layout.sensitivity(plant.linearise())
        except PowerFlowError as error:
            raise scenario.collapse(error) from None
        is_live = plant.true.v_pu > 0
        owner = places([row.device for row in whole.rows], whole.voltage_names)
        is_known = np.outer(is_live[owner], np.tile(is_live[: len(setup.inverters)], 2))
        rows = np.concatenate([np.flatnonzero(owner == at) for at in devices])
        matrix = np.where(is_known, whole.matrix, np.nan)[rows][:, columns]
        labels = tuple(whole.rows[at]._replace(device=site_names[whole.rows[at].device]) for at in rows)
        if not any(np.allclose(matrix, known.matrix, rtol=1e-6, atol=0, equal_nan=True) for known in states):
            states.append(Sensitivity(*names_of(site), matrix, rows=labels))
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
