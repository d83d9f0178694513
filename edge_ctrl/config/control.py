"""The `[control]` table."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from edge_ctrl.config.section import Conflict, FilePath, Section

_LARGEST_GAIN = 1e12


class ControlConfig(Section):
    method: Literal["standard", "ridge", "lasso"] = "ridge"
    objective: Literal["band", "reference"] = "band"
    period_s: float = Field(1.0, ge=0.05, le=3600)
    response_time_s: float = Field(5.0, ge=0, le=3600)
    v_min_pu: float = Field(0.95, ge=0.5, le=1.5)
    v_max_pu: float = Field(1.05, ge=0.5, le=1.5)
    sensitivity: FilePath | None = None
    margin_pu: float | None = Field(None, ge=0, le=0.5)
    """How far inside the band to aim. By default it follows the noise and the disturbances."""
    gain: float = Field(1.0, ge=0.01, le=4)
    """Scales the automatic loop gain."""

    # The gains of the paper's objective. They apply to powers in MW and Mvar, and voltages in p.u.
    v_ref_pu: float = Field(1.0, ge=0.5, le=1.5)
    step_size: float | None = Field(None, gt=0, le=_LARGEST_GAIN)
    voltage_weight: float | None = Field(None, ge=0, le=_LARGEST_GAIN)
    p_cost: float | None = Field(None, ge=0, le=_LARGEST_GAIN)
    q_cost: float | None = Field(None, ge=0, le=_LARGEST_GAIN)
    regularizer: float | None = Field(None, ge=0, le=_LARGEST_GAIN)
    uncertainty_radius: float | None = Field(None, ge=0, le=_LARGEST_GAIN)
    """In p.u. per MW. It bounds the whole sensitivity's error for ridge, and each column's for lasso."""
    uncertainty_from_sensitivity: bool = False
    """Whether to use the uncertainty that the sensitivity file gives for each of its columns."""

    def conflicts(self) -> Iterator[Conflict]:
        if self.v_min_pu >= self.v_max_pu:
            cause = f"v_min_pu ({self.v_min_pu:g}) is not below v_max_pu ({self.v_max_pu:g})"
            yield Conflict("v_min_pu", cause, "Give the band's lower limit first, such as 0.95 and 1.05.")
        elif 2 * (self.margin_pu or 0) >= self.v_max_pu - self.v_min_pu:
            cause = f"margin_pu ({self.margin_pu:g}) on each side leaves nothing of the band"
            yield Conflict("margin_pu", cause, "Give a small one, such as 0.002, or remove the key.")
        given = {
            "regularizer": self.regularizer is not None,
            "uncertainty_radius": self.uncertainty_radius is not None,
            "uncertainty_from_sensitivity": self.uncertainty_from_sensitivity,
        }
        keys = [key for key, is_given in given.items() if is_given]
        if len(keys) > 1:
            yield Conflict(keys[-1], f"{' and '.join(keys)} each set the regulariser", "Keep one of them.")
