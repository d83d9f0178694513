"""Asks an inverter what is in force, and brings both of its leases up to date with the answer."""

import asyncio
import math

from device_drivers.contract import Device, DeviceRefusedError, InForce, Lease
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.dispatch.actuator_lease import RENEWALS_PER_LEASE, LeaseState
from edge_ctrl.runtime.dispatch.curve_switch import CurveSwitch
from edge_ctrl.runtime.dispatch.foreign_limits import (
    READ_BACK_PAUSES_S,
    SentLimits,
    foreign_limit_kw,
    report_foreign_settings,
)
from edge_ctrl.runtime.dispatch.stored_settings import JournalledSettings
from edge_ctrl.runtime.state.journal_entry import JournalEntry

_LONGEST_RECHECK_S = 10.0
# Looking for a report costs no request, since the device sends it unasked.
_REPORT_RECHECK_S = 0.5


class Inspector:
    def __init__(
        self,
        p: JournalledSettings,
        q: JournalledSettings,
        curve: CurveSwitch,
        status: DeviceStatus,
        entry: JournalEntry,
        alarms: AlarmBoard,
    ) -> None:
        self._p, self._q, self._p_settings, self._q_settings = p.lease, q.lease, p, q
        self._curve, self._status, self._entry, self._alarms = curve, status, entry, alarms
        self.lease_s = self.due_at_s = math.inf
        self.sent_limits = SentLimits()
        self.may_hide_setpoint = False
        """The device may be obeying a setpoint that cannot be read back."""
        self.foreign_limit_kw = math.inf
        """Someone else's limit. It is infinite if there is none, and NaN if its value cannot be read."""
        self.shows_no_command = False
        """The last look proved that nothing is in force, and nothing has been sent since."""
        self.is_unanswered = False
        """The last look has failed, or is still under way."""
        self._awaits_report = False
        self._may_have_stored_fallback = entry.claim.p
        self._released_at_s = -math.inf

    async def inspect(self, device: Device) -> InForce:
        p, q = self._p, self._q
        claimed_lease_s = self._entry.claim.lease_s if p.is_claimed else None
        self.is_unanswered = True
        found = await self.sent_limits.read_in_force(device, claimed_lease_s)
        self.is_unanswered = False
        now_s = asyncio.get_running_loop().time()
        if not p.is_claimed:
            self.sent_limits.forget_after_release(self._released_at_s, now_s)
        p.is_foreign = self.sent_limits.is_foreign(found, claimed_lease_s, now_s) or bool(found.foreign_p)
        self.foreign_limit_kw = foreign_limit_kw(found) if p.is_foreign else math.inf
        # Our revert time for Q would end someone else's limit too, or our renewals would keep it alive.
        q.is_foreign = bool(found.foreign_q or (p.is_foreign and q.control and q.control.shares_timer))
        self.may_hide_setpoint = found.may_hide_setpoint
        self.shows_no_command = _shows_no_limit(found) and not found.may_hide_setpoint
        self._awaits_report = found.release_is_pending or found.p_limit_is_unknown
        self._follow_limit(found, now_s)
        self._note_displacement(found)
        if found.local_curve_on is False:
            self._curve.note_found_off()
        if p.is_foreign:
            p.wanted, self._p_settings.is_incomplete = None, False
        if q.is_foreign:
            q.wanted = None
        self.plan(now_s)
        report_foreign_settings(self._alarms, self._status.name, found, is_p_foreign=p.is_foreign)
        return found

    def _follow_limit(self, found: InForce, now_s: float) -> None:
        p = self._p
        # A limit of ours that shows beside theirs is released. Without its claim it would pass for theirs.
        is_left_to_them = p.is_foreign and self.sent_limits.shown_kw is None
        if is_left_to_them or (p.state is LeaseState.RELEASING and _shows_no_limit(found)):
            p.note_gone()
            self._entry.amend(p=False)
        elif found.release_is_contradicted and not p.is_claimed:
            # Only another release settles it. Left unclaimed, our own limit would pass for someone else's.
            p.note_release_overdue()
            self._entry.amend(p=True, lease_s=self.lease_s)
        elif p.state is LeaseState.RELEASING and now_s >= self._released_at_s + self._renewal_s:
            p.note_release_overdue()

    def _note_displacement(self, found: InForce) -> None:
        # With `foreign_p` the other limit is in another register, so ours still stands and needs its timer.
        is_replaced, control = self._p.is_foreign and not found.foreign_p, self._p.control
        ends_theirs = is_replaced and control is not None and control.timer_ends_any_limit
        self._q_settings.is_displaced = ends_theirs
        # Our stored fallback would follow their limit, and then pass for theirs for good.
        self._p_settings.is_displaced = ends_theirs or (is_replaced and self._fallback_may_follow)

    def plan(self, now_s: float) -> None:
        """The device is asked soon while we wait for something to end, and otherwise once a lease.

        Without that, a limit that someone sets on an inverter which we leave free would pass for a cloud.
        """
        pause_s = _REPORT_RECHECK_S if self._awaits_report else min(self._renewal_s, _LONGEST_RECHECK_S)
        self.due_at_s = now_s + (pause_s if self.is_waiting else self.lease_s)

    @property
    def is_waiting(self) -> bool:
        return self._p.is_foreign or self._q.is_foreign or self._p.state is LeaseState.RELEASING

    def note_sent(self, p_limit_kw: float | None, lease: Lease, now_s: float) -> None:
        self.shows_no_command = False
        if p_limit_kw is not None:
            self.sent_limits.note_sent(p_limit_kw, lease, now_s)
            self._may_have_stored_fallback |= lease.afterwards.p_limit_kw is not None

    async def confirms_release(self, device: Device, sent_at_s: float) -> bool:
        """Return False only for a device that reports late. Any other must show the release now.

        A limit that its timer ends needs no look, since a dropped release would not leave it for ever.
        """
        self._released_at_s, control = sent_at_s, self._p.control
        if control is None or (control.has_revert_timer and not self._fallback_may_follow):
            return True
        for pause_s in READ_BACK_PAUSES_S:
            await asyncio.sleep(pause_s)
            found = await self.inspect(device)
            if self._p.is_foreign or _shows_no_limit(found):
                return True
            if found.release_is_pending:
                return False
        raise DeviceRefusedError("the device acknowledges the release, but still shows the limit")

    @property
    def _fallback_may_follow(self) -> bool:
        """A fixed fallback may be stored in the device, and then its timer does not lift the limit."""
        control = self._p.control
        return control is not None and control.stores_revert_value and self._may_have_stored_fallback

    @property
    def _renewal_s(self) -> float:
        return self.lease_s / RENEWALS_PER_LEASE


def _shows_no_limit(found: InForce) -> bool:
    return found.p_limit_kw is None and not found.release_is_pending
