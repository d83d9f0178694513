"""The control cycle."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge_ctrl.control.controller import Controller
from edge_ctrl.control.model import initial_model
from edge_ctrl.control.signals import Decision, Quality, Reason, Snapshot
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import CycleRecord, Observer
from edge_ctrl.runtime.findings import Findings
from edge_ctrl.runtime.plan import Plan
from edge_ctrl.runtime.state_dir import StateDir
from edge_ctrl.runtime.station import Station
from edge_ctrl.runtime.ticker import Ticker

# Slower devices join a running cycle, so that a dead one cannot hold up the start.
_FIRST_CONTACT_S = 1.0
_HANDS_BACK = np.isin(list(Reason), (Reason.LOST_FALLBACK, Reason.SITE_FALLBACK, Reason.NOT_CONTROLLED))
_HOLDS = np.isin(list(Reason), Reason.HOLDING)


class Service:
    """Building one touches no device. `run` goes on until it is cancelled."""

    def __init__(self, plan: Plan, alarms: AlarmBoard, folders: Sequence[StateDir] | None = None) -> None:
        self.plan = plan
        self.station = Station(plan.site, alarms, leaves_fallback=True, smooths=True, folders=folders)
        self._alarms = alarms
        self._controller = _controller_for(plan)
        self._state = self._controller.initial_state()
        self._findings = Findings(plan.site, alarms)
        self._ticker = Ticker()
        self._cycles = 0
        self._last_record: CycleRecord | None = None

    async def run(self, observers: Sequence[Observer]) -> None:
        """Cycle, inside `async with service.station`."""
        self.station.site_lock.report_orphans(self.plan.site)
        await self.station.wait_for_devices(_FIRST_CONTACT_S)
        while True:
            await self._ticker.wait(self.plan.site.control.period_s)
            await self._cycle(observers)

    def report_stop(self, observers: Sequence[Observer], *, is_handover: bool) -> None:
        """Let the observers see what has happened since the last cycle."""
        site = self.plan.site
        if is_handover:
            self._alarms.note("stop", "stopped for a restart, and the setpoints stay in force")
        else:
            fallback = f", fallback: {site.watchdog.fallback}" if site.mode == "active" else ""
            self._alarms.note("stop", f"stopped{fallback}")
        if self._last_record:
            farewell = replace(self._last_record, events=self._alarms.collect_events())
            for observe in observers:
                observe(farewell)

    async def _cycle(self, observers: Sequence[Observer]) -> None:
        started_s = asyncio.get_running_loop().time()
        snapshot = await self.station.read()
        self._state, decision = self._controller.step(self._state, snapshot)
        pausing = ~_HANDS_BACK[decision.reason]
        # Without a good reading, the controller cannot have taken over a setpoint from an earlier run.
        holding = _HOLDS[decision.reason] & (decision.quality[: len(pausing)] != Quality.GOOD)
        self.station.command(decision.p_limit_kw, decision.q_kvar, pausing, holding)
        self.station.report_unresponsive(decision.unresponsive)
        self._findings.report(decision, self.station.statuses, snapshot.now_s)
        record = self._last_record = self._record(snapshot, decision, started_s)
        # The watchdogs are fed as observers, and so only by a cycle that has finished.
        for observe in observers:
            observe(record)

    async def reload(self, plan: Plan) -> None:
        """Carry on under another plan, without a jump. An exception leaves the old one running."""
        controller, findings = _controller_for(plan), Findings(plan.site, self._alarms)
        # This is a trial, so that a failure comes before anything has changed.
        controller.adopt(self._state)
        await self.station.reconfigure(plan.site)
        self.station.site_lock.report_orphans(plan.site)
        self._state = controller.adopt(self._state)
        if plan.site.control.period_s < self.plan.site.control.period_s:
            self._ticker.start_again()
        self.plan, self._controller, self._findings = plan, controller, findings

    def _record(self, snapshot: Snapshot, decision: Decision, started_s: float) -> CycleRecord:
        self._cycles += 1
        return CycleRecord(
            site=self.plan.site,
            cycle=self._cycles,
            missed_cycles=self._ticker.missed,
            wall_time_s=time.time(),
            duration_s=asyncio.get_running_loop().time() - started_s,
            released=self.station.is_released,
            snapshot=snapshot,
            decision=decision,
            devices=self.station.statuses,
            events=self._alarms.collect_events(),
            alarms=self._alarms.standing,
        )


def _controller_for(plan: Plan) -> Controller:
    return Controller(
        plan.site.control, plan.site.watchdog, initial_model(plan.site.control, plan.sensitivity)
    )
