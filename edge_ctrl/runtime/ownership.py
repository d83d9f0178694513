"""Tells our own power limit from someone else's."""

from dataclasses import dataclass

from device_drivers.contract import InForce, Lease

# SunSpec lets a read-back lag by a second.
_READ_BACK_LAG_S = 2.0


@dataclass(frozen=True, slots=True)
class SentLimit:
    """The last limit that this process sent, whether or not it was released since."""

    p_limit_kw: float
    sent_at_s: float
    lease: Lease
    tolerance_kw: float

    def explains(self, found_kw: float) -> bool:
        ours_kw = (self.p_limit_kw, self.lease.afterwards.p_limit_kw)
        return any(kw is not None and abs(found_kw - kw) <= self.tolerance_kw for kw in ours_kw)


def is_foreign(found: InForce, claimed_lease_s: float | None, sent: SentLimit | None, now_s: float) -> bool:
    """`claimed_lease_s` is None when the journal claims no limit on this inverter."""
    if found.p_limit_kw is None:
        return False
    if claimed_lease_s is None:
        # A release that the device has not acted on yet leaves our last limit showing.
        is_recent = sent is not None and now_s < sent.sent_at_s + sent.lease.duration_s
        return not (sent is not None and is_recent and sent.explains(found.p_limit_kw))
    if sent is not None and sent.explains(found.p_limit_kw):
        return False
    if found.p_limit_timer_s is not None and abs(found.p_limit_timer_s - claimed_lease_s) >= 1:
        return True
    has_settled = sent is not None and now_s >= sent.sent_at_s + _READ_BACK_LAG_S
    return sent is not None and has_settled and found.p_limit_kw < sent.p_limit_kw
