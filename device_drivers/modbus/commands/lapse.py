"""Detects a revert timer that our renewals do not restart.

On most devices a write to the setpoint or the enable restarts the timer. On some, only a write to the
timer itself does. Such a device switches off when the first lease ends, although it was renewed.

So does one that dropped the renewals, or restarted just then. Its timer may live in flash, which a write
with every renewal would wear out, so one lapse proves nothing.
"""

import math

# A device counts whole seconds, and may round either way.
_SLACK_S = 1.0
# Well under the third of a lease at which it is renewed, so that every renewal restarts the timer.
_RESTART_AFTER_SHARE = 0.25
_LAPSES_THAT_PROVE = 2


class LapseWatch:
    """Follows one quantity from the moment its timer was last started for certain."""

    def __init__(self) -> None:
        self._started_at_s = self._commanded_at_s = -math.inf
        self._counts_down = self._was_off_early = False
        self._lapses = 0
        """How many in a row have ended a command that had been in force until then."""
        self.has_lapsed = False
        """The timer has ended as if nothing had restarted it, and has not been started since."""

    def note_start(self, now_s: float) -> None:
        self._started_at_s, self._was_off_early, self.has_lapsed = now_s, False, False

    @property
    def is_proven(self) -> bool:
        return self._lapses >= _LAPSES_THAT_PROVE

    def note_command(self, now_s: float) -> None:
        self._commanded_at_s = now_s

    def would_show(self, now_s: float, duration_s: float) -> bool:
        """Whether a timer that no command restarted would have ended since the last command."""
        ends_at_s = self._started_at_s + duration_s
        return self._commanded_at_s < ends_at_s + _SLACK_S and now_s > ends_at_s - _SLACK_S

    def note_look(self, now_s: float, duration_s: float, share_shown: float, *, is_off: bool) -> None:
        """See whether the device switched off just when a timer that was never restarted would have ended.

        `share_shown` is what its timer register reads, as a share of the lease.
        """
        self._counts_down |= 0 < share_shown < 1
        # A device that has restarted is off too, but has usually lost its revert time as well.
        has_kept_timer = share_shown > 0 or self._counts_down
        if is_off and has_kept_timer and self.would_show(now_s, duration_s):
            self.has_lapsed, self._lapses = True, 0 if self._was_off_early else self._lapses + 1
        elif now_s > self._started_at_s + duration_s + _SLACK_S:
            self._lapses = 0
        elif is_off and now_s > self._started_at_s + _RESTART_AFTER_SHARE * duration_s:
            # A sooner look could be misled by a read-back that lags.
            self._was_off_early = True

    def is_restart_due(self, now_s: float, duration_s: float) -> bool:
        return now_s >= self._started_at_s + _RESTART_AFTER_SHARE * duration_s
