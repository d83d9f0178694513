"""A site's devices as one whole: read them all, command them all, and always let go."""

import asyncio
import logging
import math
from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Self

import numpy as np

from device_drivers.contract import RELEASE, Lease, Setpoint
from edge_ctrl.config.devices import DeviceConfig, InverterConfig
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, Mask, clamp
from edge_ctrl.control.fleet import Fleet, build_fleet
from edge_ctrl.control.measurements import extreme_voltages
from edge_ctrl.control.signals import Snapshot
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.problems import RunError
from edge_ctrl.runtime.abilities import ability_of, obstacle
from edge_ctrl.runtime.channel import Channel
from edge_ctrl.runtime.crew import Crew
from edge_ctrl.runtime.custody import Custody
from edge_ctrl.runtime.gate import WriteGate
from edge_ctrl.runtime.settling import hurry, settle, wait_until
from edge_ctrl.runtime.state_dir import StateDir

log = logging.getLogger("edge_ctrl")

# The rest of a period is for the step and the writes.
_READ_SHARE_OF_PERIOD = 0.6
_LONGEST_BACK_OFF_S = 30.0
_LONGEST_WRITE_S = 30.0
# With less reactive power than this share of its rating, an earlier run's setpoint has lapsed.
_LAPSED_Q_SHARE = 0.005


