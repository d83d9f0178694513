"""The one place from which an inverter is written to."""

import asyncio
import math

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
)
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.journal import Claim, Journal
from edge_ctrl.runtime.originals import JournalledSettings
from edge_ctrl.runtime.ownership import READ_BACK_LAG_S, OwnLimits
from edge_ctrl.runtime.sparing import Drift, Dwell, Takeovers, is_idle_limit

_RENEWALS_PER_LEASE = 3
_RECHECK_S = 10.0
# A device's timer may run a little slow.
_SILENT_LEASES = 1.1
_READ_BACK_PAUSES_S = (0.0, 0.3 * READ_BACK_LAG_S, 0.7 * READ_BACK_LAG_S)


class WriteGate:
    """Decides when a write is due, and keeps the journal's and other people's rules around it.

    It has no timer of its own: a lease is renewed only because a running cycle offers it again.
    """

    def __init__(
        self, status: DeviceStatus, address: str, journal: Journal | None, alarms: AlarmBoard
    ) -> None:
        self._status = status
        self._address = address
        self._journal = journal
        self._alarms = alarms
        self._lease = Lease(math.inf)
        self._may_write = False
        self.has_foreign_limit = self.has_foreign_q = False

        self._no_claim = Claim(name=status.name, lease_s=0.0)
        self._p_settings = JournalledSettings("p", status, address, journal, alarms)
        self._q_settings = JournalledSettings("q", status, address, journal, alarms)
        # An earlier process left no values behind, only that there may be some.
        self._in_force = Setpoint(0.0 if self._claim.p else None, 0.0 if self._claim.q else None)
        self._is_confirmed = self._in_force == RELEASE
        self.is_inherited = not self._is_confirmed
        """What is in force comes from an earlier run."""
        self._own_limits = OwnLimits(is_inherited=self._claim.p)
        self._awaits_release = False
        """No timer ends its limit, and it has not shown that the release arrived. The claim stays."""
        self.offered: tuple[float | None, float | None] = None, None
        """The last P limit and Q that it was offered and may write."""
        self.is_adopted = False
        """The controller has taken over whatever was in force when this inverter became available."""
        self._wanted = RELEASE
        self._curve_wanted = True
        self._p_drift, self._q_drift = Drift(), Drift()
        self._p_dwell, self._q_dwell = Dwell(), Dwell()
        self._takeovers = Takeovers()
        self._rest = RELEASE
        """What stands in for a release during a pause, where a real one would wear the device's flash."""
        self._free_kw = math.inf
        self._renew_at_s = self._retry_at_s = self._released_at_s = self._q_waits_until_s = -math.inf
        self._inspect_at_s = self._lapses_at_s = math.inf
        self._calls_to_send = self._calls_answered = 0
        """Counted, so that a command which was already on its way does not pass for the answer."""
        self._has_revert_timer = self._has_just_failed = self._is_leaving = self._has_no_controls = False
        self._stores_limit = self._polling_renews_lease = False
        self._silent_until_s = -math.inf

    def configure(self, lease: Lease, free_kw: float, response_time_s: float, *, may_write: bool) -> None:
        """A limit of `free_kw` is as good as none. Small moves may wait for about `response_time_s`."""
        if (lease, free_kw) != (self._lease, self._free_kw):
            self._calls_to_send += 1
        self._lease, self._free_kw = lease, free_kw
        self._p_drift.response_time_s = self._q_drift.response_time_s = response_time_s
        self._may_write = may_write and self._journal is not None

    @property
    def _claim(self) -> Claim:
        return self._journal.claims.get(self._address, self._no_claim) if self._journal else self._no_claim

    def keeps_silent(self, now_s: float) -> bool:
        """Whether the device must not be asked anything, so that its revert timer can run out."""
        if now_s < self._silent_until_s:
            return True
        if self._silent_until_s > -math.inf:
            self._alarms.clear("not_polled", "is read again", self._status.name)
        return False

    def _let_lease_end(self, now_s: float) -> None:
        """Silence ends a command that we cannot release, on a make whose timer every request restarts."""
        if self._polling_renews_lease and self._in_force != RELEASE and self._silent_until_s == -math.inf:
            self._silent_until_s = now_s + _SILENT_LEASES * self._claim.lease_s
            text = "is not read for one lease, so that its revert timer can end a command that still stands"
            self._alarms.set("not_polled", text, self._status.name)

    @property
    def may_hold(self) -> tuple[bool, bool]:
        """Whether a P limit and a Q setpoint of ours may be in force."""
        return self._in_force.p_limit_kw is not None, self._in_force.q_kvar is not None

    @property
    def shown_limit_kw(self) -> float:
        """Our limit as the device last showed it, or NaN."""
        return math.nan if self._own_limits.shown_kw is None else self._own_limits.shown_kw

    async def meet(self, device: Device, description: Description) -> None:
        """Start afresh with a device that has just been discovered, and may have rebooted."""
        ratings, p_control, q_control = description.ratings, description.p_control, description.q_control
        q_rating_kvar = max(ratings.q_inject_kvar or 0, ratings.q_absorb_kvar or 0)
        size = max(ratings.rated_kw or 0, q_rating_kvar)
        self._p_drift.fit(size, ratings.rated_kw or 0, p_control.resolution if p_control else 0)
        self._q_drift.fit(size, q_rating_kvar, q_control.resolution if q_control else 0)
        self._own_limits.tolerance_kw = 2 * self._p_drift.deadband
        self._rest = Setpoint(
            ratings.rated_kw if p_control and p_control.release_wears_flash else None,
            0.0 if q_control and q_control.release_wears_flash else None,
        )
        self._has_revert_timer = all(
            control.has_revert_timer for control in (p_control, q_control) if control
        )
        self._stores_limit = bool(p_control and p_control.stores_revert_value)
        self._calls_to_send += 1
        self._has_no_controls = not (p_control or q_control)
        if p_control or q_control:
            self._polling_renews_lease = any(
                each and each.polling_renews_lease for each in (p_control, q_control)
            )
            if isinstance(device, StoresSettings):
                device.use_records(self._p_settings, self._q_settings)
            await self._inspect(device)

    def offer(self, p_limit_kw: float | None, q_kvar: float | None, now_s: float, *, is_idle: bool) -> bool:
        """Take a cycle's setpoint, and say whether `work` has anything to do."""
        self.offered = (p_limit_kw, q_kvar) if self._may_write else (None, None)
        in_force = self._in_force
        is_held = in_force.p_limit_kw is not None
        if p_limit_kw is not None and is_idle_limit(p_limit_kw, self._free_kw, is_held=is_held):
            p_limit_kw = None
        uses_q = self._q_dwell.lasts(now_s, is_used=q_kvar is not None, is_idle=is_idle)
        self._curve_wanted = self._is_leaving or not uses_q
        uses_p = self._p_dwell.lasts(now_s, is_used=p_limit_kw is not None, is_idle=is_idle)
        self._p_settings.is_needed, self._q_settings.is_needed = uses_p, uses_q
        if self._rest != RELEASE:
            p_limit_kw = _either(p_limit_kw, self._rest.p_limit_kw if uses_p else None)
            q_kvar = _either(q_kvar, self._rest.q_kvar if uses_q else None)
        if self.has_foreign_limit:
            p_limit_kw = None
        if self.has_foreign_q or now_s < self._q_waits_until_s:
            q_kvar = None
        if p_limit_kw != self._wanted.p_limit_kw or q_kvar != self._wanted.q_kvar:
            self._wanted = Setpoint(p_limit_kw, q_kvar)
        self._p_drift.follow(p_limit_kw, in_force.p_limit_kw, now_s)
        self._q_drift.follow(q_kvar, in_force.q_kvar, now_s)
        if now_s >= self._lapses_at_s:
            self._status.commanded = RELEASE
        if not self._may_write or self._has_no_controls:
            self._let_lease_end(now_s)
        if now_s < self._silent_until_s:
            return False
        return now_s >= self._inspect_at_s or (now_s >= self._retry_at_s and self._has_write_due(now_s))

    def insist(self) -> None:
        """Send the next offer even if it is unchanged or was refused before."""
        self._calls_to_send += 1
        self._retry_at_s = -math.inf
        self._p_settings.hurry()
        self._q_settings.hurry()
        if self._may_write:
            self._end_silence()

    def _end_silence(self) -> None:
        self._silent_until_s = -math.inf
        self._alarms.clear("not_polled", "is read again", self._status.name)

    def leave(self) -> None:
        """From now on the curve is on, even beside a fixed Q: nobody will be there when that lease ends."""
        self._is_leaving = True

    @property
    def is_settled(self) -> bool:
        """Whether the last offer is in force."""
        return not self._has_write_due(asyncio.get_running_loop().time())

    def _has_write_due(self, now_s: float) -> bool:
        return self._may_write and (
            self._command_is_due(now_s)
            or (self._curve_wanted and self._claim.curve_off)
            or bool(self._settings_to_restore(now_s))
        )

    def _settings_to_restore(self, now_s: float) -> list[JournalledSettings]:
        due = []
        is_p_released = self._in_force.p_limit_kw is None and not self._awaits_release
        if is_p_released and self._p_settings.is_restore_due(now_s, is_foreign=self.has_foreign_limit):
            due.append(self._p_settings)
        if self._in_force.q_kvar is None and self._q_settings.is_restore_due(
            now_s, is_foreign=self.has_foreign_q
        ):
            due.append(self._q_settings)
        return due

    def _command_is_due(self, now_s: float) -> bool:
        if self._has_no_controls:
            # A release would write nothing, so the claim stays until the device shows its controls again.
            return False
        wanted, in_force = self._wanted, self._in_force
        if in_force.p_limit_kw is None and in_force.q_kvar is None:
            return wanted.p_limit_kw is not None or wanted.q_kvar is not None
        return (
            now_s >= self._renew_at_s
            or self._calls_answered != self._calls_to_send
            or not self._is_confirmed
            or self._p_drift.is_due(wanted.p_limit_kw, in_force.p_limit_kw)
            or self._q_drift.is_due(wanted.q_kvar, in_force.q_kvar)
        )

    async def work(self, device: Device) -> None:
        now_s = asyncio.get_running_loop().time()
        try:
            if now_s >= self._inspect_at_s:
                await self._inspect(device)
            if now_s >= self._retry_at_s and self._has_write_due(now_s):
                await self._write(device, now_s)
        except DeviceError as error:
            is_refusal = isinstance(error, DeviceRefusedError)
            # One lost request is simply sent again. Hammering would wear out a device's flash.
            if is_refusal or self._has_just_failed:
                self._retry_at_s = now_s + self._renewal_s
                self._inspect_at_s = max(self._inspect_at_s, self._retry_at_s)
                self._alarms.set("command_failed", f"does not take its commands: {error}", self._status.name)
            if is_refusal and self._has_just_failed and self._wanted == RELEASE:
                self._let_lease_end(asyncio.get_running_loop().time())
            self._has_just_failed = True
            if not is_refusal:
                raise
            self._status.errors += 1

    async def _write(self, device: Device, now_s: float) -> None:
        if self._command_is_due(now_s):
            await self._command(device, now_s)
        if (
            self._curve_wanted
            and self._claim.curve_off
            and (self._is_leaving or self._in_force.q_kvar is None)
        ):
            await self._restore_curve(device)
        for settings in self._settings_to_restore(now_s):
            if isinstance(device, StoresSettings):
                await device.restore_settings(settings.quantity)
            settings.relax({})
            settings.note_restored(now_s)
        self._has_just_failed = False
        self._alarms.clear("command_failed", "takes commands again", self._status.name)

    async def _restore_curve(self, device: Device) -> None:
        self._status.writes += 1
        await device.set_local_curve(on=True)
        for pause_s in _READ_BACK_PAUSES_S:
            await asyncio.sleep(pause_s)
            if (await device.read_in_force()).local_curve_on is not False:
                self._amend(curve_off=False)
                self._alarms.note("curve", "its own Volt-VAR curve is on again", self._status.name)
                return
        raise DeviceRefusedError("the device acknowledges the switch, but its Volt-VAR curve stays off")

    async def _command(self, device: Device, now_s: float) -> None:
        # Another client may have set a limit, or cleared our timer, since the last command.
        found = await self._inspect(device)
        wanted, previous, calls = self._wanted, self._in_force, self._calls_to_send
        displaces_curve = bool(found.local_curve_on) and wanted.q_kvar is not None and not self._is_leaving
        if wanted == previous == RELEASE or not await self._journal_first(wanted, displaces_curve, now_s):
            return
        if displaces_curve and not await self._displace_curve(device, now_s):
            wanted = self._wanted = Setpoint(wanted.p_limit_kw, None)
        await self._send(device, wanted, previous)
        self._calls_answered = calls

    async def _displace_curve(self, device: Device, now_s: float) -> bool:
        """A curve that will not go off keeps the Q, and must not cost the limit too."""
        name = self._status.name
        try:
            if now_s < self._takeovers.allowed_at_s:
                raise DeviceRefusedError("it has been switched too often, which could wear out its flash")
            self._status.writes += 1
            await device.set_local_curve(on=False)
        except DeviceRefusedError as error:
            self._status.errors += 1
            self._q_waits_until_s = max(now_s + self._renewal_s, self._takeovers.allowed_at_s)
            self._alarms.set("curve_stuck", f"keeps its own Volt-VAR curve, so it gets no Q: {error}", name)
            return False
        self._takeovers.note(now_s)
        self._alarms.clear("curve_stuck", "lets its Volt-VAR curve be switched again", name)
        self._alarms.note("curve", "its own Volt-VAR curve is off while Q is commanded", name)
        return True

    async def _send(self, device: Device, wanted: Setpoint, previous: Setpoint) -> None:
        now_s, lease = asyncio.get_running_loop().time(), self._lease
        # Until the device acknowledges, either setpoint may be in force.
        self._in_force = Setpoint(
            _either(wanted.p_limit_kw, previous.p_limit_kw), _either(wanted.q_kvar, previous.q_kvar)
        )
        self._is_confirmed = self.is_inherited = False
        self._status.writes += 1
        if wanted.p_limit_kw is not None:
            self._awaits_release = False
            self._own_limits.note_sent(wanted.p_limit_kw, lease, now_s)
        await device.command(wanted, lease, _set_up_anew(wanted, previous) if self._is_leaving else previous)
        if wanted.p_limit_kw is None and previous.p_limit_kw is not None:
            await self._follow_release(device, now_s)
        self._lapses_at_s = now_s + lease.duration_s if self._has_revert_timer else math.inf
        self._in_force = self._status.commanded = wanted
        self._is_confirmed = True
        self._end_silence()
        self._renew_at_s = now_s + self._renewal_s
        self._p_drift.start_again()
        self._q_drift.start_again()
        self._amend(p=wanted.p_limit_kw is not None or self._awaits_release, q=wanted.q_kvar is not None)

    async def _follow_release(self, device: Device, now_s: float) -> None:
        """Where no timer ends a limit, a release that was dropped would leave it for ever."""
        self._released_at_s = now_s
        if self._has_revert_timer and not (self._stores_limit and self._own_limits.may_be_stored):
            return
        self._awaits_release = True
        for pause_s in _READ_BACK_PAUSES_S:
            await asyncio.sleep(pause_s)
            found = await self._inspect(device)
            if not self._awaits_release:
                return
        if not found.release_is_pending:
            raise DeviceRefusedError("the device acknowledges the release, but still shows the limit")

    async def _journal_first(self, wanted: Setpoint, displaces_curve: bool, now_s: float) -> bool:
        assert self._journal is not None
        if wanted == RELEASE:
            return True
        claim = self._claim
        self._amend(
            p=claim.p or wanted.p_limit_kw is not None,
            q=claim.q or wanted.q_kvar is not None,
            curve_off=claim.curve_off or displaces_curve,
            lease_s=self._lease.duration_s,
        )
        try:
            await self._journal.make_durable(self._address)
        except OSError as error:
            self._amend(p=claim.p, q=claim.q, curve_off=claim.curve_off, lease_s=claim.lease_s)
            self._retry_at_s = now_s + self._renewal_s
            text = f"cannot take control of more inverters: the journal cannot be written ({error.strerror})"
            self._alarms.set("journal", text)
            return False
        if self._journal.is_writable:
            self._alarms.clear("journal", "the journal can be written again")
        return True

    async def _inspect(self, device: Device) -> InForce:
        is_held = self._in_force.p_limit_kw is not None or self._awaits_release
        claimed_lease_s = self._claim.lease_s if is_held else None
        found = await self._own_limits.look(device, claimed_lease_s)
        now_s = asyncio.get_running_loop().time()
        if not is_held and now_s >= self._released_at_s + self._lease.duration_s:
            self._own_limits.forget()
        is_limited = self._own_limits.is_foreign(found, claimed_lease_s, now_s)
        self.has_foreign_limit = is_limited or found.foreign_p is not None
        self._note_foreign_q(found.foreign_q)
        if self._awaits_release:
            self._judge_release(found, now_s)
        is_watched = self.has_foreign_limit or self.has_foreign_q or self._awaits_release
        self._inspect_at_s = now_s + min(self._renewal_s, _RECHECK_S) if is_watched else math.inf
        if self.has_foreign_limit:
            self._wanted = Setpoint(None, self._wanted.q_kvar)
            self._in_force = Setpoint(None, self._in_force.q_kvar)
            self._status.commanded = Setpoint(None, self._status.commanded.q_kvar)
            self._amend(p=False)
            self._p_settings.is_incomplete = False
        self._report_foreign_limit(found)
        return found

    def _report_foreign_limit(self, found: InForce) -> None:
        name = self._status.name
        if self.has_foreign_limit and found.p_limit_is_unknown:
            text = "has not reported its limit, so its power is left alone"
            mend = "Restart its DTU, or set wait_for_limit = false if nobody else limits it"
            self._alarms.set("unknown_limit", f"{text}. {mend}", name)
            return
        self._alarms.clear("unknown_limit", "no longer waits for a report of its limit", name)
        if found.foreign_p:
            text = f"someone else may limit it ({found.foreign_p}), so its power is left alone"
            self._alarms.set("foreign_limit", text, name)
        elif self.has_foreign_limit:
            text = f"someone else limits it to {found.p_limit_kw:g} kW, so its power is left alone"
            self._alarms.set("foreign_limit", text, name)
        else:
            self._alarms.clear("foreign_limit", "the other limit has ended", name)

    def _note_foreign_q(self, setting: str | None) -> None:
        self.has_foreign_q = setting is not None
        if setting:
            self._wanted = Setpoint(self._wanted.p_limit_kw, None)
            text = f"someone else may set its reactive power ({setting}), so its Q is left alone"
            self._alarms.set("foreign_q", text, self._status.name)
        else:
            self._alarms.clear("foreign_q", "the other reactive power setting has ended", self._status.name)

    def _judge_release(self, found: InForce, now_s: float) -> None:
        if self.has_foreign_limit or (found.p_limit_kw is None and not found.release_is_pending):
            self._awaits_release = False
            self._amend(p=self._in_force.p_limit_kw is not None)
        elif now_s >= self._released_at_s + self._renewal_s:
            self._in_force = Setpoint(_either(self._in_force.p_limit_kw, 0.0), self._in_force.q_kvar)

    def _amend(self, **changes: float) -> None:
        claim = self._claim
        if self._journal and any(getattr(claim, key) != value for key, value in changes.items()):
            self._journal.amend(self._address, claim.model_copy(update=changes))

    @property
    def _renewal_s(self) -> float:
        return self._lease.duration_s / _RENEWALS_PER_LEASE


def _set_up_anew(wanted: Setpoint, previous: Setpoint) -> Setpoint:
    """The last command has no successor, so the driver checks the settings that it relies on."""
    return Setpoint(
        previous.p_limit_kw if wanted.p_limit_kw is None else None,
        previous.q_kvar if wanted.q_kvar is None else None,
    )


def _either(first: float | None, second: float | None) -> float | None:
    return second if first is None else first
