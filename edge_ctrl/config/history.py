"""The `[history]` table."""

from pydantic import Field

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.section import Section

# By default, a larger site gets longer intervals, so that the wear on the flash does not grow with its size.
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
        """The time between saves.

        By default it starts at 60 periods or 15 s, whichever is shorter, and grows to a minute. A kill then
        loses only a small part even of a short run.
        """
        return self.batch_s or min(max(min(60 * control.period_s, 15), running_s / 20), 60)
