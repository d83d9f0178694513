"""Plays a script against the real service, in virtual time."""

import asyncio
import random
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from edge_ctrl.lab.bench.testbed import Bench
from edge_ctrl.runtime.dispatch.release import apply_fallback, release
from edge_ctrl.runtime.orders.table import Order
from edge_ctrl.runtime.state.state_dir import SiteBusyError, StateDir, latch_of
from simulators.plant.simulation import Plant
from tests.campaign.memory_broker import memory_broker
from tests.campaign.rules.aftermath import Aftermath
from tests.campaign.script import STORM_S
from tests.campaign.witness import Witness
from tests.runtime.rig import within
from tests.support.service import RunningService, slow_latch
from tests.support.virtual_time import run_in_virtual_time, virtual_wall_clock

_HANG_AFTER_S = 5
_RESTART_S = 1
_STEP_WITH_NO_CONTROLLER_S = 20
_LONGEST_WAIT_FOR_A_WRITE_S = 10
_OPENS_ORDERS_WITHIN_S = 0.1


@dataclass
class Outcome:
    seed: int
    breaches: dict = field(default_factory=dict)
    """The first of each promise, in words."""
    checks: dict = field(default_factory=dict)
    """How often each rule applied."""
    regained_after_s: float | None = None
    writes: int = 0

    def __str__(self):
        lines = [f"seed {self.seed}: {promise}: {text}" for promise, text in self.breaches.items()]
        return "\n".join([*lines, f"  python -m benchmarks.campaign --seed {self.seed}"])


def play(script, trace=None):
    """`trace` is given a line for everything that happens."""
    outcome = Outcome(script.seed)
    # The MQTT link draws its pauses from the shared generator.
    random.seed(script.seed)
    with tempfile.TemporaryDirectory() as folder, memory_broker() as broker, slow_latch(1.0):
        try:
            run_in_virtual_time(_play(script, Path(folder), broker, outcome, trace))
        except Exception as error:
            if trace:
                raise
            outcome.breaches["crash"] = repr(error)
    return outcome


async def _play(script, folder, broker, outcome, trace):
    plant = Plant(script.setup)
    bench = Bench(plant, script.bench, step_s=1.0, reports_available_power=script.reports_available_power)
    for name in script.curves_on:
        bench[name].local_curve_on = True
    await broker.open()
    with virtual_wall_clock():
        async with bench, Witness(bench, script.terms, folder / "state", outcome, trace) as witness:
            broker.on_heard = witness.note_message
            stage = _Stage(script, bench, witness, folder)
            try:
                await stage.storm()
                aftermath = Aftermath(witness)
                outcome.regained_after_s = await aftermath.recovery()
                await stage.end(script.ending)
                bench.step_s = _STEP_WITH_NO_CONTROLLER_S
                await aftermath.departure()
            finally:
                if stage.running:
                    await stage.running.stop()
    outcome.writes = sum(each.counts.writes for each in bench.inverters)


