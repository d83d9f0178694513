"""A site's devices as one whole: read them all, command them all, and always release them at the end."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Self

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, Mask, clamp
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.signals import Snapshot
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.problems import RunError
from edge_ctrl.runtime.devices.command_terms import configure_gates, fleet_basis, fleet_of, values_or_release
from edge_ctrl.runtime.devices.hand_back import hand_back
from edge_ctrl.runtime.devices.poller import Poller
from edge_ctrl.runtime.devices.poller_set import PollerSet
from edge_ctrl.runtime.devices.snapshot import SnapshotTaker
from edge_ctrl.runtime.dispatch.confirmation import Inverters, hurry, wait_until
from edge_ctrl.runtime.dispatch.write_throttle import Release
from edge_ctrl.runtime.state.q_signs import measured_q_signs
from edge_ctrl.runtime.state.site_lock import SiteLock
from edge_ctrl.runtime.state.state_dir import StateDir, latch_of

# The rest of a period is for the step and the writes.
_READ_SHARE_OF_PERIOD = 0.6


class DevicePool:
    """The only way to the inverters, for the service, the relay and commissioning alike.

        async with DevicePool(site, AlarmBoard()) as pool:
            await pool.wait_for_devices(timeout_s=10)
            while ...:
                snapshot = await pool.read()
                pool.command(p_limit_kw, q_kvar)

    Entering takes the site's lock (SiteBusyError if it is held) and starts connecting.
    Call `command` every period: that is what renews the leases. Leaving hands every inverter
    back, also after an error, and puts those that did not confirm it in `unreturned`.
    Nothing is written in shadow mode, nor while an operator's `release` is in force.
    """

    def __init__(
        self,
        site: Site,
        alarms: AlarmBoard,
        *,
        leaves_fallback: bool = False,
        smooths: bool = False,
        folders: Sequence[StateDir] | None = None,
        rations: bool = True,
        measures_q_signs: bool = False,
    ) -> None:
        """With `leaves_fallback`, a `fixed` fallback is left behind instead of a release.

        With `smooths`, a small move is sent only once it has lasted, so that noise costs no writes.
        `folders` hold the lock and the journal. By default that is the site's state_dir alone.
        Without `rations` no move waits to spare a device's flash, which suits a short experiment.
        With `measures_q_signs`, a Q whose sign is not documented is commanded as if it were the usual one.
        """
        if folders is None:
            folders = [StateDir(site.state_dir)] if site.state_dir else []
        self._alarms = alarms
        self.statuses: tuple[DeviceStatus, ...] = ()
        self.unreturned: list[str] = []
        self._leaves_fallback, self._smooths = leaves_fallback, smooths
        self.site_lock = SiteLock(site, folders, alarms, self._follow_latch, self._is_busy)
        q_signs = None if measures_q_signs else measured_q_signs(site.state_dir)
        self._devices = PollerSet(site, self.site_lock, alarms, q_signs, rations=rations)
        self._fleet: Fleet | None = None
        self._fleet_basis: object = None
        self._has_handed_back = False
        self._exits = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as exits:
            await exits.enter_async_context(self.site_lock.held())
            self._start_pollers()
            exits.push_async_callback(self._devices.close)
            exits.push_async_callback(self.hand_back)
            self._exits = exits.pop_all()
        return self

    async def __aexit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        await self._exits.aclose()
        if isinstance(error, asyncio.CancelledError):
            # Whoever interrupted the work would otherwise take it that the inverters are released.
            self.raise_if_unreturned()

    def raise_if_unreturned(self) -> None:
        if self.unreturned:
            raise RunError(f"{', '.join(self.unreturned)} did not confirm being handed back.")

    def not_seen_free(self) -> list[str]:
        """The inverters that do not answer, or that show or may hide a setpoint that no journal explains."""
        return [
            poller.status.name
            for poller, gate in self._inverters
            if gate.p.is_foreign or gate.q.is_foreign or gate.may_hide_setpoint or not poller.status.online
        ]

    def foreign_limits_kw(self) -> Floats | None:
        """Per inverter, as `WriteGate.foreign_limit_kw`. None if nobody else limits any."""
        limits_kw = np.array([gate.foreign_limit_kw for _, gate in self._inverters])
        return None if np.isinf(limits_kw).all() else limits_kw

    @property
    def site(self) -> Site:
        return self._devices.site

    @property
    def is_released(self) -> bool:
        return self.site_lock.is_released

    @property
    def measurements(self) -> Measurements:
        return self._snapshots.measurements

    @property
    def fleet(self) -> Fleet:
        """What may be commanded now. In shadow mode, what could be if the site were active."""
        basis = fleet_basis(self._inverters), self._devices.leaving
        if self._fleet is None or basis != self._fleet_basis:
            self._fleet, self._fleet_basis = self._build_fleet(), basis
        return self._fleet

    async def wait_for_devices(self, timeout_s: float) -> None:
        """Wait until each device has been discovered or has failed once."""
        await wait_until(lambda: all(poller.has_tried for poller in self._devices.pollers), timeout_s)

    async def read(self) -> Snapshot:
        """Ask every device, and wait a part of the period for those that usually answer in time."""
        self._devices.raise_any_bug()
        self.site_lock.raise_any_bug()
        loop = asyncio.get_running_loop()
        now_s, budget_s = loop.time(), _READ_SHARE_OF_PERIOD * self.site.control.period_s
        answered: asyncio.Future[None] = loop.create_future()
        awaited = 0

        def count_answer() -> None:
            nonlocal awaited
            awaited -= 1
            if not awaited:
                answered.set_result(None)

        slow = []
        for poller in self._devices.pollers:
            if poller.read_took_s > budget_s:
                slow.append(poller)
            elif poller.ask_to_read(now_s, count_answer):
                awaited += 1
        if awaited:
            await asyncio.wait([answered], timeout=now_s + budget_s - loop.time())
        # These are asked last, or else this cycle's command would have to wait for the end of a long poll.
        for poller in slow:
            poller.ask_to_read(loop.time())
        return self._snapshots.take(self.fleet, loop.time(), in_shadow=self.site.mode != "active")

    def command(
        self,
        p_limit_kw: Floats,
        q_kvar: Floats,
        pausing: Mask | None = None,
        holding: Mask | None = None,
        fleet: Fleet | None = None,
    ) -> list[Poller]:
        """Offer a setpoint to each inverter, without waiting, and return those that have work. NaN releases.

        Values are clipped to the ratings and caps. `pausing` marks inverters that may be needed again
        soon after a release, so their switches, such as that of the Volt-VAR curve, are not reset at once.
        `holding` marks those for which nothing has been decided: a setpoint from an earlier run stays.
        A caller that has awaited nothing since `read` may pass that snapshot's `fleet`, which saves a check.
        """
        fleet, now_s = fleet or self.fleet, asyncio.get_running_loop().time()
        p_limits = np.where(fleet.controls_p, clamp(p_limit_kw, fleet.p_min_kw, fleet.p_max_kw), np.nan)
        q_values = np.where(fleet.controls_q, clamp(q_kvar, fleet.q_min_kvar, fleet.q_max_kvar), np.nan)
        nobody = np.zeros(len(p_limits), dtype=bool)
        offers = zip(
            self._inverters,
            values_or_release(p_limits),
            values_or_release(q_values),
            (nobody if pausing is None else fleet.controls_p | fleet.controls_q).tolist(),
            (nobody if pausing is None else ~pausing).tolist(),
            (nobody if holding is None else holding).tolist(),
            strict=True,
        )
        # The fallback of an inverter that is away, or only just back, is a pause too: links come and go.
        just_back_s = now_s - self.site.timeouts.revert_after_s
        asked = []
        for (poller, gate), p, q, may_pause, is_fallback, is_holding in offers:
            # An inverter that is away gets no offer, which would only hide an earlier run's setpoint.
            if holding is not None and (is_holding or not poller.status.online) and gate.is_inherited:
                continue
            gate.p.deadband.is_urgent = False
            gate.p.deadband.is_fallback = gate.q.deadband.is_fallback = is_fallback
            if not may_pause:
                release = Release.FINAL
            elif is_fallback and poller.online_since_s <= just_back_s:
                release = Release.FALLBACK
            else:
                release = Release.PAUSE
            if gate.offer(p, q, now_s, release):
                poller.ask_to_write()
                asked.append(poller)
            if is_holding:
                gate.p.hold()
                gate.q.hold()
        return asked

    def is_raising_power(self) -> bool:
        """Whether the last `command` sends some inverter a higher power limit."""
        now_s = asyncio.get_running_loop().time()
        gates = (gate for _, gate in self._inverters if gate.p.unsent_move > gate.p.deadband.width)
        return any(gate.has_work(now_s) for gate in gates)

    def hurry_cuts(self) -> None:
        """Send each lower power limit of the last `command` now, although it is small enough to wait."""
        now_s = asyncio.get_running_loop().time()
        for poller, gate in self._inverters:
            gate.p.deadband.is_urgent = gate.p.unsent_move < 0
            if gate.p.deadband.is_urgent and gate.has_work(now_s):
                poller.ask_to_write()

    def report_unresponsive(self, unresponsive: Mask) -> None:
        """Inverters that do not follow their setpoints are discovered and set up again now and then."""
        for (poller, _), is_unresponsive in zip(self._inverters, unresponsive.tolist(), strict=True):
            poller.rediscovery.is_unresponsive = is_unresponsive

    async def reconfigure(self, site: Site) -> None:
        """Move to another site file while cycles go on. Inverters that stay keep their setpoints.

        `self.site` changes in the same instant as the return. InputError changes nothing.
        """
        await self._devices.move_to(site, self._release_unavailable)
        self._start_pollers()

    async def finish_writes(self) -> None:
        """Wait for the commands that are under way. One cut short could leave a limit without its timer."""
        await self._devices.finish_writes()

    def hand_over(self) -> None:
        """Leave every setpoint in force for a successor, instead of handing back."""
        self._has_handed_back = True

    async def hand_back(self) -> None:
        """Do now what leaving would do, for a caller that has more to do under the lock. It acts once."""
        if self._has_handed_back:
            return
        self._has_handed_back = True
        self.unreturned = await hand_back(
            self._devices, self._offer_last_setpoints, lambda: self._leaves_fixed_fallback, self._alarms
        )

    def _offer_last_setpoints(self) -> list[Poller]:
        if self._leaves_fixed_fallback:
            return self.command(self.fleet.fallback_p_kw, self.fleet.fallback_q_kvar)
        return self.command(*np.full((2, len(self._inverters)), np.nan))

    @property
    def _leaves_fixed_fallback(self) -> bool:
        return self._leaves_fallback and self.site.watchdog.fallback == "fixed" and not self.is_released

    @property
    def _inverters(self) -> Inverters:
        return self._devices.inverters

    def _is_busy(self) -> bool:
        return self._devices.is_writing or any(gate.is_releasing for _, gate in self._inverters)

    def _start_pollers(self) -> None:
        self._devices.lay_out()
        self.statuses = tuple(poller.status for poller in self._devices.pollers)
        self._snapshots = SnapshotTaker(self.site, self._devices.pollers)
        self._fleet = self._build_fleet()
        self._devices.start()

    def _build_fleet(self) -> Fleet:
        withheld, leaving = [], self._devices.leaving
        for poller, _ in self._inverters:
            self._note_own_latch(poller.status)
            is_leaving = bool(leaving) and poller.config.address() in leaving
            withheld.append(self.is_released or poller.status.is_released or is_leaving)
        fleet = fleet_of(
            self.site,
            self._inverters,
            withheld,
            self._alarms,
            leaves_fixed_fallback=self._leaves_fixed_fallback,
        )
        configure_gates(
            self.site,
            self._inverters,
            fleet,
            leaves_fallback=self._leaves_fallback,
            leaves_fixed_fallback=self._leaves_fixed_fallback,
            smooths=self._smooths,
        )
        return fleet

    def _note_own_latch(self, status: DeviceStatus) -> None:
        latches = self.site_lock.latches
        status.is_released = bool(latches) and latch_of(status.name) in latches
        if status.is_released:
            self._alarms.set("released", "is released by an operator, until `edge-ctrl resume`", status.name)
        else:
            self._alarms.clear("released", "is resumed by an operator", status.name)

    def _follow_latch(self) -> None:
        self._fleet = None
        for poller, _ in self._inverters:
            self._note_own_latch(poller.status)
        if released := [each for each in self._inverters if self.is_released or each[0].status.is_released]:
            hurry(released)
            self._release_unavailable()

    def _release_unavailable(self) -> list[Poller]:
        fleet, now_s, asked = self.fleet, asyncio.get_running_loop().time(), []
        for (poller, gate), is_used in zip(self._inverters, fleet.controls_p | fleet.controls_q, strict=True):
            if not is_used and gate.offer(None, None, now_s, Release.FINAL):
                poller.ask_to_write()
                asked.append(poller)
        return asked
