"""What a device's reports say about its power limit, given that they are rare and may lag."""

import math
from collections import deque

# A DTU may show an earlier limit of ours for minutes, which would pass for someone else's.
_READ_BACK_LAG_S = 300.0
# A DTU that has not read the limit yet shows 0 or 65535.
_LARGEST_LIMIT_PCT = 200.0
# An output this close to the rating rules a limit out. Far above the rating, one of the two is wrong.
_FULL_OUTPUT_PCT = (99.0, 110.0)
# Two reports arrive in the wrong order only if both are recent. Any longer would mistake more owners' limits.
_OVERTAKEN_WITHIN_S = 30.0
_LIMITS_REMEMBERED = 16
# A limit is sent in whole watts, and reported in tenths of a percent.
_SAME_LIMIT_PCT = 0.2


class LimitReports:
    def __init__(self) -> None:
        self.limit_pct: float | None = None
        """None while it is unknown."""
        self._ours_until_s = -math.inf
        self._full_since_s = math.inf
        """Since when every sample after the last report has shown a full output."""
        self._has_shown_ours = False
        self._sent_pct: deque[float] = deque(maxlen=_LIMITS_REMEMBERED)
        self._released_at_s = -math.inf
        self.contradicts_release = False
        """The release was reported, and one of the limits before it after that."""

    def note_report(self, limit_pct: float | None, now_s: float) -> None:
        if limit_pct is None or not 0 < limit_pct <= _LARGEST_LIMIT_PCT:
            return
        may_be_overtaken = (self.limit_pct or 0) >= 100 and now_s < self._released_at_s + _OVERTAKEN_WITHIN_S
        is_ours = limit_pct < 100 and any(abs(limit_pct - each) <= _SAME_LIMIT_PCT for each in self._sent_pct)
        self.contradicts_release = is_ours and (may_be_overtaken or self.contradicts_release)
        self.limit_pct, self._full_since_s = limit_pct, math.inf
        if limit_pct < 100:
            self._has_shown_ours = True
        elif self._has_shown_ours and not self.is_held:
            # The reports have caught up with the release, so the next limit is someone else's.
            self._ours_until_s = -math.inf

    def note_output(self, output_pct: float, now_s: float) -> None:
        """A restart ends a limit unreported, so a lasting full output outweighs a report."""
        is_full = _FULL_OUTPUT_PCT[0] <= output_pct <= _FULL_OUTPUT_PCT[1]
        self._full_since_s = min(self._full_since_s, now_s) if is_full else math.inf
        if is_full and (self.limit_pct is None or now_s > self._full_since_s + _READ_BACK_LAG_S):
            self.limit_pct, self.contradicts_release = 100.0, False

    def note_limit_sent(self, limit_pct: float) -> None:
        if limit_pct not in self._sent_pct:
            self._sent_pct.append(limit_pct)
        self._released_at_s, self.contradicts_release = -math.inf, False
        self._has_shown_ours &= self.is_held
        self._ours_until_s = math.inf

    def note_release_sent(self, now_s: float) -> None:
        if self.limit_pct is not None and self.limit_pct >= 100:
            # That report may be older than our limit, so it cannot confirm the release.
            self.limit_pct = None
        self._released_at_s, self._ours_until_s = now_s, now_s + _READ_BACK_LAG_S

    @property
    def is_held(self) -> bool:
        return self._ours_until_s == math.inf

    @property
    def was_commanded(self) -> bool:
        return self._ours_until_s > -math.inf

    def may_show_ours(self, now_s: float) -> bool:
        return now_s < self._ours_until_s or self.contradicts_release
