"""Takes the controller's state to other settings, or to a site whose devices have shown more phases."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.actuators import per_actuator
from edge_ctrl.control.arrays import Indices, any_of, places
from edge_ctrl.control.learning.identification import Identification
from edge_ctrl.control.learning.looks import Findings
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.model import actuator_places
from edge_ctrl.control.state import ControllerState
from edge_ctrl.control.validation.suspects import Doubts
from edge_ctrl.tables.measurement import Measurement

_Arrays = TypeVar("_Arrays", bound=tuple[Any, ...])


class Edits(NamedTuple):
    """What a reload has changed."""

    names: Mapping[str, str]
    """The new name of each device that has one."""
    devices: Collection[str]
    """Those whose settings have changed, by their new names. That may have mended their faults."""
    has_new_model: bool


def edited(state: ControllerState, edits: Edits) -> ControllerState:
    """The state under the new names, without what the operator may have put right."""

    def renamed(row: Measurement) -> Measurement:
        return row._replace(device=edits.names.get(row.device, row.device))

    old = state.learned.findings
    model = old.model._replace(
        measurements=Measurements([renamed(row) for row in old.model.measurements.rows]),
        inverter_names=tuple(edits.names.get(name, name) for name in old.model.inverter_names),
        labels=tuple(map(renamed, old.model.labels)),
    )
    suspects = tuple(each._replace(measurement=renamed(each.measurement)) for each in old.doubts.suspects)
    findings = old._replace(
        model=model,
        doubts=old.doubts._replace(suspects=suspects),
        # Nothing but a new trial shows that a meter's current transformers have been turned round.
        votes=np.maximum(old.votes, 0.0),
        identification=Identification() if edits.has_new_model else old.identification,
    )
    return state._replace(learned=state.learned._replace(findings=findings))


def carried_over(
    fresh: ControllerState, old: ControllerState, control: ControlConfig, mended: Collection[str]
) -> ControllerState:
    """`fresh`, with what `old` knows of the devices of the same names. The model is judged afresh.

    So are the faults of the `mended` devices, and under other settings the speed of the loop.
    """
    model, old_model = fresh.learned.findings.model, old.learned.findings.model
    devices = places(model.measurements.device_names, old_model.measurements.device_names)
    inverters = places(model.inverter_names, old_model.inverter_names)
    actuators = actuator_places(model.inverter_names, old_model.inverter_names)
    rows = places(model.measurements.rows, old_model.measurements.rows)
    activity = _kept(fresh.screening.activity, old.screening.activity, devices)
    response = _kept(fresh.estimates.response, old.estimates.response, actuators)
    margin = fresh.estimates.prediction.margin._replace(steady_pu=old.estimates.prediction.margin.steady_pu)
    window, old_window = fresh.estimates.prediction.window, old.estimates.prediction.window
    if window and old_window:
        blocks, mean = (
            np.where(rows < 0, np.nan, was[..., rows]) for was in (old_window.blocks, old_window.mean)
        )
        window = window._replace(blocks=blocks, mean=mean)
    prediction = fresh.estimates.prediction._replace(margin=margin, window=window)
    # A cap that stood in for a release may have been lifted, so it is taken over like any limit in force.
    commands = old.commands._replace(asked=old.commands.setpoint)

    is_mended = np.isin(model.measurements.device_names, [*mended])
    # Only the band's objective goes on checking a share of a limit.
    of_inverters = is_mended[: len(inverters)] | (control.objective != "band")
    findings = _findings(
        fresh.learned.findings,
        old.learned.findings,
        np.where(is_mended[model.measurements.device], -1, rows),
        np.where(per_actuator(of_inverters, of_inverters), -1, actuators),
    )
    if old.last and old.last.control == control:
        was = old.learned.findings.damping
        damping = findings.damping._replace(
            slowdown=was.slowdown, patience=was.patience, alarm_looks=was.alarm_looks
        )
        findings = findings._replace(damping=damping)
    return fresh._replace(
        last=old.last,
        screening=fresh.screening._replace(activity=activity),
        meters=_kept(fresh.meters, old.meters._replace(is_reversed=None), rows),
        # The new configuration may have mended the scale of a Q, so its break ends.
        watch=_kept(fresh.watch, old.watch._replace(q_breaks=None), inverters),
        estimates=fresh.estimates._replace(response=response, prediction=prediction),
        solution=fresh.solution._replace(
            reachable_at_s=old.solution.reachable_at_s, alarm_until_s=old.solution.alarm_until_s
        ),
        commands=_kept(fresh.commands, commands, actuators),
        learned=fresh.learned._replace(findings=findings),
    )


def _findings(fresh: Findings, old: Findings, rows: Indices, actuators: Indices) -> Findings:
    """Finding a fault again would cost another excess, or another deep cut."""
    share = np.where(actuators < 0, 1.0, old.shares.share[actuators])
    has_same_bounds = fresh.model.measurements.rows == old.model.measurements.rows and (
        len(fresh.breaches.lags) == len(old.breaches.lags)
    )
    return fresh._replace(
        votes=np.where(rows < 0, 0.0, old.votes[rows]),
        doubts=_doubts(fresh, old.doubts, rows, actuators),
        shares=fresh.shares._replace(share=share, in_use=share if any_of(share < 1) else None),
        breaches=old.breaches if has_same_bounds else fresh.breaches,
    )


def _doubts(fresh: Findings, old: Doubts, rows: Indices, actuators: Indices) -> Doubts:
    new_place = {was: at for at, was in enumerate(rows.tolist()) if was >= 0}
    kept_rows = {fresh.model.measurements.rows[at] for at in new_place.values()}
    unmoved = _kept(fresh.doubts.unmoved, old.unmoved, rows)
    left_out = unmoved.is_stuck | unmoved.is_immovable
    return Doubts(
        unmoved,
        {new_place[at]: bias for at, bias in old.biases.items() if at in new_place},
        left_out if any_of(left_out) else None,
        tuple(each for each in old.suspects if each.measurement in kept_rows),
        None if old.tried is None else old.tried[actuators] & (actuators >= 0),
    )


def _kept(fresh: _Arrays, old: _Arrays, old_place: Indices) -> _Arrays:
    """The old fields, with each array in the new order and with fresh entries for what is new."""
    fields = (
        np.where(old_place < 0, new, was[old_place]) if isinstance(was, np.ndarray) else was
        for new, was in zip(fresh, old, strict=True)
    )
    return type(fresh)(*fields)
