"""One control step, as a pure function: (state, snapshot) -> (state, decision)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.band import BandLaw
from edge_ctrl.control.commands import Commander, Commands, capped_limits_kw
from edge_ctrl.control.gains import choose_gains, lag_s, trusted_model
from edge_ctrl.control.guard import Guard
from edge_ctrl.control.law import Law, Proposal, Situation
from edge_ctrl.control.limits import limits_of, within_reach
from edge_ctrl.control.reference import ReferenceLaw
from edge_ctrl.control.screening import Screen
from edge_ctrl.control.shadow import as_if_applied
from edge_ctrl.control.signals import Alarm, Decision, Snapshot
from edge_ctrl.control.state import State, Tuning, carried_over
from edge_ctrl.control.supervision import Roles, Supervisor
from edge_ctrl.control.takeover import inherit
from edge_ctrl.control.tracking import Tracker, initial_tracking
from edge_ctrl.tables.sensitivity import Sensitivity

_LONGEST_GAP_S = 1e6
_NO_ALARM = Alarm(0)


class Controller:
    """Holds only what the configuration fixes, so one controller can step any number of states."""

    def __init__(self, control: ControlConfig, watchdog: WatchdogConfig, sensitivity: Sensitivity) -> None:
        self.control = control
        self.sensitivity = sensitivity
        self._screen = Screen(control, watchdog, sensitivity.matrix)
        self._supervisor = Supervisor(control, watchdog)
        self._tracker = Tracker(lag_s(control), control.period_s)
        self._model = model = trusted_model(sensitivity.matrix)
        self._guard = Guard(lag_s(control), model)
        is_band = control.objective == "band"
        self._law: Law[Any] = (
            BandLaw(control, model) if is_band else ReferenceLaw(control, sensitivity.matrix)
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
            watch=self._supervisor.initial_state(count),
            tracking=initial_tracking(count),
            guard=self._guard.initial_state(),
            law=self._law.initial_state(),
            commands=Commands(released, released, np.zeros(2 * count)),
        )

    def adopt(self, old_controller: "Controller", old_state: State) -> State:
        """A state that carries on from another configuration's setpoints, matched by inverter name."""
        return carried_over(self.initial_state(), self.sensitivity, old_state, old_controller.sensitivity)

    def step(self, state: State, snapshot: Snapshot) -> tuple[State, Decision]:
        if not math.isfinite(snapshot.now_s):
            snapshot = replace(snapshot, now_s=math.nan)
        elapsed_s = snapshot.now_s - state.now_s
        elapsed_s = min(elapsed_s, _LONGEST_GAP_S) if elapsed_s > 0 else self.control.period_s
        clock_s, ramp_s = state.clock_s + elapsed_s, min(elapsed_s, self.control.period_s)
        state, tuning = self._retuned(state, snapshot)
        limits, in_shadow, met, commands = tuning.limits, state.in_shadow, state.met, state.commands
        tracking, guard = state.tracking, self._guard.paced(state.guard, snapshot.interval_s)

        screen, readings = self._screen.step(state.screen, snapshot, limits, clock_s, tracking.obeyed_at_s)
        watch, roles = self._supervisor.step(state.watch, readings, limits, clock_s)
        if in_shadow:
            readings = as_if_applied(readings, commands.setpoint, limits, self._model)
        elif np.count_nonzero(met) < limits.inverters:
            met, commands = inherit(met, commands, roles, snapshot, readings, limits, self.control, clock_s)
        tracking = self._tracker.step(
            tracking, readings, limits, commands.target, clock_s, guard.pace.slowdown
        )

        released = np.isnan(commands.setpoint)
        is_free = released | tracking.sunlit
        start = np.where(is_free, tracking.output, commands.target)
        box = within_reach(limits, start, ramp_s)
        inputs = commands.target, commands.needed_at_s, released, is_free, start, box
        now = Situation(clock_s, limits, tuning.gains, readings, tracking, guard, roles, *inputs)
        law, proposal = self._law.step(state.law, now)
        commands = self._commander.step(commands, now, proposal, ramp_s)
        moves = tracking.change, proposal.own_change
        guard = self._guard.step(guard, clock_s, readings.v_pu[0], *moves, proposal.price)

        parts = screen, watch, tracking, guard, law, commands
        state = State(snapshot.now_s, clock_s, tuning, in_shadow, met, *parts)
        return state, self._decision(state, now, proposal, roles)

    def _retuned(self, state: State, snapshot: Snapshot) -> tuple[State, Tuning]:
        fleet, applied = snapshot.fleet, snapshot.applied
        key = None if applied is None else applied.tobytes()
        if state.tuning is not None and state.tuning.fleet is fleet and state.tuning.applied == key:
            return state, state.tuning
        in_shadow = applied is not None and not applied.any()
        if in_shadow != state.in_shadow:
            # What was only imagined is not in force, and what was in force is no longer renewed.
            state = self.initial_state()._replace(in_shadow=in_shadow, screen=state.screen, watch=state.watch)
        limits = limits_of(fleet)
        if applied is not None and not in_shadow:
            limits = limits._replace(controllable=limits.controllable & np.tile(applied, 2))
        # One that could not be commanded for a while may be at its stored fallback by now.
        state = state._replace(met=state.met & limits.controllable.reshape(2, -1).any(axis=0))
        return state, Tuning(fleet, key, limits, choose_gains(self.control, self.sensitivity, limits))

    def _decision(self, state: State, now: Situation, proposal: Proposal, roles: Roles) -> Decision:
        count, deaf, available_kw = now.limits.inverters, state.tracking.deaf, state.tracking.available_kw
        alarms = Alarm.BAND_UNREACHABLE if proposal.is_out_of_reach else _NO_ALARM
        if state.guard.pace.alarm_looks:
            alarms |= Alarm.OSCILLATION
        return Decision(
            p_limit_kw=capped_limits_kw(state.commands, now),
            q_kvar=state.commands.setpoint[count:],
            reason=self._commander.reasons(state.commands, now, proposal.pull),
            quality=now.readings.quality,
            deaf=deaf[:count] | deaf[count:],
            p_available_kw=np.where(now.readings.good[:count], available_kw, np.nan),
            alarms=Alarm.TOO_FEW_VOLTAGES if roles.is_site_fallback else alarms,
            q_on_break=roles.q_on_break,
        )
