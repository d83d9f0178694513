"""Everything that the controller remembers, and how that survives a change of configuration."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from edge_ctrl.control.arrays import Indices, places
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.estimates import Estimates
from edge_ctrl.control.learning.looks import Learned
from edge_ctrl.control.model import actuator_places
from edge_ctrl.control.optimisation.objective import Solution
from edge_ctrl.control.setpoints.bumpless_transfer import Commands
from edge_ctrl.control.validation.bad_data import Screening
from edge_ctrl.control.validation.fallback import Watch
from edge_ctrl.control.validation.lost_meters import Meters

_Arrays = TypeVar("_Arrays", bound=tuple[Any, ...])


class ControllerState(NamedTuple):
    """Callers only hand it back. It is never changed: each step returns a new one."""

    last: Cycle | None
    screening: Screening
    meters: Meters
    watch: Watch
    estimates: Estimates
    solution: Solution
    commands: Commands
    learned: Learned
    is_prepared: bool = True
    """`last` was made by the same controller, so its gains and bounds still hold."""


def carried_over(fresh: ControllerState, old: ControllerState) -> ControllerState:
    """`fresh`, with what `old` knows of the devices of the same names. The model is judged afresh."""
    model, old_model = fresh.learned.findings.model, old.learned.findings.model
    devices = places(model.measurements.device_names, old_model.measurements.device_names)
    inverters = places(model.inverter_names, old_model.inverter_names)
    actuators = actuator_places(model.inverter_names, old_model.inverter_names)
    activity = _kept(fresh.screening.activity, old.screening.activity, devices)
    response = _kept(fresh.estimates.response, old.estimates.response, actuators)
    margin = fresh.estimates.prediction.margin._replace(steady_pu=old.estimates.prediction.margin.steady_pu)
    rows = places(model.measurements.rows, old_model.measurements.rows)
    window, old_window = fresh.estimates.prediction.window, old.estimates.prediction.window
    if window and old_window:
        blocks, mean = (
            np.where(rows < 0, np.nan, was[..., rows]) for was in (old_window.blocks, old_window.mean)
        )
        window = window._replace(blocks=blocks, mean=mean)
    prediction = fresh.estimates.prediction._replace(margin=margin, window=window)
    # A cap that stood in for a release may have been lifted, so it is taken over like any limit in force.
    commands = old.commands._replace(asked=old.commands.setpoint)
    return fresh._replace(
        last=old.last,
        screening=fresh.screening._replace(activity=activity),
        meters=_kept(fresh.meters, old.meters._replace(is_reversed=None), rows),
        # The new configuration may have mended the scale of a Q, so its break ends.
        watch=_kept(fresh.watch, old.watch._replace(q_breaks=None), inverters),
        estimates=fresh.estimates._replace(response=response, prediction=prediction),
        commands=_kept(fresh.commands, commands, actuators),
    )


def _kept(fresh: _Arrays, old: _Arrays, old_place: Indices) -> _Arrays:
    """The old fields, with each array in the new order and with fresh entries for what is new."""
    fields = (
        np.where(old_place < 0, new, was[old_place]) if isinstance(was, np.ndarray) else was
        for new, was in zip(fresh, old, strict=True)
    )
    return type(fresh)(*fields)
