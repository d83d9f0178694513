"""Detects a revert timer that our renewals do not restart.

On most devices a write to the setpoint or the enable restarts the timer. On some, only a write to the
timer itself does. Such a device switches off when the first lease ends, although it was renewed.
"""

import math

# A device counts whole seconds, and may round either way.
_SLACK_S = 1.0
# Well under the third of a lease at which it is renewed, so that every renewal restarts the timer.
_RESTART_AFTER_SHARE = 0.25


class LapseWatch:
    """Follows one quantity from the moment its timer was last started for certain."""

    def __init__(self) -> None:
        self._started_at_s = self._commanded_at_s = -math.inf
        self._counts_down = False

    def note_start(self, now_s: float) -> None:
        self._started_at_s = now_s

    def note_command(self, now_s: float) -> None:
        self._commanded_at_s = now_s

    def would_show(self, now_s: float, duration_s: float) -> bool:
        """Whether a timer that no command restarted would have ended since the last command."""
        ends_at_s = self._started_at_s + duration_s
        return self._commanded_at_s < ends_at_s + _SLACK_S and now_s > ends_at_s - _SLACK_S

    def finds_lapse(self, now_s: float, duration_s: float, share_shown: float, *, is_off: bool) -> bool:
        """Whether the device switched off just when a timer that was never restarted would have ended.

        `share_shown` is what its timer register reads, as a share of the lease.
        """
        self._counts_down |= 0 < share_shown < 1
        # A device that has restarted is off too, but has lost its revert time as well.
        has_kept_timer = share_shown > 0 or self._counts_down
        return is_off and has_kept_timer and self.would_show(now_s, duration_s)

    def is_restart_due(self, now_s: float, duration_s: float) -> bool:
        return now_s >= self._started_at_s + _RESTART_AFTER_SHARE * duration_s
