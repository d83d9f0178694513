"""Leaves a device unasked for a lease, so that its revert timer can run out.

On some makes every request restarts that timer, so only silence ends a command that we cannot release.
"""

import math

from edge_ctrl.observe.alarms import AlarmBoard

# A device's timer may run a little slow.
_SILENT_LEASES = 1.1


class Silence:
    def __init__(self, name: str, alarms: AlarmBoard) -> None:
        self._name, self._alarms = name, alarms
        self.until_s = -math.inf

    def begin(self, now_s: float, lease_s: float) -> None:
        """It is kept only once, until `end` allows another."""
        if self.until_s == -math.inf:
            self.until_s = now_s + _SILENT_LEASES * lease_s
            text = "is not read for one lease, so that its revert timer can end a command that still stands"
            self._alarms.set("not_polled", text, self._name)

    def lasts(self, now_s: float) -> bool:
        if -math.inf < self.until_s <= now_s:
            self._clear_alarm()
        return now_s < self.until_s

    def note_request(self, now_s: float) -> None:
        """The device's timer has been restarted, so an unfinished silence has to begin again."""
        if self.lasts(now_s):
            self.until_s = -math.inf

    def end(self) -> None:
        self.until_s = -math.inf
        self._clear_alarm()

    def _clear_alarm(self) -> None:
        self._alarms.clear("not_polled", "is read again", self._name)
