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
# A write that undoes the one before it chased noise, and so raises both of these thresholds for a while.
_RAISE_PER_REVERSAL = 1.5
_MOST_RAISE = 4.0
_RAISE_FADES_IN_RESPONSE_TIMES = 12.0
# Noise never repeats a value. A setpoint that is being held, or that has reached its bound, does.
_REPEATS_THAT_ARE_NO_NOISE = 2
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
        self._size = self._sum = self._offered_at_s = self._gap = self._last_move = 0.0
        self._raise, self._repeats = 1.0, 0

    def fit(self, size: float, rating: float, resolution: float) -> None:
        self._size = size
        self.deadband = max(_DEADBAND * rating, resolution / 2)

    def follow(self, wanted: float | None, in_force: float | None, now_s: float) -> None:
        elapsed_s, self._offered_at_s = now_s - self._offered_at_s, now_s
        gap = 0.0 if wanted is None or in_force is None else wanted - in_force
        self._gap, self._repeats = gap, self._repeats + 1 if gap == self._gap else 0
        self._sum += self._gap * elapsed_s
        if self._raise > 1:
            fading = math.exp(-elapsed_s / (_RAISE_FADES_IN_RESPONSE_TIMES * self.response_time_s))
            self._raise = max(self._raise * fading, 1.0)

    def start_again(self) -> None:
        """The value that was offered last has been written."""
        if self.response_time_s and abs(self._gap) > self.deadband:
            if self._gap * self._last_move < 0:
                self._raise = min(self._raise * _RAISE_PER_REVERSAL, _MOST_RAISE)
            self._last_move = self._gap
        self._sum = self._gap = 0.0

    def is_due(self, wanted: float | None, in_force: float | None) -> bool:
        if wanted is None or in_force is None:
            return wanted is not in_force
        gap, size = abs(wanted - in_force), self._raise * self._size
        return gap > self.deadband and (
            gap > _PROMPT_MOVE * size
            or abs(self._sum) >= _PATIENT_MOVE * size * self.response_time_s
            or self._repeats >= _REPEATS_THAT_ARE_NO_NOISE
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
