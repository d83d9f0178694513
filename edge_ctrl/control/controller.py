"""One control step, as a pure function: (state, snapshot) -> (state, decision)."""

import math
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.band import BandLaw, BandState
from edge_ctrl.control.commands import Commander, Commands
from edge_ctrl.control.gains import Gains, choose_gains, lag_s, trusted_model
from edge_ctrl.control.guard import Guard, GuardState
from edge_ctrl.control.law import Proposal, Situation
from edge_ctrl.control.limits import Limits, limits_of, within_reach
from edge_ctrl.control.reference import ReferenceLaw, ReferenceState
from edge_ctrl.control.screening import Readings, Screen, ScreenState
from edge_ctrl.control.shadow import as_if_applied
from edge_ctrl.control.signals import Alarm, Decision, Fleet, Floats, Mask, Snapshot
from edge_ctrl.control.supervision import Roles, Supervisor, Watch
from edge_ctrl.control.takeover import inherit
from edge_ctrl.control.tracking import Tracker, Tracking, initial_tracking
from edge_ctrl.tables.sensitivity import Sensitivity

_NO_ALARM = Alarm(0)
_Scalar = TypeVar("_Scalar", bound=np.generic)


class _Tuning(NamedTuple):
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
    tuning: _Tuning | None
    in_shadow: bool
    met: Mask
    """Per inverter: it has been steered before."""
    screen: ScreenState
    watch: Watch
    tracking: Tracking
    guard: GuardState
    law: BandState | ReferenceState
    commands: Commands


