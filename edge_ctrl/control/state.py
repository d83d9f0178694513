"""Everything that the controller remembers, and how that survives a change of configuration."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.control.band import BandState
from edge_ctrl.control.commands import Commands
from edge_ctrl.control.gains import Gains
from edge_ctrl.control.guard import GuardState
from edge_ctrl.control.limits import Limits
from edge_ctrl.control.reference import ReferenceState
from edge_ctrl.control.screening import ScreenState
from edge_ctrl.control.signals import Fleet, Indices, Mask
from edge_ctrl.control.stillness import Stillness
from edge_ctrl.control.supervision import Watch
from edge_ctrl.control.tracking import Tracking
from edge_ctrl.tables.sensitivity import Sensitivity


class Tuning(NamedTuple):
    """What follows from a fleet, kept until the fleet or the set of written inverters changes."""

    fleet: Fleet
    applied: bytes | None
    limits: Limits
    gains: Gains


class State(NamedTuple):
    """Opaque to callers, and never changed: a step returns a new one."""

    now_s: float
    clock_s: float
    """Time since the first step. Unlike `now_s`, it can only go forward."""
    tuning: Tuning | None
    in_shadow: bool
    met: Mask
    """Per inverter: it has been steered before."""
    screen: ScreenState
    watch: Watch
    tracking: Tracking
    guard: GuardState
    law: BandState | ReferenceState
    commands: Commands


def carried_over(fresh: State, model: Sensitivity, old: State, old_model: Sensitivity) -> State:
    """`fresh`, with what `old` knows of the devices of the same names. The model is judged afresh."""
    voltages = _places(model.voltage_names, old_model.voltage_names)
    inverters = _places(model.inverter_names, old_model.inverter_names)
    inputs = np.concatenate((inverters, np.where(inverters < 0, -1, inverters + len(old.met))))
    stillness = zip(fresh.screen.stillness, old.screen.stillness, strict=True)
    law = fresh.law
    if isinstance(law, BandState) and isinstance(old.law, BandState):
        margin = law.observer.margin._replace(steady_pu=old.law.observer.margin.steady_pu)
        law = law._replace(observer=law.observer._replace(margin=margin))
    return fresh._replace(
        now_s=old.now_s,
        clock_s=old.clock_s,
        in_shadow=old.in_shadow,
        met=_pick(old.met, inverters, False),
        screen=fresh.screen._replace(
            stillness=Stillness(*(_pick(was, voltages, new) for new, was in stillness))
        ),
        # The new configuration may have mended a Q's scale, so its break ends.
        watch=old.watch._replace(good_at_s=_pick(old.watch.good_at_s, inverters, old.clock_s), q_breaks=None),
        tracking=_tracking(fresh.tracking, old.tracking, inputs, old.clock_s),
        law=law,
        commands=Commands(
            _pick(old.commands.setpoint, inputs, math.nan),
            _pick(old.commands.target, inputs, math.nan),
            _pick(old.commands.needed_at_s, inputs, old.clock_s),
        ),
    )


def _tracking(fresh: Tracking, old: Tracking, inputs: Indices, clock_s: float) -> Tracking:
    return fresh._replace(
        output=_pick(old.output, inputs, 0.0),
        is_measured=_pick(old.is_measured, inputs, False),
        obeyed_at_s=_pick(old.obeyed_at_s, inputs, clock_s),
        deaf=_pick(old.deaf, inputs, False),
        available_kw=_pick(old.available_kw, inputs[: len(inputs) // 2], 0.0),
        earlier=(
            _pick(np.minimum(old.recent[0], old.earlier[0]), inputs, math.inf),
            _pick(np.maximum(old.recent[1], old.earlier[1]), inputs, -math.inf),
        ),
        turned_at_s=clock_s,
    )


def _places(names: Sequence[str], old_names: Sequence[str]) -> Indices:
    """Where each name used to be, or -1."""
    place = {name: index for index, name in enumerate(old_names)}
    return np.array([place.get(name, -1) for name in names], dtype=np.intp)


def _pick(old: NDArray[Any], places: Indices, otherwise: NDArray[Any] | float) -> NDArray[Any]:
    return np.where(places < 0, otherwise, old[places])
