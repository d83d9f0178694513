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
)
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.journal import Claim, Journal
from edge_ctrl.runtime.ownership import SentLimit, is_foreign

_RENEWALS_PER_LEASE = 3
# A smaller move, as a share of the rating, waits for the next renewal.
_P_DEADBAND = 0.002
_Q_DEADBAND = 0.005
# The curve's switch may live in flash, so it stays off through pauses shorter than this.
_CURVE_DWELL_S = 3600.0
_FOREIGN_LIMIT_RECHECK_S = 10.0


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
        self.has_foreign_limit = False

        claim = journal.claims.get(address) if journal else None
        self._claim = claim or Claim(name=status.name, lease_s=0.0)
        # An earlier process left no values behind, only that there may be some.
        self._in_force = Setpoint(0.0 if self._claim.p else None, 0.0 if self._claim.q else None)
        self._is_confirmed = self._in_force == RELEASE
        self._sent_limit: SentLimit | None = None
        self._wanted = RELEASE
        self._curve_wanted = True
        self._q_used_at_s = -math.inf
        self._renew_at_s = -math.inf
        self._retry_at_s = -math.inf
        self._inspect_at_s = self._lapses_at_s = math.inf
        self._p_deadband_kw = self._q_deadband_kvar = 0.0
        self._has_revert_timer = self._has_just_failed = False

    def configure(self, lease: Lease, *, may_write: bool) -> None:
        if lease != self._lease:
            self._renew_at_s = -math.inf
        self._lease = lease
        self._may_write = may_write and self._journal is not None

    @property
    def may_hold(self) -> tuple[bool, bool]:
        """Whether a P limit and a Q setpoint of ours may be in force."""
        return self._in_force.p_limit_kw is not None, self._in_force.q_kvar is not None

    async def meet(self, device: Device, description: Description) -> None:
        """Start afresh with a device that has just been discovered, and may have rebooted."""
        ratings, p_control, q_control = description.ratings, description.p_control, description.q_control
        q_rating_kvar = max(ratings.q_inject_kvar or 0, ratings.q_absorb_kvar or 0)
        self._p_deadband_kw = max(
            _P_DEADBAND * (ratings.rated_kw or 0), p_control.resolution / 2 if p_control else 0
        )
        self._q_deadband_kvar = max(_Q_DEADBAND * q_rating_kvar, q_control.resolution / 2 if q_control else 0)
        self._has_revert_timer = all(
            control.has_revert_timer for control in (p_control, q_control) if control
        )
        self._renew_at_s = -math.inf
        if p_control or q_control:
            await self._inspect(device)

    def offer(self, p_limit_kw: float | None, q_kvar: float | None, now_s: float, *, is_idle: bool) -> bool:
        """Take a cycle's setpoint, and say whether `work` has anything to do."""
        if self.has_foreign_limit:
            p_limit_kw = None
        if p_limit_kw != self._wanted.p_limit_kw or q_kvar != self._wanted.q_kvar:
            self._wanted = Setpoint(p_limit_kw, q_kvar)
        if now_s >= self._lapses_at_s:
            self._status.commanded = RELEASE
        if q_kvar is not None:
            self._q_used_at_s = now_s
        elif not is_idle:
            self._q_used_at_s = -math.inf
        self._curve_wanted = now_s - self._q_used_at_s > _CURVE_DWELL_S
        return now_s >= self._inspect_at_s or (now_s >= self._retry_at_s and self._has_write_due(now_s))

    def insist(self) -> None:
        """Send the next offer even if it is unchanged or was refused before."""
        self._renew_at_s = self._retry_at_s = -math.inf

    @property
    def is_settled(self) -> bool:
        """Whether the last offer is in force."""
        return not self._has_write_due(asyncio.get_running_loop().time())

    def _has_write_due(self, now_s: float) -> bool:
        return self._may_write and (
            self._command_is_due(now_s) or (self._curve_wanted and self._claim.curve_off)
        )

    def _command_is_due(self, now_s: float) -> bool:
        wanted, in_force = self._wanted, self._in_force
        if in_force.p_limit_kw is None and in_force.q_kvar is None:
            return wanted.p_limit_kw is not None or wanted.q_kvar is not None
        return (
            now_s >= self._renew_at_s
            or not self._is_confirmed
            or _differs(wanted.p_limit_kw, in_force.p_limit_kw, self._p_deadband_kw)
            or _differs(wanted.q_kvar, in_force.q_kvar, self._q_deadband_kvar)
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
            self._has_just_failed = True
            if not is_refusal:
                raise
            self._status.errors += 1

    async def _write(self, device: Device, now_s: float) -> None:
        if self._command_is_due(now_s):
            await self._command(device, now_s)
        if self._curve_wanted and self._claim.curve_off and self._in_force.q_kvar is None:
            self._status.writes += 1
            await device.set_local_curve(on=True)
            self._amend(curve_off=False)
            self._alarms.note("curve", "its own Volt-VAR curve is on again", self._status.name)
        self._has_just_failed = False
        self._alarms.clear("command_failed", "takes commands again", self._status.name)

    async def _command(self, device: Device, now_s: float) -> None:
        wanted = self._wanted
        takes_p = wanted.p_limit_kw is not None and self._in_force.p_limit_kw is None
        takes_q = wanted.q_kvar is not None and self._in_force.q_kvar is None
        displaces_curve = False
        if takes_p or takes_q or now_s >= self._renew_at_s:
            displaces_curve = bool((await self._inspect(device)).local_curve_on) and wanted.q_kvar is not None
            if self.has_foreign_limit:
                wanted = Setpoint(None, wanted.q_kvar)
        previous = self._in_force
        if wanted == previous == RELEASE or not await self._journal_first(wanted, displaces_curve, now_s):
            return
        if displaces_curve:
            self._status.writes += 1
            await device.set_local_curve(on=False)
            self._alarms.note(
                "curve", "its own Volt-VAR curve is off while Q is commanded", self._status.name
            )

        # Until the device acknowledges, either setpoint may be in force.
        self._in_force = Setpoint(
            _either(wanted.p_limit_kw, previous.p_limit_kw), _either(wanted.q_kvar, previous.q_kvar)
        )
        self._is_confirmed = False
        self._status.writes += 1
        # A write that fails may or may not have landed, so neither value can identify our limit.
        sent_before, self._sent_limit = self._sent_limit, None
        await device.command(wanted, self._lease, previous)
        self._sent_limit = sent_before
        if wanted.p_limit_kw is not None:
            self._sent_limit = SentLimit(wanted.p_limit_kw, now_s, self._lease, 2 * self._p_deadband_kw)
        self._lapses_at_s = now_s + self._lease.duration_s if self._has_revert_timer else math.inf
        self._in_force = self._status.commanded = wanted
        self._is_confirmed = True
        self._renew_at_s = now_s + self._renewal_s
        self._amend(p=wanted.p_limit_kw is not None, q=wanted.q_kvar is not None)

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
        self._alarms.clear("journal", "the journal can be written again")
        return True

    async def _inspect(self, device: Device) -> InForce:
        found = await device.read_in_force()
        now_s = asyncio.get_running_loop().time()
        claimed_lease_s = None if self._in_force.p_limit_kw is None else self._claim.lease_s
        self.has_foreign_limit = is_foreign(found, claimed_lease_s, self._sent_limit, now_s)
        self._inspect_at_s = math.inf
        if self.has_foreign_limit:
            self._inspect_at_s = now_s + min(self._renewal_s, _FOREIGN_LIMIT_RECHECK_S)
            self._sent_limit = None
            self._wanted = Setpoint(None, self._wanted.q_kvar)
            self._in_force = Setpoint(None, self._in_force.q_kvar)
            self._status.commanded = Setpoint(None, self._status.commanded.q_kvar)
            self._amend(p=False)
            text = f"someone else limits it to {found.p_limit_kw:g} kW, so its power is left alone"
            self._alarms.set("foreign_limit", text, self._status.name)
        else:
            self._alarms.clear("foreign_limit", "the other limit has ended", self._status.name)
        return found

    def _amend(self, **changes: float) -> None:
        claim = self._claim
        if self._journal and any(getattr(claim, key) != value for key, value in changes.items()):
            self._claim = claim.model_copy(update=changes)
            self._journal.amend(self._address, self._claim)

    @property
    def _renewal_s(self) -> float:
        return self._lease.duration_s / _RENEWALS_PER_LEASE


def _differs(wanted: float | None, in_force: float | None, deadband: float) -> bool:
    if wanted is None or in_force is None:
        return wanted is not in_force
    return abs(wanted - in_force) > deadband


def _either(first: float | None, second: float | None) -> float | None:
    return second if first is None else first
