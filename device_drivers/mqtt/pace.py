"""How often a device reports, learned from its samples."""

from collections import deque

# OpenDTU with its full ten inverters takes 50 s. A longer gap is an outage, unless the topic map expects it.
_LONGEST_INTERVAL_S = 60.0
_GAPS_REMEMBERED = 8


class Pace:
    def __init__(self, expected_s: float | None) -> None:
        self._longest_s = max(_LONGEST_INTERVAL_S, expected_s or 0)
        self._gaps_s = deque([expected_s] if expected_s else [], maxlen=_GAPS_REMEMBERED)

    def note_gap(self, gap_s: float) -> None:
        if gap_s <= self._longest_s:
            self._gaps_s.append(gap_s)

    @property
    def interval_s(self) -> float | None:
        """The second longest of the recent gaps: one outage does not count, but a recurring pause does."""
        return min(sorted(self._gaps_s)[-2:], default=None)
