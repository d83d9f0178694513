"""The one place from which an inverter is written to."""

import asyncio
import math
from dataclasses import replace

from device_drivers.contract import (
    RELEASE,
    Description,
    Device,
    DeviceError,
    DeviceRefusedError,
    Lease,
    Setpoint,
    StoresSettings,
)
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.dispatch.actuator_lease import RENEWALS_PER_LEASE, ActuatorLease, LeaseState
from edge_ctrl.runtime.dispatch.claims import Claims
from edge_ctrl.runtime.dispatch.curve_switch import CurveSwitch
from edge_ctrl.runtime.dispatch.inherited_limit import InheritedLimit
from edge_ctrl.runtime.dispatch.inspection import Inspector
from edge_ctrl.runtime.dispatch.q_delay import QDelay
from edge_ctrl.runtime.dispatch.retries import Retries
from edge_ctrl.runtime.dispatch.serial_check import SerialCheck
from edge_ctrl.runtime.dispatch.silence import Silence
from edge_ctrl.runtime.dispatch.stored_settings import JournalledSettings
from edge_ctrl.runtime.dispatch.write_throttle import Release, restricts_nothing
from edge_ctrl.runtime.state.journal_entry import JournalEntry


class WriteGate:
    """Each cycle calls `offer`. When that reports work, the device's own task calls `work`.

    A command goes out in this order: ask the device what is in force, journal the claim, switch the
    Volt-VAR curve off, and send. The gate has no timer of its own, so only a running cycle renews a lease.
    """

    def __init__(
        self, status: DeviceStatus, entry: JournalEntry, alarms: AlarmBoard, *, rations: bool = True
    ) -> None:
        """Without `rations`, no change waits for a device's `changes_per_hour`."""
        self._status, self._entry, self._rations = status, entry, rations
        self.p = ActuatorLease("p", is_inherited=entry.claim.p)
        self.q = ActuatorLease("q", is_inherited=entry.claim.q)
        self.silence = Silence(status.name, alarms)
        self.serial_check = SerialCheck(status, entry, alarms)
        self._curve = CurveSwitch(self.q, status, entry, alarms)
        self.q_delay = QDelay(self.p, self.q, self._curve, status, alarms)
        self._settings = (
            JournalledSettings(self.p, status, entry, alarms),
            JournalledSettings(self.q, status, entry, alarms),
        )
        self._claims = Claims(self.p, self.q, status, entry, alarms)
        self._inspector = Inspector(*self._settings, self._curve, status, entry, alarms)
        self.sent_limits = self._inspector.sent_limits
        self._retries = Retries(status, alarms)
        self._inherited_limit = InheritedLimit()
        self._lease, self._free_kw, self._may_write = Lease(math.inf), math.inf, False
        self._has_no_controls = self._polling_renews_lease = self._must_resend = self._is_leaving = False
        self._renew_at_s = -math.inf

    @property
    def p_limit_kw(self) -> float | None:
        """With `q_kvar`, this is what `DeviceStatus.commanded` shows."""
        return self.p.value

    @property
    def q_kvar(self) -> float | None:
        return self.q.value

    @property
    def journalled_rating_kw(self) -> float:
        return self._entry.claim.rated_kw or 0.0

    @property
    def may_hide_setpoint(self) -> bool:
        return self._inspector.may_hide_setpoint

    @property
    def foreign_limit_kw(self) -> float:
        """It is infinite if nobody else limits the inverter, and NaN if their limit cannot be read."""
        return self._inspector.foreign_limit_kw

    @property
    def is_inherited(self) -> bool:
        """Whether something is in force that this process has not sent."""
        return self.p.state is LeaseState.UNKNOWN or self.q.state is LeaseState.UNKNOWN

    @property
    def is_settled(self) -> bool:
        """Whether the last offer is in force."""
        return not self._has_write_due(asyncio.get_running_loop().time())

    @property
    def falls_short(self) -> bool:
        """Whether the last offer was blocked, or is a release while the journal still names the inverter."""
        now_s, both = asyncio.get_running_loop().time(), (self.p, self.q)
        if any(each.offered is not None and now_s < each.blocked_until_s for each in both):
            return True
        return all(each.value is None for each in both) and not self._entry.claim.is_empty

    @property
    def is_releasing(self) -> bool:
        """Whether a release has been sent, and only the device's next report can confirm it."""
        return self.p.state is LeaseState.RELEASING

    @property
    def is_stranded(self) -> bool:
        """Whether the journal names it, but it showed no control to release it by, or is another device."""
        return self._has_no_controls and not self._entry.claim.is_empty

    def in_force_or_coming(self, now_s: float) -> tuple[float | None, float | None]:
        """The P limit and the Q that the controller can count on: its last offer, unless that was dropped."""
        # A retry is not counted on either, or each one would pass for a recovery while it is under way.
        if self._retries.is_refusing:
            return self.p.standing, self.q.standing
        p, q, is_online = self.p, self.q, self._status.online
        return p.in_force_or_coming(now_s, is_online=is_online), q.in_force_or_coming(
            now_s, is_online=is_online
        )

    def configure(self, lease: Lease, free_kw: float, response_time_s: float, *, may_write: bool) -> None:
        """A limit of `free_kw` is as good as none. Small moves may wait for about `response_time_s`."""
        self._must_resend |= (lease, free_kw) != (self._lease, self._free_kw)
        self._lease, self._free_kw, self._inspector.lease_s = lease, free_kw, lease.duration_s
        self.p.deadband.response_time_s = self.q.deadband.response_time_s = response_time_s
        could_write, self._may_write = self._may_write, may_write and self._entry.journal is not None
        if self._may_write and not could_write:
            # No release could be sent meanwhile, so the last command or a stored fallback may still stand.
            for each in (self.p, self.q):
                each.lose_track()
                each.drop_offer()
            self.silence.end()

    async def meet(self, device: Device, description: Description) -> None:
        """Start afresh with a device that has just been discovered, and may have rebooted."""
        if self.serial_check.meet(description.serial):
            self._forget_commands()
        if controls := [each for each in (description.p_control, description.q_control) if each]:
            self._polling_renews_lease = any(each.polling_renews_lease for each in controls)
        if self.serial_check.is_another:
            description = replace(description, p_control=None, q_control=None)
            self._inspector.due_at_s = math.inf
        if (description.p_control, description.q_control) != (self.p.control, self.q.control):
            # A write may have failed for want of the control that it shows now.
            self._retries.allowed_at_s = -math.inf
        ratings = description.doubted_ratings or description.ratings
        rated_kw = ratings.rated_kw or 0
        rated_kvar = max(ratings.q_inject_kvar or 0, ratings.q_absorb_kvar or 0)
        size = max(rated_kw, rated_kvar)
        self.p.fit(description.p_control, size=size, rating=rated_kw, neutral=ratings.rated_kw)
        self.q.fit(description.q_control, size=size, rating=rated_kvar, neutral=0.0)
        for each in (self.p, self.q):
            each.ration.per_hour = each.control.changes_per_hour if each.control and self._rations else None
        self.sent_limits.tolerance_kw = 2 * self.p.deadband.width
        self.sent_limits.note_step(self.p.control.resolution if self.p.control else 0)
        self.silence.note_request(asyncio.get_running_loop().time())
        # With Q alone, a command would pass for the release of a limit that still stands.
        self._has_no_controls = not self.p.control and (not self.q.control or self.p.may_be_in_force)
        self._must_resend, self._inspector.shows_no_command = True, False
        if self._has_no_controls:
            return
        if isinstance(device, StoresSettings):
            device.use_records(*self._settings)
        await self._inspector.inspect(device)

    def _forget_commands(self) -> None:
        self.p.note_gone()
        self.q.note_gone()
        self.sent_limits.forget()
        self.silence.end()
        for settings in self._settings:
            settings.relax({})

    def offer(self, p_limit_kw: float | None, q_kvar: float | None, now_s: float, release: Release) -> bool:
        """Take a cycle's setpoint, and say whether `work` has anything to do."""
        p, q = self.p, self.q
        if p.state is LeaseState.UNKNOWN and release is Release.PAUSE and self._awaits_output(now_s):
            return False
        p.offered, q.offered = p_limit_kw, q_kvar
        if p_limit_kw is not None and restricts_nothing(p_limit_kw, self._free_kw, is_held=p.may_be_in_force):
            p_limit_kw = None
        if release is not Release.PAUSE or self.q_delay.is_running:
            self.q_delay.follow(now_s, release, releases_q=self._may_write and q_kvar is None)
        if q.deadband.is_fallback:
            self._curve.unblock_q()
        p.want(p_limit_kw, now_s, release)
        q.want(q_kvar, now_s, release)
        if not self._may_write or self._has_no_controls:
            self._fall_silent(now_s)
        return self.has_work(now_s)

    def _awaits_output(self, now_s: float) -> bool:
        """Q waits too, since one message may carry both. The fallback does not rest on the output."""
        status, deadband = self._status, self.p.deadband
        may_hide = self.may_hide_setpoint or bool(status.description and status.description.is_behind_broker)
        if deadband.is_fallback or not (may_hide and self._may_write and self.sent_limits.shown_kw is None):
            return False
        return self._inherited_limit.is_awaited(
            status.reading, now_s, deadband.response_time_s, deadband.size
        )

    def has_work(self, now_s: float) -> bool:
        if now_s < self.silence.until_s:
            return False
        if now_s >= self._inspector.due_at_s:
            return True
        return now_s >= self._retries.allowed_at_s and self._has_write_due(now_s)

    def insist(self) -> None:
        """Send the next offer even if it is unchanged or was refused before."""
        self._must_resend = True
        self._retries.allowed_at_s = self.p.blocked_until_s = self.q.blocked_until_s = -math.inf
        for settings in self._settings:
            settings.is_urgent = True
        if self._may_write:
            self.silence.end()

    def leave(self) -> None:
        """From now on the curve is on, even beside a fixed Q: nobody will be there when that lease ends."""
        self._is_leaving = True

    async def work(self, device: Device) -> None:
        now_s, writes = asyncio.get_running_loop().time(), self._status.writes
        is_routine_look = not (self._inspector.is_waiting or self._has_write_due(now_s))
        try:
            if now_s >= self._inspector.due_at_s:
                await self._inspector.inspect(device)
            if now_s >= self._retries.allowed_at_s and self._has_write_due(now_s):
                await self._write(device, now_s)
        except DeviceError as error:
            is_refusal = isinstance(error, DeviceRefusedError)
            if is_routine_look and not self._has_write_due(now_s):
                self._inspector.plan(now_s)
                if is_refusal:
                    return
                raise
            if is_refusal and self._retries.has_just_failed and self._wanted == RELEASE:
                self._fall_silent(asyncio.get_running_loop().time())
            # A look wears no flash, and the discovery that follows its failure has to repeat it anyway.
            only_looked = self._inspector.is_unanswered and self._status.writes == writes and not is_refusal
            self._retries.note_failure(error, now_s if only_looked else now_s + self._renewal_s)
            if self._retries.is_refusing:
                self._inspector.due_at_s = max(self._inspector.due_at_s, self._retries.allowed_at_s)
            if not is_refusal:
                raise
            self._status.errors += 1

    def _fall_silent(self, now_s: float) -> None:
        may_stand = self.p.may_be_in_force or self.q.may_be_in_force
        if self._polling_renews_lease and may_stand and not self._inspector.shows_no_command:
            self.silence.begin(now_s, self._entry.claim.lease_s)

    def _has_write_due(self, now_s: float) -> bool:
        return (self._may_write and not self.serial_check.is_another) and (
            self._is_command_due(now_s)
            or self._is_curve_due
            or self._settings[0].is_restore_due(now_s)
            or self._settings[1].is_restore_due(now_s)
        )

    def _is_command_due(self, now_s: float) -> bool:
        if self._has_no_controls:
            # A release would write nothing, so the claim stays until the device shows its controls again.
            return False
        if self.p.is_write_due or self.q.is_write_due:
            return True
        is_held = self.p.value is not None or self.q.value is not None
        return is_held and (self._must_resend or now_s >= self._renew_at_s)

    @property
    def _is_curve_due(self) -> bool:
        return (self._is_leaving or not self.q.is_in_use) and self._curve.is_off

    async def _write(self, device: Device, now_s: float) -> None:
        if self._is_command_due(now_s):
            await self._command(device, now_s)
        if self._is_curve_due and (self._is_leaving or not self.q.may_be_in_force):
            await self._curve.switch_on(device)
        for settings in self._settings:
            if settings.is_restore_due(now_s):
                await settings.restore(device, now_s)
        self._retries.note_success()

    async def _command(self, device: Device, now_s: float) -> None:
        # Another client may have set a limit, or cleared our timer, since the last command.
        found = await self._inspector.inspect(device)
        wanted, lease = self._wanted, self._lease
        displaces_curve = bool(found.local_curve_on) and wanted.q_kvar is not None and not self._is_leaving
        if wanted != RELEASE:
            retry_at_s = now_s + self._renewal_s
            await self._claims.save(wanted, lease.duration_s, retry_at_s, displaces_curve=displaces_curve)
        # Meanwhile a quantity may have been blocked, or released by an operator who saw no claim on it.
        if displaces_curve and self.q.wanted is not None:
            await self._curve.make_way(device, now_s, self._renewal_s)
        wanted = Setpoint(
            None if self.p.wanted is None else wanted.p_limit_kw,
            None if self.q.wanted is None else wanted.q_kvar,
        )
        # If another offer came in while we waited, a demand to resend was for that one, and still stands.
        if (wanted, lease) == (self._wanted, self._lease):
            self._must_resend = False
        if wanted != RELEASE or self.p.may_be_in_force or self.q.may_be_in_force:
            await self._send(device, wanted, lease)
        self._claims.follow_leases()

    async def _send(self, device: Device, wanted: Setpoint, lease: Lease) -> None:
        now_s, previous = asyncio.get_running_loop().time(), Setpoint(self.p.previous, self.q.previous)
        self.p.note_sent(wanted.p_limit_kw, now_s)
        self.q.note_sent(wanted.q_kvar, now_s)
        self._status.writes += 1
        self._inspector.note_sent(wanted.p_limit_kw, lease, now_s)
        await device.command(wanted, lease, _set_up_anew(wanted, previous) if self._is_leaving else previous)
        is_pending = False
        if wanted.p_limit_kw is not None:
            self.sent_limits.note_acknowledged()
        elif previous.p_limit_kw is not None:
            is_pending = not await self._inspector.confirms_release(device, now_s)
        ends_at_s, afterwards = now_s + lease.duration_s, lease.afterwards
        self.p.note_acknowledged(wanted.p_limit_kw, ends_at_s, afterwards.p_limit_kw, is_pending=is_pending)
        self.q.note_acknowledged(wanted.q_kvar, ends_at_s, afterwards.q_kvar)
        self._renew_at_s = now_s + self._renewal_s
        self._inspector.plan(now_s)
        self.silence.end()

    @property
    def _wanted(self) -> Setpoint:
        return Setpoint(self.p.wanted, self.q.wanted)

    @property
    def _renewal_s(self) -> float:
        return self._lease.duration_s / RENEWALS_PER_LEASE


def _set_up_anew(wanted: Setpoint, previous: Setpoint) -> Setpoint:
    """Make the driver check the revert settings again: no later command could mend the last one of a run."""
    return Setpoint(
        previous.p_limit_kw if wanted.p_limit_kw is None else None,
        previous.q_kvar if wanted.q_kvar is None else None,
    )
