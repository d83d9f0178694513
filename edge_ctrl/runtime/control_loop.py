"""The control loop: each cycle reads the devices, takes one step, commands the inverters, and reports."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge_ctrl.control.controller import Controller, controller_for
from edge_ctrl.control.learning.identification import Knowledge
from edge_ctrl.control.measurements import Measurements, voltages_of
from edge_ctrl.control.signals import Decision, Reason, Snapshot
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.measured_means import MeasuredMeans
from edge_ctrl.observe.record import CycleRecord, Observer
from edge_ctrl.runtime.alarm_rules import AlarmRules
from edge_ctrl.runtime.cycle_timer import CycleTimer
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.energy_accounts import EnergyAccounts
from edge_ctrl.runtime.loaded_site import LoadedSite
from edge_ctrl.runtime.orders.book import OrderBook
from edge_ctrl.runtime.orders.compliance import ComplianceJudge
from edge_ctrl.runtime.orders.limits import with_orders, with_shares
from edge_ctrl.runtime.orders.table import Order
from edge_ctrl.runtime.site_edits import edits_between
from edge_ctrl.runtime.state.memory_file import MemoryFile
from edge_ctrl.runtime.state.state_dir import StateDir
from edge_ctrl.runtime.state.stored_model import STORED_PRECISION, StoredModel

# Slower devices join a running cycle, so that a dead one cannot hold up the start.
_FIRST_CONTACT_S = 1.0
# These two tables are indexed by an inverter's Reason.
_HANDS_BACK = np.isin(list(Reason), (Reason.LOST_FALLBACK, Reason.SITE_FALLBACK, Reason.NOT_CONTROLLED))
_HOLDS = np.isin(list(Reason), Reason.HOLDING)


class ControlLoop:
    """Building one touches no device. `run` goes on until it is cancelled."""

    def __init__(
        self, loaded: LoadedSite, alarms: AlarmBoard, folders: Sequence[StateDir] | None = None
    ) -> None:
        self.loaded = loaded
        self.pool = DevicePool(loaded.site, alarms, leaves_fallback=True, smooths=True, folders=folders)
        self.orders = OrderBook(self.pool.site_lock, alarms)
        self._alarms = alarms
        self._compliance = ComplianceJudge(alarms)
        self._controller = _controller_for(loaded)
        self._state = self._controller.initial_state()
        self._alarm_rules = AlarmRules(loaded.site, alarms)
        self._timer = CycleTimer()
        self._measured_means = MeasuredMeans()
        self._energy = EnergyAccounts(loaded.site, alarms)
        self._model = StoredModel(loaded, alarms, self._knowledge, self._resume)
        self._memories: list[MemoryFile] = [self._model.memory, self._energy.memory]
        self._cycles = 0
        self._last_record: CycleRecord | None = None

    async def run(self, observers: Sequence[Observer]) -> None:
        """Call this inside `async with loop.pool`."""
        self.pool.site_lock.report_orphans(self.loaded.site)
        for memory in self._memories:
            await memory.load()
        await self.orders.open()
        await self.pool.wait_for_devices(_FIRST_CONTACT_S)
        while True:
            await self._timer.wait(self.loaded.site.control.period_s)
            await self._cycle(observers)

    async def save_memories(self) -> None:
        """Call this after the inverters have been handed back, so that the disk cannot delay that."""
        await asyncio.gather(self.orders.close(), *(memory.close() for memory in self._memories))

    def report_stop(self, observers: Sequence[Observer], *, is_handover: bool) -> None:
        """Let the observers see what has happened since the last cycle."""
        site = self.loaded.site
        if is_handover:
            self._alarms.note("stop", "stopped for a restart, and the setpoints stay in force")
        else:
            fallback = f", fallback: {site.watchdog.fallback}" if site.mode == "active" else ""
            self._alarms.note("stop", f"stopped{fallback}")
        if self._last_record:
            final_record = replace(self._last_record, events=self._alarms.collect_events())
            for observe in observers:
                observe(final_record)

    async def _cycle(self, observers: Sequence[Observer]) -> None:
        started_s = asyncio.get_running_loop().time()
        snapshot = await self.pool.read()
        self.orders.remember_ratings(self.loaded.site, snapshot.fleet, self.pool.statuses)
        orders = self.orders.in_force(self.loaded.site, snapshot.now_s)
        snapshot = with_orders(snapshot, orders, self.loaded.site, self.pool.statuses)
        if snapshot.measurements is not self._controller.measurements:
            self._controller = _controller_for(self.loaded, snapshot.measurements, self._controller)
            self._state = self._controller.adopt(self._state)
        snapshot = self._energy.with_costs(snapshot)
        self._state, decision = self._controller.step(self._state, snapshot)
        last = self._last_record
        has_same_devices = (
            last and last.snapshot.measurements.device_names == snapshot.measurements.device_names
        )
        last_decision = last.decision if last and has_same_devices else None
        decision = with_shares(decision, last_decision, snapshot, self.loaded.site.control.period_s)
        pausing = ~_HANDS_BACK[decision.reason]
        # Without a good reading, the controller cannot have taken over a setpoint from an earlier run.
        holding = _HOLDS[decision.reason] & ~decision.is_good[: len(pausing)]
        self.pool.command(decision.p_limit_kw, decision.q_kvar, pausing, holding, snapshot.fleet)
        if decision.is_over_limit or (decision.is_at_limit and self.pool.is_raising_power()):
            self.pool.hurry_cuts()
        self.pool.report_unresponsive(decision.unresponsive)
        self._alarm_rules.report(decision, self.pool.statuses, snapshot.now_s)
        record = self._last_record = self._record(snapshot, decision, orders, started_s)
        for memory in self._memories:
            memory.keep(snapshot.now_s)
        # The watchdogs are fed as observers, and so only by a cycle that has finished.
        for observe in observers:
            observe(record)

    async def reload(self, loaded: LoadedSite) -> None:
        """Carry on under other settings, without a jump. An exception leaves the old ones running."""
        controller, alarm_rules = _controller_for(loaded), AlarmRules(loaded.site, self._alarms)
        # The state is carried over once on trial, so that a failure comes before anything has changed.
        edits = edits_between(self.loaded.site, loaded.site, has_new_model=self._model.is_outdated_by(loaded))
        controller.adopt(self._state, edits)
        await self.pool.reconfigure(loaded.site)
        self.pool.site_lock.report_orphans(loaded.site)
        # What is known of each phase and flow would be lost in a controller that has no row for it.
        controller = _controller_for(loaded, self.pool.measurements, controller)
        self._state = controller.adopt(self._state, edits)
        self._energy.reload(loaded.site)
        self._model.reload(loaded)
        if loaded.site.control.period_s < self.loaded.site.control.period_s:
            self._timer.start_again()
        self.loaded, self._controller, self._alarm_rules = loaded, controller, alarm_rules

    def _knowledge(self) -> Knowledge | None:
        return self._controller.knowledge(self._state, STORED_PRECISION)

    def _resume(self, knowledge: Knowledge) -> None:
        self._state = self._controller.resume(self._state, knowledge)

    def _record(
        self, snapshot: Snapshot, decision: Decision, orders: list[Order], started_s: float
    ) -> CycleRecord:
        self._cycles += 1
        losses = self._energy.add(snapshot, decision, self.pool.foreign_limits_kw())
        record = CycleRecord(
            site=self.loaded.site,
            cycle=self._cycles,
            missed_cycles=self._timer.missed,
            wall_time_s=time.time(),
            duration_s=asyncio.get_running_loop().time() - started_s,
            released=self.pool.is_released,
            snapshot=snapshot,
            decision=decision
            if losses.reason is decision.reason
            else replace(decision, reason=losses.reason),
            losses=losses,
            devices=self.pool.statuses,
            events=(),
            alarms=(),
        )
        record = self._measured_means.put_into(record)
        # Judging the orders may raise an alarm, which belongs in this record.
        statuses = self._compliance.judge(orders, record)
        return replace(
            record, orders=statuses, events=self._alarms.collect_events(), alarms=self._alarms.standing
        )


def _controller_for(
    loaded: LoadedSite, measurements: Measurements | None = None, earlier: Controller | None = None
) -> Controller:
    """Until the devices have said which phases they have, each counts as one voltage."""
    site = loaded.site
    measurements = measurements or voltages_of([device.name for device in site.devices])
    names = [inverter.name for inverter in site.inverters]
    control = site.control.model_copy(update={"learn": site.learns})
    return controller_for(
        control, site.watchdog, measurements, names, loaded.sensitivity, site.flow_meters, earlier
    )
