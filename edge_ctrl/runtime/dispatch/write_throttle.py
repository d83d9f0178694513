"""Keeps writes few: small moves wait, and switches stay as they are through a short pause."""

import math
from enum import Enum, auto

# A move under this share of the actuator's own rating waits for the next renewal.
_DEADBAND_SHARE = 0.002
# While a limit at a meter or an order is exceeded, a fall of this share is worth a write.
_URGENT_SHARE = 0.0002
# The next two are shares of the inverter's size, since a kvar moves the voltage about as much as a kW.
# A move of this share is sent at once.
_PROMPT_SHARE = 0.03
# A move of this share is sent after one response time, and one twice as large after half of that.
_PATIENT_SHARE = 0.01
# A write that undoes the one before it was chasing noise, so it widens those two thresholds for a while.
_WIDENING_PER_REVERSAL = 1.5
_WIDEST = 4.0
_WIDENING_FADES_IN_RESPONSE_TIMES = 12.0
# Noise never repeats a value. A setpoint that is being held, or that has reached its bound, does.
_REPEATS_THAT_ARE_NO_NOISE = 2

# A ration may be saved up for this long, so that the first response to a disturbance is not slowed.
_RATION_SAVED_FOR_S = 600.0

# A switch may live in flash, so it stays as it is through pauses shorter than this.
LONGEST_PAUSE_S = 3600.0
_PROMPT_SWITCHINGS = 3
_FIRST_BACK_OFF_S = 60.0

# A limit at the rating restricts nothing, but on many makes it overrides the site's export limit.
# The two shares differ, so that noise does not take and release control in turn.
_RELEASED_ABOVE_SHARE = 0.998
_TAKEN_BELOW_SHARE = 0.99


class Release(Enum):
    """What it means if an offer has no value for an actuator."""

    PAUSE = auto()
    """The actuator may be needed again soon, so the device's switches stay as they are."""
    FALLBACK = auto()
    """The device gets its own settings back, but control resumes by itself."""
    FINAL = auto()


class Deadband:
    """Decides when an actuator's setpoint has moved enough to be worth a write.

    It sums the gap to the value in force over time. Noise cancels in that sum, and a real move does not.
    """

    def __init__(self) -> None:
        self.width = 0.0
        """A gap within this is sent only with a renewal."""
        self.response_time_s = 0.0
        """With 0, every wider gap is sent at once."""
        self.size = 0.0
        """The inverter's largest rating, in kW or kvar."""
        self.is_urgent = False
        """A limit is exceeded, so any fall that the device can resolve is sent at once."""
        self.is_fallback = False
        """The value is the fallback, which has no noise to wait out."""
        self._resolution = self._gap = self._gap_sum = self._last_move = self._followed_at_s = 0.0
        self._widening, self._repeats = 1.0, 0

    def fit(self, size: float, rating: float, resolution: float) -> None:
        self.size, self._resolution = size, resolution
        self.width = max(_DEADBAND_SHARE * rating, resolution / 2)

    def follow(self, wanted: float | None, in_force: float | None, now_s: float) -> None:
        elapsed_s, self._followed_at_s = now_s - self._followed_at_s, now_s
        gap = 0.0 if wanted is None or in_force is None else wanted - in_force
        self._repeats = self._repeats + 1 if gap == self._gap else 0
        self._gap = gap
        self._gap_sum += gap * elapsed_s
        if self._widening > 1:
            fading = math.exp(-elapsed_s / (_WIDENING_FADES_IN_RESPONSE_TIMES * self.response_time_s))
            self._widening = max(self._widening * fading, 1.0)

    def note_write(self) -> None:
        if self.response_time_s and abs(self._gap) > self.width:
            if self._gap * self._last_move < 0:
                self._widening = min(self._widening * _WIDENING_PER_REVERSAL, _WIDEST)
            self._last_move = self._gap
        self._gap_sum = self._gap = 0.0

    def is_due(self, wanted: float | None, in_force: float | None) -> bool:
        if wanted is None or in_force is None:
            return wanted is not in_force
        if self.is_urgent and in_force - wanted > max(self._resolution / 2, _URGENT_SHARE * self.size):
            return True
        gap, size = abs(wanted - in_force), self._widening * self.size
        return gap > self.width and (
            self.is_fallback
            or gap > _PROMPT_SHARE * size
            or abs(self._gap_sum) >= _PATIENT_SHARE * size * self.response_time_s
            or self._repeats >= _REPEATS_THAT_ARE_NO_NOISE
        )


class ChangeRation:
    """Counts the changes of a setpoint that may live in flash, against a number for each hour."""

    def __init__(self) -> None:
        self.per_hour: float | None = None
        self._paid_off_at_s = -math.inf

    def is_spent(self, now_s: float) -> bool:
        return self.per_hour is not None and self._paid_off_at_s >= now_s + _RATION_SAVED_FOR_S

    def note_change(self, now_s: float) -> None:
        """A change that could not wait is counted too, but runs up no debt."""
        if self.per_hour is not None and not self.is_spent(now_s):
            self._paid_off_at_s = max(self._paid_off_at_s, now_s) + 3600 / self.per_hour


class HoldTimer:
    """Runs while an actuator is used, and on through a pause. Any other release stops it at once."""

    def __init__(self, *, bridges_fallbacks: bool) -> None:
        """With `bridges_fallbacks`, a fallback within an hour of one that stopped it counts as a pause."""
        self._bridges_fallbacks = bridges_fallbacks
        self._used_at_s = self._fell_back_at_s = -math.inf

    def is_running(self, now_s: float, release: Release | None) -> bool:
        """A `release` of None says that the actuator is used."""
        if release is None:
            self._used_at_s = now_s
        elif release is Release.FINAL:
            self._used_at_s = self._fell_back_at_s = -math.inf
        elif release is Release.FALLBACK and now_s - self._fell_back_at_s > LONGEST_PAUSE_S:
            if self._bridges_fallbacks and now_s - self._used_at_s <= LONGEST_PAUSE_S:
                self._fell_back_at_s = now_s
            self._used_at_s = -math.inf
        return now_s - self._used_at_s <= LONGEST_PAUSE_S


class SwitchBackOff:
    """Spaces out the writes to a switch in flash, which a fallback that comes and goes would wear out."""

    def __init__(self) -> None:
        self.allowed_at_s = self._last_at_s = -math.inf
        self._count = 0

    def note_switch(self, now_s: float) -> None:
        self._count = 1 if now_s - self._last_at_s > 2 * LONGEST_PAUSE_S else self._count + 1
        self._last_at_s = now_s
        if self._count >= _PROMPT_SWITCHINGS:
            doublings = min(self._count - _PROMPT_SWITCHINGS, 16)
            self.allowed_at_s = now_s + min(_FIRST_BACK_OFF_S * 2**doublings, LONGEST_PAUSE_S)


def restricts_nothing(p_limit_kw: float, rated_kw: float, *, is_held: bool) -> bool:
    return p_limit_kw >= (_RELEASED_ABOVE_SHARE if is_held else _TAKEN_BELOW_SHARE) * rated_kw
