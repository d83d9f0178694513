"""The `[control]` table."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from edge_ctrl.config.section import Conflict, FilePath, Section


class ControlConfig(Section):
    method: Literal["standard", "ridge", "lasso"] = "ridge"
    objective: Literal["band", "reference"] = "band"
    period_s: float = Field(1.0, ge=0.05, le=3600)
    response_time_s: float = Field(5.0, ge=0, le=3600)
    v_min_pu: float = Field(0.95, ge=0.5, le=1.5)
    v_max_pu: float = Field(1.05, ge=0.5, le=1.5)
    sensitivity: FilePath | None = None

    # The paper's gains, for MW, Mvar and p.u.
    v_ref_pu: float = Field(1.0, ge=0.5, le=1.5)
    step_size: float | None = Field(None, gt=0)
    voltage_weight: float | None = Field(None, ge=0)
    p_cost: float | None = Field(None, ge=0)
    q_cost: float | None = Field(None, ge=0)
    regularizer: float | None = Field(None, ge=0)

    def conflicts(self) -> Iterator[Conflict]:
        if self.v_min_pu >= self.v_max_pu:
            cause = f"v_min_pu ({self.v_min_pu:g}) is not below v_max_pu ({self.v_max_pu:g})"
            yield Conflict("v_min_pu", cause, "Give the band's lower limit first, such as 0.95 and 1.05.")
