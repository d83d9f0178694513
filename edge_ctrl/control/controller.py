"""One control step, as a pure function from a state and a snapshot to the next state and a decision."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.limits import LimitedMeter
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.carry_over import Edits, carried_over, edited
from edge_ctrl.control.constraints import Bounds, Constraints
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.estimates import estimate, initial_estimates
from edge_ctrl.control.estimation.shadow import as_if_applied
from edge_ctrl.control.estimation.sliding_mean import empty_window
from edge_ctrl.control.learning.first_guess import with_guesses
from edge_ctrl.control.learning.gain import is_too_small_to_mend, with_cautious_gain, with_gain_for_the_rise
from edge_ctrl.control.learning.identification import Knowledge
from edge_ctrl.control.learning.knowledge import knowledge_of, resumed
from edge_ctrl.control.learning.looks import learn, nothing_learned
from edge_ctrl.control.limits import Demands, constraints_for
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.model import Model, initial_model, without_losses_by_q
from edge_ctrl.control.optimisation.band import hold_constraints
from edge_ctrl.control.optimisation.gains import choose_gains, correction, lag_s, radii_of
from edge_ctrl.control.optimisation.objective import initial_solution, situation_of
from edge_ctrl.control.optimisation.reference import follow_reference
from edge_ctrl.control.setpoints.bumpless_transfer import nothing_asked, take_over, under_new_shares
from edge_ctrl.control.setpoints.decision import explain
from edge_ctrl.control.setpoints.shaping import shape
from edge_ctrl.control.signals import Decision, Snapshot
from edge_ctrl.control.state import ControllerState
from edge_ctrl.control.validation.bad_data import Screen
from edge_ctrl.control.validation.fallback import assign_roles, initial_watch
from edge_ctrl.control.validation.lost_meters import MeterWatch, initial_meters
from edge_ctrl.control.validation.suspects import believed
from edge_ctrl.control.validation.unmoved_values import with_reach
from edge_ctrl.tables.sensitivity import Sensitivity


class Controller:
    """Holds only what the configuration fixes, so one controller can step any number of states."""

    def __init__(
        self,
        control: ControlConfig,
        watchdog: WatchdogConfig,
        model: Model,
        meters: Sequence[LimitedMeter] = (),
        more: Constraints = (),
    ) -> None:
        """`model` is the one to start from. `more` constraints are held beside those of limits.py."""
        has_limits = any(meter.limits.has_limit for meter in meters)
        if (more or has_limits) and control.objective != "band":
            raise ValueError('only the objective "band" holds constraints')
        self._control, self._watchdog, self._model = control, watchdog, model
        self._meters, self._more, self._holds_leases = meters, more, has_limits
        self.measurements = model.measurements
        self._screen, self._timeouts = Screen(control, model), watchdog.timeouts(control)
        self._lag_s, self._correction = lag_s(control), correction(control)
        self._meter_watch = MeterWatch(model.measurements, meters)
        self._optimise = hold_constraints if control.objective == "band" else follow_reference

    def step(self, state: ControllerState, snapshot: Snapshot) -> tuple[ControllerState, Decision]:
        if (last := state.last) and last.snapshot.in_shadow != snapshot.in_shadow:
            # What was only imagined is not in force, and what was in force is no longer renewed.
            fresh = self._with_knowledge_of(state, self.initial_state(last.clock_s))
            state = fresh._replace(last=last, screening=state.screening, watch=state.watch)
        now = self._cycle(state, snapshot)
        if _must_learn_afresh(state, now):
            state = state._replace(learned=self.initial_state(now.clock_s).learned, is_prepared=False)
            now = self._cycle(state, snapshot)

        # 1. Validate the readings.
        screening, measured = self._screen.step(now, state.screening, state.estimates.response.obeyed_at_s)
        readings = believed(now, measured, state.learned.findings.doubts)
        meters, readings = self._meter_watch.step(now, state.meters, readings, state.learned.findings.votes)
        watch, roles = assign_roles(now, state.watch, readings, meters)

        # 2. Estimate where the feeder is heading under the setpoints in force.
        now, commands, solution = with_gain_for_the_rise(now, readings), state.commands, state.solution
        if last and last.limit_share is not now.limit_share:
            commands = under_new_shares(now, commands)
        if snapshot.in_shadow:
            readings = as_if_applied(readings, commands.setpoint, now.actuators, now.model)
        else:
            commands = take_over(now, commands, readings.good, roles.fallen_back)
        estimates = estimate(now, state.estimates, readings, commands, solution.bound_at_s, solution.effort)

        # 3. Optimise. For the band, this solves one quadratic program.
        situation = situation_of(now, readings, roles, commands, estimates)
        solution = self._optimise(now, solution, situation)

        # 4. Shape the setpoints.
        commands = shape(now, situation, solution)

        # 5. Learn from the feeder's answer, for the steps to come.
        learned = learn(now, state.learned, measured, situation, solution)
        decision = explain(now, situation, solution, commands, learned.findings, meters)
        state = ControllerState(now, screening, meters, watch, estimates, solution, commands, learned)
        return state, decision

    def initial_state(self, clock_s: float = 0.0) -> ControllerState:
        model, first_bounds = self._model, self._bounds(Demands())
        actuators, bounds = model.matrix.shape[1], len(first_bounds.subject)
        window = empty_window(len(model.row), bounds, clock_s) if self._control.average_s else None
        return ControllerState(
            last=None,
            screening=self._screen.initial_state(),
            meters=initial_meters(len(model.row), clock_s),
            watch=initial_watch(self._control, self._watchdog, len(model.inverter_names), clock_s),
            estimates=initial_estimates(actuators, bounds, clock_s, window),
            solution=initial_solution(actuators, bounds, clock_s),
            commands=nothing_asked(actuators, clock_s),
            learned=nothing_learned(model, first_bounds, clock_s),
            is_prepared=False,
        )

    def adopt(self, old: ControllerState, edits: Edits | None = None) -> ControllerState:
        """A state that carries on from another controller's, matching the devices by name."""
        old = edited(old, edits) if edits else old
        fresh = self.initial_state(old.last.clock_s if old.last else 0.0)
        state = carried_over(fresh, old, self._control, edits.devices if edits else ())
        state = self._with_knowledge_of(old, state)
        # A bound that is still broken has had its reopening of the model already.
        findings, was_retried = state.learned.findings, old.learned.findings.identification.was_retried
        findings = findings._replace(identification=findings.identification._replace(was_retried=was_retried))
        return state._replace(learned=state.learned._replace(findings=findings))

    def _with_knowledge_of(self, old: ControllerState, state: ControllerState) -> ControllerState:
        knowledge = self.knowledge(old)
        return self.resume(state, knowledge) if knowledge else state

    def knowledge(self, state: ControllerState, precision: DTypeLike = np.float64) -> Knowledge | None:
        """What a model that learns has learned so far. `precision` is that of its sensitivity."""
        return knowledge_of(state.learned.findings.model, state.learned.findings.identification, precision)

    def resume(self, state: ControllerState, knowledge: Knowledge) -> ControllerState:
        """The state, with a model that carries on from that knowledge if this controller learns."""
        if not self._control.learn:
            return state
        model, identification = resumed(self._control, self._model, knowledge)
        findings = state.learned.findings._replace(model=model, identification=identification)
        return state._replace(learned=state.learned._replace(findings=findings), is_prepared=False)

    def _cycle(self, state: ControllerState, snapshot: Snapshot) -> Cycle:
        control, last, learned = self._control, state.last, state.learned.findings
        if not math.isfinite(snapshot.now_s):
            snapshot = replace(snapshot, now_s=math.nan)
        elapsed_s = snapshot.now_s - last.snapshot.now_s if last else math.nan
        elapsed_s = min(elapsed_s, tuning.LONGEST_GAP_S) if elapsed_s > 0 else control.period_s
        model, jacobian = learned.model, learned.jacobian
        is_ours = state.is_prepared
        if last and is_ours and last.snapshot.fleet is snapshot.fleet:
            actuators, gains = last.actuators, last.gains
            if model.uncertainty is not last.model.uncertainty:
                gains = gains._replace(radii=radii_of(control, model))
        elif snapshot.measurements.rows == self.measurements.rows:
            actuators, is_ours = Actuators(snapshot.fleet, holds_leases=self._holds_leases), False
            model = with_reach(with_cautious_gain(with_guesses(model, actuators), actuators), actuators)
            gains = choose_gains(control, model, actuators)
        else:
            raise ValueError("the snapshot's measurements are not those of the model")
        demands = Demands(
            actuators.fleet_kw, snapshot.production_max_kw, snapshot.export_max_kw, actuators.rounding_kw
        )
        if not state.meters.has_export and snapshot.export_max_kw < snapshot.production_max_kw:
            # Without its meter, an export order is held as if there were no load.
            demands = demands._replace(production_max_kw=snapshot.export_max_kw)
        if last and is_ours and last.demands == demands:
            bounds = last.bounds
        else:
            bounds = self._bounds(demands)
            jacobian = bounds.linearise(model)
        return Cycle(
            snapshot=snapshot,
            clock_s=(last.clock_s if last else 0.0) + elapsed_s,
            ramp_s=min(elapsed_s, control.period_s),
            model=model,
            jacobian=jacobian,
            ringing_slowdown=learned.damping.slowdown,
            limit_boost_pu=learned.breaches.boost_pu,
            probe_room_pu=learned.probing.room_pu,
            probe=learned.probing.probe,
            limit_share=learned.shares.in_use,
            held_kw=learned.shares.held_kw,
            actuators=actuators,
            gains=gains,
            demands=demands,
            bounds=bounds,
            control=control,
            watchdog=self._watchdog,
            timeouts=self._timeouts,
            lag_s=self._lag_s,
            lags=control.period_s / self._lag_s,
            correction=self._correction,
        )

    def _bounds(self, demands: Demands) -> Bounds:
        constraints = constraints_for(self._control, self._model, self._meters, demands)
        return Bounds([*constraints, *self._more], self.measurements)


def controller_for(
    control: ControlConfig,
    watchdog: WatchdogConfig,
    measurements: Measurements,
    inverter_names: Sequence[str],
    sensitivity: Sensitivity | None,
    meters: Sequence[LimitedMeter] = (),
    earlier: Controller | None = None,
) -> Controller:
    """The controller of a site or a study. It replaces an `earlier` one that had other measurements."""
    earlier_model = earlier._model if earlier else None
    model = initial_model(control, measurements, inverter_names, sensitivity, earlier_model)
    importing = [meter.name for meter in meters if meter.limits.import_max_kw is not None]
    return Controller(control, watchdog, without_losses_by_q(model, importing), meters)


def _must_learn_afresh(state: ControllerState, now: Cycle) -> bool:
    has_new_fleet = not state.last or now.actuators is not state.last.actuators
    has_learned = state.learned.findings.identification.belief is not None
    return has_new_fleet and has_learned and is_too_small_to_mend(now.model, now.actuators)