class _Stage:
    def __init__(self, script, bench, witness, folder):
        self._script, self._bench, self._witness, self._folder = script, bench, witness, folder
        self._loop = asyncio.get_running_loop()
        true = bench.sensitivity()
        errors = np.random.default_rng(script.seed).uniform(-1, 1, true.matrix.shape) * script.model_error
        scales = np.array([[script.model_scale if row.is_voltage else 1.0] for row in true.rows])
        self._sensitivity = replace(true, matrix=true.matrix * (1 + errors) * scales)
        self._site = self._write(script.terms)
        self.running = None

    async def storm(self):
        for name, fault, start_s, end_s in self._script.faults:
            device = self._bench.devices[name]
            self._loop.call_at(start_s, device.start_fault, fault)
            self._loop.call_at(end_s, device.end_fault, fault)
        # Off the plant's beat, as a real controller is.
        await asyncio.sleep(0.37)
        await self._start()
        orders = asyncio.gather(*map(self._give_order, self._script.orders))
        for action in self._script.actions:
            await asyncio.sleep(action.at_s - self._loop.time())
            if action.awaits_write:
                await self._witness.next_write(_LONGEST_WAIT_FOR_A_WRITE_S)
            self._witness.say(f"action: {action.kind}")
            await getattr(self, f"_{action.kind}")(action)
        await asyncio.sleep(STORM_S - self._loop.time())
        await orders

    async def _give_order(self, order):
        """As a control room does, which has to wait while no service answers."""
        await asyncio.sleep(order.at_s - self._loop.time())
        until_s = order.at_s + order.for_s
        await within(STORM_S, lambda: self._witness.steady_s > _OPENS_ORDERS_WITHIN_S)
        book = self.running.service.orders
        book.place(Order(source="operator", kind=order.kind, limit_kw=order.limit_kw, until_s=until_s))
        self._witness.limits.note_order(order.kind, order.limit_kw, until_s)
        await book.saved()

    async def end(self, how):
        """As by SIGTERM, by a power cut, or by a crash after which systemd runs `fallback`."""
        with self._witness.transition(is_running=False, hands_back=how != "kill"):
            await (self.running.stop() if how == "stop" else self.running.kill())
            if how == "crash":
                self._witness.note_new_process()
                await apply_fallback(self._site)

    def _write(self, terms):
        return self._bench.write_site(
            self._folder,
            sensitivity=self._sensitivity,
            mode="active" if terms.is_active else None,
            control=terms.control,
            watchdog=terms.watchdog,
            by_name=terms.by_name,
        )

    async def _start(self):
        self._witness.note_new_process()
        with self._witness.transition(is_running=True):
            self.running = await RunningService(self._site, [self._echo]).__aenter__()

    def _echo(self, record):
        for event in record.events:
            self._witness.say(f"log: {event.device or 'site'} {event.text}")

    async def _end_and_start(self, action):
        await self.end(action.kind)
        await asyncio.sleep(action.pause_s)
        await self._start()

    _stop = _kill = _crash = _end_and_start

    async def _restart(self, _action):
        """As `edge-ctrl restart`, which leaves the setpoints in force."""
        with self._witness.transition(is_running=False):
            self.running.cycling.cancel()
            await self.running.service.pool.finish_writes()
            self.running.service.pool.hand_over()
            await self.running.stop()
        await asyncio.sleep(_RESTART_S)
        await self._start()

    async def _stall(self, duration_s):
        """Cycles end while the lock and the connections stay."""
        with self._witness.transition(is_running=False):
            self.running.cycling.cancel()
        await asyncio.sleep(duration_s)

    async def _hang(self, action):
        await self._stall(_HANG_AFTER_S)
        await self._end_and_start(action._replace(kind="crash"))

    async def _freeze(self, action):
        await self._stall(action.pause_s)
        await self._rival(action)
        await self._end_and_start(action._replace(kind="kill", pause_s=0))

    async def _reload(self, action):
        self._write(action.terms)
        with self._witness.transition(is_running=True, terms=action.terms):
            await self.running.reload()

    async def _release(self, action):
        with self._witness.transition(is_running=True, released=self._bench.devices):
            await release(self._site)
        await asyncio.sleep(action.pause_s)
        with self._witness.transition(is_running=True):
            StateDir(self._folder / "state").set_released(released=False)

    async def _release_one(self, action):
        name = random.Random(action.at_s).choice(self._bench.inverters).name
        with self._witness.transition(is_running=True, released=[name]):
            await release(self._site, only=[name])
        await asyncio.sleep(action.pause_s)
        with self._witness.transition(is_running=True):
            StateDir(self._folder / "state").set_released(latch_of(name), released=False)

    async def _cut(self, action):
        with self._witness.transition(is_running=True):
            self._loop.set_network(up=False)
            await asyncio.sleep(action.pause_s)
            self._loop.set_network(up=True)
        self._witness.note_outage()

    async def _rival(self, _action):
        try:
            async with RunningService(self._site):
                has_started = True
        except SiteBusyError:
            has_started = False
        self._witness.require("8 one controller", "refused", not has_started, "a second controller started")
