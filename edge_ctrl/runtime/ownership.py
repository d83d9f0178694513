"""Tells our own power limit from someone else's."""

import asyncio
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from device_drivers.contract import Device, InForce, Lease

# SunSpec lets a read-back lag by a second, and a gateway may add to that.
READ_BACK_LAG_S = 1.0
_LONGEST_LAG_S = 2 * READ_BACK_LAG_S
_MOST_REMEMBERED = 64
# Long enough for a timer that counts whole seconds to move.
_TIMER_TICK_S = 1.1


class _Sent(NamedTuple):
    p_limit_kw: float
    at_s: float


class OwnLimits:
    """The limits of this process that one inverter may still show.

    A write may be lost, dropped or shown late, so the last one is not the only candidate.
    """

    def __init__(self, *, is_inherited: bool = False) -> None:
        self.may_be_stored = is_inherited
        """A lease may have asked for a limit to follow it, and then its timer frees nothing."""
        self.tolerance_kw = 0.0
        self._sent: deque[_Sent] = deque(maxlen=_MOST_REMEMBERED)
        self.shown_kw: float | None = None
        self._afterwards_kw: float | None = None

    def note_sent(self, p_limit_kw: float, lease: Lease, now_s: float) -> None:
        self._sent.append(_Sent(p_limit_kw, now_s))
        self._afterwards_kw = lease.afterwards.p_limit_kw
        self.may_be_stored |= self._afterwards_kw is not None

    async def look(self, device: Device, claimed_lease_s: float | None) -> InForce:
        """What is in force. Some timers show the time that is left, which says nothing about who set them."""
        found = await device.read_in_force()
        shown_s = found.p_limit_timer_s
        is_from_earlier_run = claimed_lease_s is not None and not self._sent and self.shown_kw is None
        if not (is_from_earlier_run and shown_s and shown_s < (claimed_lease_s or 0)):
            return found
        await asyncio.sleep(_TIMER_TICK_S)
        found = await device.read_in_force()
        counts_down = (found.p_limit_timer_s or 0) < shown_s
        return replace(found, p_limit_timer_s=None) if counts_down else found

    def is_foreign(self, found: InForce, claimed_lease_s: float | None, now_s: float) -> bool:
        """`claimed_lease_s` is None when the journal claims no limit on this inverter."""
        is_foreign = self._judge(found, claimed_lease_s)
        self.shown_kw = None if is_foreign else found.p_limit_kw
        # What was sent long enough ago has either been shown by now, or never arrived.
        while len(self._sent) > 1 and self._sent[1].at_s < now_s - _LONGEST_LAG_S:
            self._sent.popleft()
        if is_foreign:
            self.forget()
        return is_foreign

    def forget(self) -> None:
        self._sent.clear()
        self.shown_kw = self._afterwards_kw = None

    def _judge(self, found: InForce, claimed_lease_s: float | None) -> bool:
        if found.p_limit_is_unknown:
            return claimed_lease_s is None
        if found.p_limit_kw is None or self._explains(
            found.p_limit_kw, is_endless=found.p_limit_timer_s == 0
        ):
            return False
        if claimed_lease_s is None:
            return True
        if found.p_limit_timer_s is not None and abs(found.p_limit_timer_s - claimed_lease_s) >= 1:
            return True
        # With nothing sent yet, it is the limit of an earlier run.
        return bool(self._sent) and found.p_limit_kw < max(sent.p_limit_kw for sent in self._sent)

    def _explains(self, found_kw: float, *, is_endless: bool) -> bool:
        ours_kw = (self.shown_kw, self._afterwards_kw, *(sent.p_limit_kw for sent in self._sent))
        if is_endless and self._sent:
            # Another client has cleared the timer, so only a write of ours after that can be showing.
            ours_kw = (None, None, self._sent[-1].p_limit_kw)
        return any(kw is not None and abs(found_kw - kw) <= self.tolerance_kw for kw in ours_kw)
