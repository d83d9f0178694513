"""Tells our own power limit from someone else's, and raises the alarms about other people's settings."""

import asyncio
import math
from dataclasses import replace
from typing import NamedTuple

from device_drivers.contract import Device, InForce, Lease
from edge_ctrl.observe.alarms import AlarmBoard

# SunSpec lets a read-back lag by a second, so these pauses add up to that. A gateway may double it.
READ_BACK_PAUSES_S = (0.0, 0.3, 0.7)
_LONGEST_LAG_S = 2.0
_MOST_REMEMBERED = 64
# This is long enough for a timer that counts whole seconds to move.
_TIMER_TICK_S = 1.1


class _SentLimit(NamedTuple):
    p_limit_kw: float
    at_s: float


class SentLimits:
    """The limits that this process has sent to one inverter, and that it may still show.

    A write may be lost, dropped or shown late, so the last one is not the only candidate.
    Where a method takes `claimed_lease_s`, None means that the journal claims no limit on this inverter.
    """

    def __init__(self) -> None:
        self.tolerance_kw = 0.0
        self.shown_kw: float | None = None
        """Our limit as the device last showed it."""
        self._sent: list[_SentLimit] = []
        self._afterwards_kw: list[float | None] = []
        """The fallbacks that it may have stored: the last acknowledged command's, and those sent since."""
        self._step_kw = 0.0
        self._unanswered_until_s: list[float] = []
        """For the latest writes that got no answer, at most two: until when each may still arrive."""

    def note_step(self, step_kw: float) -> None:
        """A limit that the device keeps as a percentage shows as another power once the rating changes.

        The limit's smallest step follows that rating, even where the site file gives a lower one.
        """
        if step_kw and self._step_kw and step_kw != self._step_kw and self._sent:
            ratio, last = step_kw / self._step_kw, self._sent[-1]
            shown_kw = [] if self.shown_kw is None else [self.shown_kw]
            for kw in (*shown_kw, *[each.p_limit_kw for each in self._sent]):
                self._remember(_SentLimit(kw * ratio, last.at_s))
        self._step_kw = step_kw or self._step_kw

    def note_sent(self, p_limit_kw: float, lease: Lease, now_s: float) -> None:
        self._remember(_SentLimit(p_limit_kw, now_s))
        if self._afterwards_kw[-1:] != [lease.afterwards.p_limit_kw]:
            self._afterwards_kw.append(lease.afterwards.p_limit_kw)
        self._unanswered_until_s = [*self._unanswered_until_s[-1:], now_s + lease.duration_s]

    def note_acknowledged(self) -> None:
        self._unanswered_until_s.pop()
        del self._afterwards_kw[:-1]

    def forget_after_release(self, released_at_s: float, now_s: float) -> None:
        """Once nothing of ours can show any more, even a limit of the same value is someone else's."""
        if now_s >= max([released_at_s + _LONGEST_LAG_S, *self._unanswered_until_s]):
            self.forget()

    def _remember(self, limit: _SentLimit) -> None:
        self._sent.append(limit)
        del self._sent[:-_MOST_REMEMBERED]

    async def read_in_force(self, device: Device, claimed_lease_s: float | None) -> InForce:
        """Ask the device. A timer is left out if it counts down or may be ours: it shows no other client."""
        found = await device.read_in_force()
        if found.p_limit_timer_is_ours:
            return replace(found, p_limit_timer_s=None)
        shown_s = found.p_limit_timer_s
        is_from_earlier_run = claimed_lease_s is not None and not self._sent and self.shown_kw is None
        if not (is_from_earlier_run and shown_s and shown_s < (claimed_lease_s or 0)):
            return found
        await asyncio.sleep(_TIMER_TICK_S)
        found = await device.read_in_force()
        counts_down = (found.p_limit_timer_s or 0) < shown_s
        return replace(found, p_limit_timer_s=None) if counts_down else found

    def is_foreign(self, found: InForce, claimed_lease_s: float | None, now_s: float) -> bool:
        is_foreign = self._judge(found, claimed_lease_s)
        self.shown_kw = None if is_foreign else found.p_limit_kw
        # What was sent long enough ago has either been shown by now, or never arrived.
        while len(self._sent) > 1 and self._sent[1].at_s < now_s - _LONGEST_LAG_S:
            del self._sent[0]
        if is_foreign:
            self.forget()
        return is_foreign

    def forget(self) -> None:
        self._sent.clear()
        self._afterwards_kw.clear()
        self.shown_kw = None

    def _judge(self, found: InForce, claimed_lease_s: float | None) -> bool:
        if found.p_limit_is_unknown:
            return claimed_lease_s is None
        if found.p_limit_kw is None or self._explains(found.p_limit_kw, found.p_limit_timer_s):
            return False
        if claimed_lease_s is None:
            return True
        if found.p_limit_timer_s is not None and abs(found.p_limit_timer_s - claimed_lease_s) >= 1:
            return True
        # If nothing has been sent yet, it is the limit of an earlier run.
        return bool(self._sent) and found.p_limit_kw < max(sent.p_limit_kw for sent in self._sent)

    def _explains(self, found_kw: float, timer_s: float | None) -> bool:
        ours_kw = [self.shown_kw, *self._afterwards_kw, *(sent.p_limit_kw for sent in self._sent)]
        if timer_s == 0 and self._sent:
            # Another client has cleared the timer, so only a write of ours after that can be showing.
            ours_kw = [self._sent[-1].p_limit_kw]
        return any(kw is not None and abs(found_kw - kw) <= self.tolerance_kw for kw in ours_kw)


def foreign_limit_kw(found: InForce) -> float:
    """The limit on an inverter whose power is left alone. A report that is merely late is no sign of one."""
    if found.p_limit_kw is not None:
        return found.p_limit_kw
    return math.nan if found.foreign_p else math.inf


def report_foreign_settings(alarms: AlarmBoard, name: str, found: InForce, *, is_p_foreign: bool) -> None:
    if found.foreign_q:
        text = f"someone else may set its reactive power ({found.foreign_q}), so its Q is left alone"
        alarms.set("foreign_q", text, name)
    else:
        alarms.clear("foreign_q", "the other reactive power setting has ended", name)
    if is_p_foreign and found.p_limit_is_unknown:
        mend = "Restart its DTU, or set wait_for_limit = false if nobody else limits it"
        alarms.set("unknown_limit", f"has not reported its limit, so its power is left alone. {mend}", name)
        return
    alarms.clear("unknown_limit", "no longer waits for a report of its limit", name)
    if found.foreign_p:
        text = f"someone else may limit it ({found.foreign_p}), so its power is left alone"
        alarms.set("foreign_limit", text, name)
    elif is_p_foreign:
        text = f"someone else limits it to {found.p_limit_kw:g} kW, so its power is left alone"
        alarms.set("foreign_limit", text, name)
    else:
        alarms.clear("foreign_limit", "the other limit has ended", name)
