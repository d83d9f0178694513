"""The `[history]` table."""

from pydantic import Field

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.section import Section

# Unless told otherwise, larger sites get longer intervals, so that flash wear stops growing.
_MOST_READINGS_STORED_PER_S = 25


class HistoryConfig(Section):
    enabled: bool = True
    interval_s: float | None = Field(None, gt=0, le=900)
    batch_s: float | None = Field(None, ge=0.05, le=3600)
    max_mib: int = Field(512, ge=1, le=1_000_000)

    def effective_interval_s(self, control: ControlConfig, devices: int) -> float:
        usual_s = min(max(control.response_time_s, devices / _MOST_READINGS_STORED_PER_S), 900)
        return max(self.interval_s or usual_s, control.period_s)

    def effective_batch_s(self, control: ControlConfig, running_s: float) -> float:
        """A short, fast experiment is saved often, and any long run once a minute."""
        return self.batch_s or min(max(60 * control.period_s, running_s / 10), 60)
