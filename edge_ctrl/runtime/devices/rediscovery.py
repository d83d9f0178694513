"""Decides when to discover an inverter again, because its behaviour contradicts what it said of itself."""

import math

from device_drivers.contract import Description, OperatingState, Reading

_FIRST_PAUSE_S = 30.0
_LONGEST_PAUSE_S = 4 * 3600.0
# An output of this many ratings suggests that the rating was read too low.
_OVERLOAD = 1.5
# An output under this share of its limit suggests a rating read too high, which makes percentages too small.
_FAR_BELOW_LIMIT = 0.2
# An output that exceeds its limit by this share of the rating is ignoring it.
_OVER_LIMIT = 0.03
# No real voltage changes by this factor, so the device's registers are being read in another way.
_OTHER_READING = 1.5


class Rediscovery:
    """The pause between discoveries doubles each time, so that a lasting flaw costs little."""

    def __init__(self) -> None:
        self.is_unresponsive = False
        """The controller finds that the inverter does not follow its setpoints."""
        self.ignores_commands = False
        """It is unresponsive, or stays above a cap or a fallback, which the controller does not judge."""
        self._pause_s, self._is_urgent = _FIRST_PAUSE_S, False
        self._due_at_s = self._over_since_s = math.inf
        self._first_v: float | None = None
        """The first voltage since the discovery."""
        self._rated_kw, self._is_incomplete = 0.0, True

    def note_discovery(self, description: Description, now_s: float, *, is_urgent: bool) -> None:
        """It `is_urgent` while a lease of ours is running out for want of the device or its controls."""
        self._due_at_s = now_s + (_FIRST_PAUSE_S if is_urgent else self._pause_s)
        self._first_v, self._is_urgent = None, is_urgent
        self._rated_kw, self._is_incomplete = description.ratings.rated_kw or 0.0, _is_incomplete(description)

    def is_due(self, reading: Reading, p_limit_kw: float | None) -> bool:
        """`p_limit_kw` is the limit of ours that is in force."""
        now_s = reading.sampled_at_s
        if reading.state is not OperatingState.RUNNING:
            return False
        if now_s < self._due_at_s:
            # A rating that was misread along with the voltage can be read once the voltage can.
            return not self._rated_kw and self._is_read_differently(reading)
        p_kw = reading.p_kw or 0.0
        is_over = p_limit_kw is not None and p_kw > p_limit_kw + _OVER_LIMIT * self._rated_kw
        self._over_since_s = min(self._over_since_s, now_s) if is_over else math.inf
        self.ignores_commands = self.is_unresponsive or now_s > self._over_since_s + _FIRST_PAUSE_S
        is_doubtful = self._is_incomplete or _contradicts_rating(p_kw, p_limit_kw, self._rated_kw)
        if not (self._is_urgent or self.ignores_commands or is_doubtful):
            return False
        has_lasted = now_s < self._due_at_s + _LONGEST_PAUSE_S
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S) if has_lasted else _FIRST_PAUSE_S
        return True

    def doubts_rating(self, reading: Reading) -> bool:
        """Whether it has no rating, or one that its output contradicts."""
        return not self._rated_kw or _contradicts_rating(reading.p_kw or 0.0, None, self._rated_kw)

    def _is_read_differently(self, reading: Reading) -> bool:
        if not (volts := max(reading.phase_voltages_v, default=0.0)):
            return False
        self._first_v = self._first_v or volts
        return not 1 / _OTHER_READING < volts / self._first_v < _OTHER_READING


def _is_incomplete(description: Description) -> bool:
    if not description.ratings.rated_kw or not (description.p_control or description.q_control):
        return True
    return bool(description.p_control and description.p_control.hindrance)


def _contradicts_rating(p_kw: float, p_limit_kw: float | None, rated_kw: float) -> bool:
    is_limited = p_limit_kw is not None and p_limit_kw < rated_kw
    return p_kw > _OVERLOAD * rated_kw or (is_limited and 0 < p_kw < _FAR_BELOW_LIMIT * (p_limit_kw or 0))