class Controller:
    """Holds only what the configuration fixes, so one controller can step any number of states."""

    def __init__(self, control: ControlConfig, watchdog: WatchdogConfig, sensitivity: Sensitivity) -> None:
        self.control = control
        self.sensitivity = sensitivity
        self._screen = Screen(control, watchdog.timeouts(control), sensitivity.matrix)
        self._supervisor = Supervisor(control, watchdog)
        self._tracker = Tracker(lag_s(control), control.period_s)
        self._model = trusted_model(sensitivity.matrix)
        self._guard = Guard(lag_s(control), self._model)
        self._law = (
            BandLaw(control, self._model)
            if control.objective == "band"
            else ReferenceLaw(control, sensitivity.matrix)
        )
        self._commander = Commander(control)

    def initial_state(self) -> State:
        count = len(self.sensitivity.inverter_names)
        released = np.full(2 * count, np.nan)
        return State(
            now_s=math.nan,
            clock_s=0.0,
            tuning=None,
            in_shadow=False,
            met=np.zeros(count, dtype=bool),
            screen=self._screen.initial_state(),
            watch=Watch(np.zeros(count)),
            tracking=initial_tracking(count),
            guard=self._guard.initial_state(),
            law=self._law.initial_state(),
            commands=Commands(released, released, np.zeros(2 * count)),
        )

    def step(self, state: State, snapshot: Snapshot) -> tuple[State, Decision]:
        if not math.isfinite(snapshot.now_s):
            snapshot = replace(snapshot, now_s=math.nan)
        elapsed_s = snapshot.now_s - state.now_s
        elapsed_s = min(elapsed_s, 1e6) if elapsed_s > 0 else self.control.period_s
        clock_s, ramp_s = state.clock_s + elapsed_s, min(elapsed_s, self.control.period_s)
        state, tuning = self._retuned(state, snapshot)
        limits = tuning.limits

        screen, readings = self._screen.step(
            state.screen, snapshot, limits, clock_s, state.tracking.obeyed_at_s
        )
        watch, roles = self._supervisor.step(state.watch, readings, clock_s)
        met, commands = self._take_over(state, snapshot, readings, roles, limits, clock_s)
        if state.in_shadow:
            readings = as_if_applied(readings, commands.setpoint, limits, self._model)
        tracking = self._tracker.step(
            state.tracking, readings, limits, commands.target, clock_s, state.guard.slowdown
        )
        guard = self._guard.step(state.guard, readings, tracking, clock_s)

        released = commands.setpoint != commands.setpoint
        start = np.where(tracking.sunlit | released, tracking.output, commands.target)
        steered = np.concatenate((roles.steered, roles.steered)) & limits.controllable
        box = within_reach(limits, start, ramp_s)
        now = Situation(
            clock_s, limits, tuning.gains, readings, tracking, guard, steered, released, start, box
        )
        law, proposal = self._law.step(state.law, now)  # type: ignore[arg-type]  # It made that state.
        fallen_back = np.concatenate((roles.fallen_back, roles.fallen_back))
        commands = self._commander.step(commands, now, proposal, fallen_back, ramp_s)

        state = State(
            snapshot.now_s,
            clock_s,
            tuning,
            state.in_shadow,
            met,
            screen,
            watch,
            tracking,
            guard,
            law,
            commands,
        )
        return state, self._decision(state, now, proposal, roles)

    def adopt(self, old_controller: "Controller", old_state: State) -> State:
        """A state that carries on from another configuration's setpoints, matched by inverter name."""
        place = {name: index for index, name in enumerate(old_controller.sensitivity.inverter_names)}
        inverters = np.array([place.get(name, -1) for name in self.sensitivity.inverter_names], dtype=np.intp)
        inputs = np.concatenate((inverters, np.where(inverters < 0, -1, inverters + len(place))))
        fresh, old, clock_s = self.initial_state(), old_state.tracking, old_state.clock_s
        tracking = fresh.tracking._replace(
            output=_carried(old.output, inputs, 0.0),
            is_measured=_carried(old.is_measured, inputs, False),
            obeyed_at_s=_carried(old.obeyed_at_s, inputs, clock_s),
            deaf=_carried(old.deaf, inputs, False),
            available_kw=_carried(old.available_kw, inverters, 0.0),
            earlier=(
                _carried(np.minimum(old.recent[0], old.earlier[0]), inputs, math.inf),
                _carried(np.maximum(old.recent[1], old.earlier[1]), inputs, -math.inf),
            ),
            turned_at_s=clock_s,
        )
        return fresh._replace(
            now_s=old_state.now_s,
            clock_s=clock_s,
            in_shadow=old_state.in_shadow,
            met=_carried(old_state.met, inverters, False),
            watch=old_state.watch._replace(good_at_s=_carried(old_state.watch.good_at_s, inverters, clock_s)),
            tracking=tracking,
            commands=Commands(*(_carried(each, inputs, math.nan) for each in old_state.commands)),
        )

    def _retuned(self, state: State, snapshot: Snapshot) -> tuple[State, _Tuning]:
        fleet, applied = snapshot.fleet, snapshot.applied
        key = None if applied is None else applied.tobytes()
        if state.tuning is not None and state.tuning.fleet is fleet and state.tuning.applied == key:
            return state, state.tuning
        in_shadow = applied is not None and not applied.any()
        if in_shadow != state.in_shadow:
            # What was only imagined is not in force, and what was in force is no longer renewed.
            kept = {"clock_s": state.clock_s, "screen": state.screen, "watch": state.watch}
            state = self.initial_state()._replace(in_shadow=in_shadow, **kept)  # type: ignore[arg-type]
        limits = limits_of(fleet)
        if applied is not None and not in_shadow:
            limits = limits._replace(controllable=limits.controllable & np.tile(applied, 2))
        return state, _Tuning(fleet, key, limits, choose_gains(self.control, self.sensitivity, limits))

    def _take_over(
        self,
        state: State,
        snapshot: Snapshot,
        readings: Readings,
        roles: Roles,
        limits: Limits,
        clock_s: float,
    ) -> tuple[Mask, Commands]:
        newcomers = roles.steered & limits.controllable[: limits.inverters] & ~state.met
        if state.in_shadow or not np.count_nonzero(newcomers):
            return state.met, state.commands
        v_max_pu = self.control.v_max_pu
        commands = inherit(state.commands, newcomers, snapshot, readings, limits, v_max_pu, clock_s)
        return state.met | newcomers, commands

    def _decision(self, state: State, now: Situation, proposal: Proposal, roles: Roles) -> Decision:
        limits, count, in_fallback = now.limits, now.limits.inverters, state.watch.in_fallback
        p_limit_kw = state.commands.setpoint[:count]
        if limits.cap is not None:
            is_capped = np.isnan(p_limit_kw) & limits.controllable[:count] & ~roles.fallen_back
            p_limit_kw = np.where(is_capped, _cap_kw(limits, limits.cap, state.commands.setpoint), p_limit_kw)
        deaf = state.tracking.deaf
        return Decision(
            p_limit_kw=p_limit_kw,
            q_kvar=state.commands.setpoint[count:],
            reason=self._commander.reasons(
                now, state.commands, proposal.pull, roles, is_site_fallback=in_fallback
            ),
            quality=now.readings.quality,
            deaf=deaf[:count] | deaf[count:],
            p_available_kw=np.where(now.readings.good[:count], state.tracking.available_kw, np.nan),
            alarms=_alarms(state, proposal),
        )


def _alarms(state: State, proposal: Proposal) -> Alarm:
    if state.watch.in_fallback:
        return Alarm.TOO_FEW_VOLTAGES
    alarms = Alarm.BAND_UNREACHABLE if proposal.is_out_of_reach else _NO_ALARM
    return alarms | Alarm.OSCILLATION if state.guard.alarm_looks else alarms


def _cap_kw(limits: Limits, cap: Floats, setpoint: Floats) -> Floats:
    count = limits.inverters
    if limits.rated_kva is None:
        return cap[:count]
    p_room = np.sqrt(np.maximum(limits.rated_kva**2 - np.nan_to_num(setpoint[count:]) ** 2, 0.0))
    return np.maximum(np.minimum(cap[:count], p_room), limits.lower[:count])


def _carried(
    old: np.typing.NDArray[_Scalar], places: np.typing.NDArray[np.intp], otherwise: float
) -> np.typing.NDArray[_Scalar]:
    """`old` rearranged, with `otherwise` where a place is -1."""
    return np.append(old, np.array([otherwise], dtype=old.dtype))[places]
