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
    InForce,
    Lease,
    Setpoint,
    StoresSettings,
    bears_out,
)
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.dispatch.actuator_lease import ActuatorLease, LeaseState
from edge_ctrl.runtime.dispatch.curve_switch import CurveSwitch
from edge_ctrl.runtime.dispatch.foreign_limits import (
    READ_BACK_PAUSES_S,
    SentLimits,
    foreign_limit_kw,
    report_foreign_settings,
)
from edge_ctrl.runtime.dispatch.serial_check import SerialCheck
from edge_ctrl.runtime.dispatch.silence import Silence
from edge_ctrl.runtime.dispatch.stored_settings import JournalledSettings
from edge_ctrl.runtime.dispatch.write_throttle import Release, RetakeDelay, restricts_nothing
from edge_ctrl.runtime.state.journal_entry import JournalEntry

_RENEWALS_PER_LEASE = 3
_LONGEST_RECHECK_S = 10.0
# Looking for a report costs no request, since the device sends it unasked.
_REPORT_RECHECK_S = 0.5


class WriteGate:
    """Each cycle calls `offer`. When that reports work, the device's own task calls `work`.

    A command goes out in this order: ask the device what is in force, journal the claim, switch the
    Volt-VAR curve off, and send. The gate has no timer of its own, so only a running cycle renews a lease.
    """

    def __init__(
        self, status: DeviceStatus, entry: JournalEntry, alarms: AlarmBoard, *, rations: bool = True
    ) -> None:
        """Without `rations`, no change waits for a device's `changes_per_hour`."""
        self._status, self._entry, self._alarms, self._rations = status, entry, alarms, rations
        self.p = ActuatorLease("p", is_inherited=entry.claim.p)
        self.q = ActuatorLease("q", is_inherited=entry.claim.q)
        self.sent_limits = SentLimits()
        self.may_hide_setpoint = False
        """The device may be obeying a setpoint that cannot be read back."""
        self.foreign_limit_kw = math.inf
        """Someone else's limit. It is infinite if there is none, and NaN if its value cannot be read."""
        self.silence = Silence(status.name, alarms)
        self.serial_check = SerialCheck(status, entry, alarms)
        self.q_delay = RetakeDelay()
        """While it runs Q should not be offered, since taking it again would write to flash."""
        self._curve = CurveSwitch(status, entry, alarms)
        self._settings = [JournalledSettings(each, status, entry, alarms) for each in (self.p, self.q)]
        self._lease, self._free_kw, self._may_write = Lease(math.inf), math.inf, False
        self._limit_may_follow_lease = entry.claim.p
        """A fixed fallback may be stored in the device, and then its timer does not lift the limit."""
        self._has_no_controls = self._polling_renews_lease = self._awaits_report = False
        self._shows_no_command = False
        """The last look proved that nothing is in force, and nothing has been sent since."""
        self._must_resend = self._has_just_failed = self._is_refusing = self._is_leaving = False
        self._renew_at_s = self._retry_at_s = self._released_at_s = -math.inf
        self._inspect_at_s = math.inf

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
        if self._is_refusing:
            return self.p.value, self.q.value
        return self.p.in_force_or_coming(now_s), self.q.in_force_or_coming(now_s)

    def configure(self, lease: Lease, free_kw: float, response_time_s: float, *, may_write: bool) -> None:
        """A limit of `free_kw` is as good as none. Small moves may wait for about `response_time_s`."""
        self._must_resend |= (lease, free_kw) != (self._lease, self._free_kw)
        self._lease, self._free_kw = lease, free_kw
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
            description, self._inspect_at_s = replace(description, p_control=None, q_control=None), math.inf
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
        self._must_resend, self._shows_no_command = True, False
        if self._has_no_controls:
            return
        if isinstance(device, StoresSettings):
            device.use_records(*self._settings)
        await self._inspect(device)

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
        p.offered, q.offered = p_limit_kw, q_kvar
        if p_limit_kw is not None and restricts_nothing(p_limit_kw, self._free_kw, is_held=p.may_be_in_force):
            p_limit_kw = None
        if release is not Release.PAUSE or self.q_delay.is_running:
            self._follow_q_delay(q_kvar, now_s, release)
        p.want(p_limit_kw, now_s, release)
        q.want(q_kvar, now_s, release)
        if not self._may_write or self._has_no_controls:
            self._fall_silent(now_s)
        return self.has_work(now_s)

    def _follow_q_delay(self, q_kvar: float | None, now_s: float, release: Release) -> None:
        q, was_running = self.q, self.q_delay.is_running
        wears_flash = self._curve.is_off or bool(q.control and q.control.release_wears_flash)
        hands_back = self._may_write and q_kvar is None and q.is_in_use and not q.is_foreign
        # Where Q is all that can be steered, the band cannot wait for it.
        has_p = self.p.control is not None and not self.p.is_foreign
        self.q_delay.follow(now_s, release, hands_back=hands_back and wears_flash and has_p)
        if self.q_delay.is_running and not was_running:
            text = "keeps its own Q settings until the fallback has been over for a minute"
            self._alarms.note("curve", text, self._status.name)

    def has_work(self, now_s: float) -> bool:
        if now_s < self.silence.until_s:
            return False
        return now_s >= self._inspect_at_s or (now_s >= self._retry_at_s and self._has_write_due(now_s))

    def insist(self) -> None:
        """Send the next offer even if it is unchanged or was refused before."""
        self._must_resend = True
        self._retry_at_s = self.p.blocked_until_s = self.q.blocked_until_s = -math.inf
        for settings in self._settings:
            settings.is_urgent = True
        if self._may_write:
            self.silence.end()

    def leave(self) -> None:
        """From now on the curve is on, even beside a fixed Q: nobody will be there when that lease ends."""
        self._is_leaving = True

    async def work(self, device: Device) -> None:
        now_s = asyncio.get_running_loop().time()
        is_routine_look = not (self._is_waiting or self._has_write_due(now_s))
        try:
            if now_s >= self._inspect_at_s:
                await self._inspect(device)
            if now_s >= self._retry_at_s and self._has_write_due(now_s):
                await self._write(device, now_s)
        except DeviceError as error:
            is_refusal = isinstance(error, DeviceRefusedError)
            if is_routine_look and not self._has_write_due(now_s):
                self._plan_inspection(now_s)
                if is_refusal:
                    return
                raise
            # One lost request is simply sent again. Repeating more often would wear out a device's flash.
            if is_refusal or self._has_just_failed:
                self._retry_at_s, self._is_refusing = now_s + self._renewal_s, True
                self._inspect_at_s = max(self._inspect_at_s, self._retry_at_s)
                self._alarms.set("command_failed", f"does not take its commands: {error}", self._status.name)
            if is_refusal and self._has_just_failed and self._wanted == RELEASE:
                self._fall_silent(asyncio.get_running_loop().time())
            self._has_just_failed = True
            if not is_refusal:
                raise
            self._status.errors += 1

    def _fall_silent(self, now_s: float) -> None:
        may_stand = (self.p.may_be_in_force or self.q.may_be_in_force) and not self._shows_no_command
        if self._polling_renews_lease and may_stand:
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
        self._has_just_failed = self._is_refusing = False
        self._alarms.clear("command_failed", "takes commands again", self._status.name)

    async def _command(self, device: Device, now_s: float) -> None:
        # Another client may have set a limit, or cleared our timer, since the last command.
        found = await self._inspect(device)
        wanted, lease = self._wanted, self._lease
        displaces_curve = bool(found.local_curve_on) and wanted.q_kvar is not None and not self._is_leaving
        if wanted != RELEASE:
            await self._journal_first(wanted, displaces_curve, now_s)
        if displaces_curve and now_s >= self.q.blocked_until_s:
            await self._curve.switch_off(device, self.q, now_s, self._renewal_s)
        wanted = Setpoint(
            None if now_s < self.p.blocked_until_s else wanted.p_limit_kw,
            None if now_s < self.q.blocked_until_s else wanted.q_kvar,
        )
        # If another offer came in while we waited, a demand to resend was for that one, and still stands.
        if (wanted, lease) == (self._wanted, self._lease):
            self._must_resend = False
        if wanted != RELEASE or self.p.may_be_in_force or self.q.may_be_in_force:
            await self._send(device, wanted, lease)
        self._entry.amend(p=self.p.is_claimed, q=self.q.is_claimed)

    async def _journal_first(self, wanted: Setpoint, displaces_curve: bool, now_s: float) -> None:
        """If the journal cannot be written, what it already names goes on, and the rest is blocked."""
        p, q = self.p, self.q
        try:
            await self._entry.save(
                rated_kw=self._borne_out_kw() or self._entry.claim.rated_kw,
                p=p.is_claimed or wanted.p_limit_kw is not None,
                q=q.is_claimed or wanted.q_kvar is not None,
                curve_off=self._curve.is_off or displaces_curve,
                lease_s=self._lease.duration_s,
            )
        except OSError as error:
            for lease, needs_journal in ((p, not p.is_claimed), (q, displaces_curve or not q.is_claimed)):
                if needs_journal:
                    lease.block(now_s + self._renewal_s)
            text = f"cannot take control of more inverters: the journal cannot be written ({error.strerror})"
            self._alarms.set("journal", text)
            return
        if self._entry.journal and self._entry.journal.is_writable:
            self._alarms.clear("journal", "the journal can be written again")

    def _borne_out_kw(self) -> float | None:
        description, reading = self._status.description, self._status.reading
        rated_kw = (description.derated_from_kw or description.ratings.rated_kw) if description else None
        return rated_kw if rated_kw and reading and bears_out(reading.p_kw, rated_kw) else None

    async def _send(self, device: Device, wanted: Setpoint, lease: Lease) -> None:
        now_s, previous = asyncio.get_running_loop().time(), Setpoint(self.p.previous, self.q.previous)
        self.p.note_sent(wanted.p_limit_kw, now_s)
        self.q.note_sent(wanted.q_kvar, now_s)
        self._status.writes += 1
        self._shows_no_command = False
        if wanted.p_limit_kw is not None:
            self.sent_limits.note_sent(wanted.p_limit_kw, lease, now_s)
            self._limit_may_follow_lease |= lease.afterwards.p_limit_kw is not None
        await device.command(wanted, lease, _set_up_anew(wanted, previous) if self._is_leaving else previous)
        is_pending = False
        if wanted.p_limit_kw is not None:
            self.sent_limits.note_acknowledged()
        elif previous.p_limit_kw is not None:
            self._released_at_s = now_s
            is_pending = not self._timer_ends_limit and not await self._shows_release(device)
        self.p.note_acknowledged(wanted.p_limit_kw, now_s + lease.duration_s, is_pending=is_pending)
        self.q.note_acknowledged(wanted.q_kvar, now_s + lease.duration_s)
        self._renew_at_s = now_s + self._renewal_s
        self._plan_inspection(now_s)
        self.silence.end()

    @property
    def _timer_ends_limit(self) -> bool:
        """If it does not, a release that the device dropped would leave the limit for ever."""
        control = self.p.control
        if control is None:
            return True
        return control.has_revert_timer and not (control.stores_revert_value and self._limit_may_follow_lease)

    async def _shows_release(self, device: Device) -> bool:
        """Return False only for a device that reports late. Any other must show the release now."""
        for pause_s in READ_BACK_PAUSES_S:
            await asyncio.sleep(pause_s)
            found = await self._inspect(device)
            if self.p.is_foreign or _shows_no_limit(found):
                return True
            if found.release_is_pending:
                return False
        raise DeviceRefusedError("the device acknowledges the release, but still shows the limit")

    async def _inspect(self, device: Device) -> InForce:
        """Ask the device what is in force, and bring both leases up to date with the answer."""
        p, q = self.p, self.q
        claimed_lease_s = self._entry.claim.lease_s if p.is_claimed else None
        found = await self.sent_limits.read_in_force(device, claimed_lease_s)
        now_s = asyncio.get_running_loop().time()
        if not p.is_claimed:
            self.sent_limits.forget_after_release(self._released_at_s, now_s)
        p.is_foreign = self.sent_limits.is_foreign(found, claimed_lease_s, now_s) or bool(found.foreign_p)
        self.foreign_limit_kw = foreign_limit_kw(found) if p.is_foreign else math.inf
        # Our revert time for Q would end someone else's limit too, or our renewals would keep it alive.
        q.is_foreign = bool(found.foreign_q or (p.is_foreign and q.control and q.control.shares_timer))
        if found.local_curve_on is False:
            self._curve.note_found_off()
        self.may_hide_setpoint = found.may_hide_setpoint
        self._shows_no_command = _shows_no_limit(found) and not found.may_hide_setpoint
        # With `foreign_p` the other limit is in another register, so ours still stands and needs its timer.
        is_displaced = p.is_foreign and not found.foreign_p
        for settings in self._settings:
            settings.is_displaced = bool(is_displaced and p.control and p.control.timer_ends_any_limit)
        if is_displaced and p.control and p.control.stores_revert_value and self._limit_may_follow_lease:
            # Our stored fallback would follow their limit, and then pass for theirs for good.
            self._settings[0].is_displaced = True
        self._awaits_report = found.release_is_pending or found.p_limit_is_unknown
        # A limit of ours that shows beside it is released. Without its claim it would pass for theirs.
        is_left_to_them = p.is_foreign and self.sent_limits.shown_kw is None
        if is_left_to_them or (p.state is LeaseState.RELEASING and _shows_no_limit(found)):
            p.note_gone()
            self._entry.amend(p=False)
        elif p.state is LeaseState.RELEASING and now_s >= self._released_at_s + self._renewal_s:
            p.note_release_overdue()
        if p.is_foreign:
            p.wanted, self._settings[0].is_incomplete = None, False
        if q.is_foreign:
            q.wanted = None
        self._plan_inspection(now_s)
        report_foreign_settings(self._alarms, self._status.name, found, is_p_foreign=p.is_foreign)
        return found

    def _plan_inspection(self, now_s: float) -> None:
        """The device is asked soon while we wait for something to end, and otherwise once a lease.

        Without that, a limit that someone sets on an inverter which we leave free would pass for a cloud.
        """
        pause_s = _REPORT_RECHECK_S if self._awaits_report else min(self._renewal_s, _LONGEST_RECHECK_S)
        self._inspect_at_s = now_s + pause_s if self._is_waiting else now_s + self._lease.duration_s

    @property
    def _is_waiting(self) -> bool:
        return self.p.is_foreign or self.q.is_foreign or self.is_releasing

    @property
    def _wanted(self) -> Setpoint:
        return Setpoint(self.p.wanted, self.q.wanted)

    @property
    def _renewal_s(self) -> float:
        return self._lease.duration_s / _RENEWALS_PER_LEASE


def _shows_no_limit(found: InForce) -> bool:
    return found.p_limit_kw is None and not found.release_is_pending


def _set_up_anew(wanted: Setpoint, previous: Setpoint) -> Setpoint:
    """Make the driver check the revert settings again: no later command could mend the last one of a run."""
    return Setpoint(
        previous.p_limit_kw if wanted.p_limit_kw is None else None,
        previous.q_kvar if wanted.q_kvar is None else None,
    )
