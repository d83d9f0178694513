"""What keeps writes few: moves too small to send yet, and switches that stay put through a pause."""

import math

# A switch may live in flash, so it stays as it is through pauses shorter than this.
_DWELL_S = 3600.0
_PROMPT_TAKEOVERS = 3
_FIRST_TAKEOVER_PAUSE_S = 60.0
# A move under this share of its own rating waits for the next renewal.
_DEADBAND = 0.002
# Shares of the inverter's size, since a kvar moves the voltage about as much as a kW.
_PROMPT_MOVE = 0.03
# A move of this share is sent after one response time, and one twice as large in half of that.
_PATIENT_MOVE = 0.01
# A limit at the rating cannot bite, but on many makes it overrides the site's export limit.
_IDLE_ABOVE = 0.998
_TAKEN_BELOW = 0.99


class Drift:
    """Decides when one quantity has moved enough to be worth a write.

    It sums the gap to the value in force over time. Noise cancels in that sum, and a real move does not.
    """

    def __init__(self) -> None:
        self.deadband = 0.0
        self.response_time_s = 0.0
        """With 0, every move beyond the deadband is sent at once."""
        self._size = self._sum = self._offered_at_s = 0.0

    def fit(self, size: float, rating: float, resolution: float) -> None:
        self._size = size
        self.deadband = max(_DEADBAND * rating, resolution / 2)

    def follow(self, wanted: float | None, in_force: float | None, now_s: float) -> None:
        if wanted is not None and in_force is not None:
            self._sum += (wanted - in_force) * (now_s - self._offered_at_s)
        self._offered_at_s = now_s

    def start_again(self) -> None:
        self._sum = 0.0

    def is_due(self, wanted: float | None, in_force: float | None) -> bool:
        if wanted is None or in_force is None:
            return wanted is not in_force
        gap = abs(wanted - in_force)
        return gap > self.deadband and (
            gap > _PROMPT_MOVE * self._size
            or abs(self._sum) >= _PATIENT_MOVE * self._size * self.response_time_s
        )


class Dwell:
    """Whether a quantity was used so lately that its switch should stay as it is."""

    def __init__(self) -> None:
        self._used_at_s = -math.inf

    def lasts(self, now_s: float, *, is_used: bool, is_idle: bool) -> bool:
        if is_used:
            self._used_at_s = now_s
        elif not is_idle:
            self._used_at_s = -math.inf
        return now_s - self._used_at_s <= _DWELL_S


class Takeovers:
    """Spaces out the switching-off of a curve, which a flapping fallback would otherwise cycle."""

    def __init__(self) -> None:
        self.allowed_at_s = self._last_at_s = -math.inf
        self._count = 0

    def note(self, now_s: float) -> None:
        self._count = 1 if now_s - self._last_at_s > 2 * _DWELL_S else self._count + 1
        self._last_at_s = now_s
        if self._count >= _PROMPT_TAKEOVERS:
            doublings = min(self._count - _PROMPT_TAKEOVERS, 16)
            self.allowed_at_s = now_s + min(_FIRST_TAKEOVER_PAUSE_S * 2**doublings, _DWELL_S)


def is_idle_limit(p_limit_kw: float, rated_kw: float, *, is_held: bool) -> bool:
    """The two thresholds differ, so that noise does not take and release control in turn."""
    return p_limit_kw >= (_IDLE_ABOVE if is_held else _TAKEN_BELOW) * rated_kw
