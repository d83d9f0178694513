"""The `[watchdog]` table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.section import Conflict, Section

# SunSpec model 123 keeps its revert time in 16 bits, and 0xFFFF means "not implemented".
LONGEST_LEASE_S = 65534


@dataclass(frozen=True, slots=True)
class Timeouts:
    """The watchdog's times, with every default worked out."""

    stale_after_s: float
    frozen_after_s: float
    revert_after_s: float
    hang_after_s: float


class WatchdogConfig(Section):
    stale_after_s: float | None = Field(None, gt=0, le=LONGEST_LEASE_S)
    frozen_after_s: float | None = Field(None, gt=0)
    revert_after_s: float | None = Field(None, ge=1, le=LONGEST_LEASE_S)
    hang_after_s: float | None = Field(None, gt=0)
    min_good_voltages_pct: float = Field(50.0, ge=0, le=100)
    fallback: Literal["release", "fixed"] = "release"
    fallback_p_pct: float | None = Field(None, ge=0, le=100)
    """The fallback's power limit, as a percentage of the rated power."""
    fallback_q_pct: float | None = Field(None, ge=-100, le=100)
    """The fallback's Q, as a percentage of the reactive power rating. A negative value absorbs."""

    def timeouts(self, control: ControlConfig) -> Timeouts:
        period_s, response_time_s = control.period_s, control.response_time_s
        # Revert timers count whole seconds, and rounding down never lengthens a lease.
        usual_lease_s = min(max(12 * response_time_s, 12 * period_s, 5), LONGEST_LEASE_S)
        revert_after_s = float(math.floor(round(self.revert_after_s or usual_lease_s, 6)))
        stale_after_s = self.stale_after_s or min(max(2 * response_time_s, 3 * period_s, 1), revert_after_s)
        return Timeouts(
            stale_after_s=stale_after_s,
            frozen_after_s=self.frozen_after_s or 12 * stale_after_s,
            revert_after_s=revert_after_s,
            hang_after_s=self.hang_after_s or max(5 * period_s, 5),
        )

    def conflicts(self) -> Iterator[Conflict]:
        if self.fallback == "fixed":
            return
        for key in ("fallback_p_pct", "fallback_q_pct"):
            if getattr(self, key) is not None:
                mend = 'Set fallback = "fixed", or remove the key.'
                yield Conflict(key, f'{key} has no effect with fallback = "release"', mend)