class Station:
    """The only way to the inverters, for the service, the relay and commissioning alike.

        async with Station(site, AlarmBoard()) as station:
            await station.wait_for_devices(timeout_s=10)
            while ...:
                snapshot = await station.read()
                station.command(p_limit_kw, q_kvar)

    Entering takes the site's lock (SiteBusyError if it is held) and starts connecting.
    Call `command` every period: that is what renews the leases. Leaving hands every inverter
    back, also after an error, and puts those that it could not reach in `unreturned`.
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
    ) -> None:
        """With `leaves_fallback`, a `fixed` fallback is left behind instead of a release.

        With `smooths`, a small move is sent only once it has lasted, so that noise costs no writes.
        `folders` hold the lock and the journal. By default that is the site's state_dir alone.
        """
        if folders is None:
            folders = [StateDir(site.state_dir)] if site.state_dir else []
        self.site = site
        self.statuses: tuple[DeviceStatus, ...] = ()
        self.unreturned: list[str] = []
        self._alarms = alarms
        self._leaves_fallback, self._smooths = leaves_fallback, smooths
        self._crew = Crew(site.devices)
        self.custody = Custody(site, folders, alarms, self._follow_latch, self._is_writing)
        self._channels: list[Channel] = []
        self._gated: list[tuple[Channel, WriteGate]] = []
        self._measurements = extreme_voltages([device.name for device in site.devices])
        self._leaving: set[str] = set()
        self._fleet: Fleet | None = None
        self._fleet_basis: object = None
        self._was_held = np.zeros((0, 2), dtype=np.bool_)
        self._least_q_kvar = self._shown_kw = np.zeros(0)
        self._was_deaf: list[int] = []
        self._has_handed_back = False
        self._exits = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as exits:
            await exits.enter_async_context(self.custody.held())
            self._staff()
            exits.push_async_callback(lambda: self._crew.close())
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
        """The inverters that do not answer, or that show a limit which the journal does not explain."""
        return [
            channel.status.name
            for channel, gate in self._gated
            if gate.has_foreign_limit or gate.has_foreign_q or not channel.status.online
        ]

    def _is_writing(self) -> bool:
        return any(channel.is_writing for channel, _ in self._gated)

    @property
    def is_released(self) -> bool:
        return self.custody.is_released

    @property
    def fleet(self) -> Fleet:
        """What may be commanded now. In shadow mode, what could be if the site were active."""
        basis = [
            (channel.status.description, gate.has_foreign_limit, gate.has_foreign_q)
            for channel, gate in self._gated
        ]
        if self._fleet is None or basis != self._fleet_basis:
            self._fleet_basis = basis
            self._fleet = self._survey()
        return self._fleet

    async def wait_for_devices(self, timeout_s: float) -> None:
        """Until each device has been discovered or has failed once."""
        await wait_until(lambda: all(channel.has_tried for channel in self._channels), timeout_s)

    async def read(self) -> Snapshot:
        """Ask every device, and wait a part of the period for those that usually answer in time."""
        self._crew.raise_any_bug()
        self.custody.raise_any_bug()
        loop = asyncio.get_running_loop()
        now_s, budget_s = loop.time(), _READ_SHARE_OF_PERIOD * self.site.control.period_s
        answered: asyncio.Future[None] = loop.create_future()
        awaited = 0

        def count_answer() -> None:
            nonlocal awaited
            awaited -= 1
            if not awaited:
                answered.set_result(None)

        awaited = sum([channel.ask_to_read(now_s, budget_s, count_answer) for channel in self._channels])
        if awaited:
            await asyncio.wait([answered], timeout=budget_s)
        return self._freeze(loop.time())

    def command(
        self, p_limit_kw: Floats, q_kvar: Floats, idle: Mask | None = None, holding: Mask | None = None
    ) -> list[Channel]:
        """Offer a setpoint to each inverter, without waiting, and return those that have work. NaN releases.

        Values are clipped to the ratings and caps. `idle` marks inverters that may be needed
        again soon, whose switches, such as that of the Volt-VAR curve, are therefore not reset at once.
        `holding` marks those for which nothing has been decided: a setpoint from an earlier run stays.
        """
        fleet, now_s = self.fleet, asyncio.get_running_loop().time()
        p_limits = np.where(fleet.controls_p, clamp(p_limit_kw, fleet.p_min_kw, fleet.p_max_kw), np.nan)
        q_values = np.where(fleet.controls_q, clamp(q_kvar, fleet.q_min_kvar, fleet.q_max_kvar), np.nan)
        may_return = (fleet.controls_p | fleet.controls_q) & (idle is not None)
        idles = may_return & (False if idle is None else idle)
        # The fallback of an inverter that is away, or only just back, is a pause too: links flap.
        rejoined_s = now_s - self.site.timeouts.revert_after_s
        asked = []
        for index, ((channel, gate), p, q, is_idle, could_be_idle) in enumerate(
            zip(
                self._gated,
                p_limits.tolist(),
                q_values.tolist(),
                idles.tolist(),
                may_return.tolist(),
                strict=True,
            )
        ):
            is_holding = holding is not None and holding[index]
            if gate.is_inherited and is_holding:
                continue
            if is_idle and not is_holding and not gate.is_adopted:
                gate.is_adopted, self._was_held[index] = True, False
            is_pause = is_idle or (could_be_idle and channel.online_since_s > rejoined_s)
            if gate.offer(_value(p), _value(q), now_s, is_idle=is_pause):
                channel.ask_to_write()
                asked.append(channel)
        return asked

    def report_deaf(self, deaf: Mask) -> None:
        """Inverters that do not follow their setpoints are discovered and set up again now and then."""
        if (indices := np.flatnonzero(deaf).tolist()) != self._was_deaf:
            self._was_deaf = indices
            for (channel, _), is_deaf in zip(self._gated, deaf.tolist(), strict=True):
                channel.doubts.is_deaf = is_deaf

    async def reconfigure(self, site: Site) -> None:
        """Move to another site file while cycles go on. Inverters that stay keep their setpoints.

        `self.site` changes in the same instant as the return. InputError changes nothing.
        """
        crew = self._crew if site.devices == self.site.devices else Crew(site.devices)
        await self.custody.prepare_for(site)
        staying = {inverter.address() for inverter in site.inverters if site.is_active(inverter)}
        self._leaving = {inverter.address() for inverter in self.site.inverters} - staying
        self._fleet = None
        leavers = [
            (channel, gate) for channel, gate in self._gated if channel.config.address() in self._leaving
        ]
        await settle(leavers, self._release_unavailable)
        # A hand-back that is under way must not spill into shadow mode.
        await wait_until(lambda: not any(channel.is_writing for channel, _ in leavers), _LONGEST_WRITE_S)
        if crew is not self._crew:
            await self._crew.close()
        self.site, self._crew, self._leaving = site, crew, set()
        self._staff()

    def _staff(self) -> None:
        known = {(type(channel.config), channel.config.address()): channel for channel in self._channels}
        for name in {status.name for status in self.statuses} - {device.name for device in self.site.devices}:
            self._alarms.forget(name)
        self._channels = [
            known.get((type(config), config.address())) or self._open_channel(config)
            for config in self.site.devices
        ]
        for channel, config in zip(self._channels, self.site.devices, strict=True):
            channel.config, channel.status.name = config, config.name
            channel.longest_back_off_s = min(self.site.timeouts.stale_after_s, _LONGEST_BACK_OFF_S)
        self._gated = [(channel, channel.gate) for channel in self._channels if channel.gate]
        self.statuses = tuple(channel.status for channel in self._channels)
        self._measurements = extreme_voltages([device.name for device in self.site.devices])
        self._fleet = self._survey()
        self._crew.start(self._channels)

    def _open_channel(self, config: DeviceConfig) -> Channel:
        status, gate = DeviceStatus(config.name), None
        if isinstance(config, InverterConfig):
            gate = WriteGate(status, config.address(), self.custody.journal, self._alarms)
        return Channel(config, status, gate, self._alarms)

    def _survey(self) -> Fleet:
        site, abilities = self.site, []
        for config, (channel, gate) in zip(site.inverters, self._gated, strict=True):
            description = channel.status.description
            is_available = config.mode != "shadow" and not self.is_released
            if self._leaving and config.address() in self._leaving:
                is_available = False
            abilities.append(
                ability_of(
                    config,
                    description,
                    is_available=is_available,
                    has_foreign_limit=gate.has_foreign_limit,
                    has_foreign_q=gate.has_foreign_q,
                )
            )
            if description and config.mode != "shadow" and (text := obstacle(config, description)):
                self._alarms.set("not_controllable", text, config.name)
            else:
                self._alarms.clear(
                    "not_controllable", "nothing keeps it from being commanded now", config.name
                )
        self._shown_kw = np.array(
            [gate.shown_limit_kw if gate.is_inherited else np.nan for _, gate in self._gated]
        )
        fleet = build_fleet(site.inverters, abilities, site.watchdog)
        for (_, gate), is_controlled in zip(self._gated, fleet.controls_p | fleet.controls_q, strict=True):
            # One that could not be commanded for a while may be at its stored fallback by now.
            gate.is_adopted &= bool(is_controlled)
        held = [(False, False) if gate.is_adopted else gate.may_hold for _, gate in self._gated]
        self._was_held = np.array(held, dtype=np.bool_).reshape(-1, 2)
        self._least_q_kvar = _LAPSED_Q_SHARE * fleet.rated_kw
        lease_s = site.timeouts.revert_after_s
        response_time_s = site.control.response_time_s if self._smooths else 0.0
        for config, (_, gate), free_kw, p_kw, q_kvar in zip(
            site.inverters,
            self._gated,
            np.where(fleet.p_max_kw < fleet.rated_kw, np.inf, fleet.rated_kw).tolist(),
            fleet.fallback_p_kw.tolist(),
            fleet.fallback_q_kvar.tolist(),
            strict=True,
        ):
            afterwards = Setpoint(_value(p_kw), _value(q_kvar)) if self._leaves_fallback else Setpoint()
            gate.configure(
                Lease(lease_s, afterwards), free_kw, response_time_s, may_write=site.is_active(config)
            )
        return fleet

    def _freeze(self, now_s: float) -> Snapshot:
        samples = np.array([channel.sample for channel in self._channels]).T.copy()
        sampled_at_s, interval_s, v_high_pu, v_low_pu, v_step_pu, frequency_hz = samples[:6]
        p_kw, q_kvar, p_available_kw, says_asleep = samples[6:, : len(self._gated)]
        fleet = self.fleet
        offered = np.array([gate.offered for _, gate in self._gated], dtype=float).reshape(-1, 2)
        # The output stands in for a setpoint from an earlier run, since not every make reads one back.
        found = np.fmin(p_kw, self._shown_kw), np.where(np.abs(q_kvar) > self._least_q_kvar, q_kvar, np.nan)
        p_in_force_kw, q_in_force_kvar = np.where((self._was_held & np.isnan(offered)).T, found, offered.T)
        return Snapshot(
            now_s=now_s,
            fleet=fleet,
            measurements=self._measurements,
            values=np.column_stack((v_high_pu, v_low_pu)).ravel(),
            sampled_at_s=sampled_at_s,
            p_kw=p_kw,
            q_kvar=q_kvar,
            p_available_kw=p_available_kw,
            p_limit_in_force_kw=p_in_force_kw,
            q_in_force_kvar=q_in_force_kvar,
            in_shadow=self.site.mode != "active",
            resolution=v_step_pu.repeat(2) if v_step_pu.any() else None,
            frequency_hz=frequency_hz,
            interval_s=interval_s if interval_s.any() else None,
            says_asleep=says_asleep > 0,
        )

    def _follow_latch(self) -> None:
        self._fleet = None
        if self.is_released and self._gated:
            hurry(self._gated)
            self._release_unavailable()

    def _release_unavailable(self) -> list[Channel]:
        fleet, now_s, asked = self.fleet, asyncio.get_running_loop().time(), []
        for (channel, gate), is_controlled in zip(
            self._gated, fleet.controls_p | fleet.controls_q, strict=True
        ):
            if not is_controlled and gate.offer(None, None, now_s, is_idle=False):
                channel.ask_to_write()
                asked.append(channel)
        return asked

    async def finish_writes(self) -> None:
        """A command that is cut short could leave a limit without its timer."""
        await wait_until(lambda: not self._is_writing(), _LONGEST_WRITE_S)

    def hand_over(self) -> None:
        """Leave every setpoint in force for a successor, instead of handing back."""
        self._has_handed_back = True

    async def hand_back(self) -> None:
        """What leaving does, for a caller that has more to do under the lock. It acts once."""
        if self._has_handed_back:
            return
        self._has_handed_back = True
        active = [
            channel
            for config, (channel, _) in zip(self.site.inverters, self._gated, strict=True)
            if self.site.is_active(config)
        ]

        def offer() -> list[Channel]:
            if self._leaves_fallback and self.site.watchdog.fallback == "fixed" and not self.is_released:
                # An inverter has to be discovered before its fixed fallback is known.
                unknown = [channel for channel in active if not channel.status.description]
                return unknown + self.command(self.fleet.fallback_p_kw, self.fleet.fallback_q_kvar)
            return self.command(*np.full((2, len(self._gated)), np.nan))

        for _, gate in self._gated:
            gate.leave()
        self._crew.start(self._channels)
        unsettled = set(await settle(self._gated, offer))
        # A claim outlasts a release that the device has acknowledged but does not show.
        claims = self.custody.journal.claims if self.custody.journal else {}
        self.unreturned = [
            channel.status.name
            for channel in active
            if channel in unsettled
            or (channel.status.commanded == RELEASE and channel.config.address() in claims)
        ]
        for name in self.unreturned:
            self._alarms.set("unreturned", "could not be handed back, so its last command may stand", name)
        if self.unreturned:
            log.error("not every inverter confirmed being handed back: %s", ", ".join(self.unreturned))


def _value(number: float) -> float | None:
    return None if math.isnan(number) else number
