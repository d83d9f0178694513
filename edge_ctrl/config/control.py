"""The `[control]` table."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from edge_ctrl.config.section import Conflict, FilePath, Section

_LARGEST_GAIN = 1e12
_USUAL_PEAK_ROOM_PU = 0.02
_FEWEST_LAGS_IN_A_MEAN = 10


class ControlConfig(Section):
    method: Literal["standard", "ridge", "lasso"] = "ridge"
    objective: Literal["band", "reference"] = "band"
    period_s: float = Field(1.0, ge=0.05, le=3600)
    response_time_s: float = Field(5.0, ge=0, le=3600)
    v_min_pu: float = Field(0.95, ge=0.5, le=1.5)
    v_max_pu: float = Field(1.05, ge=0.5, le=1.5)
    average_s: float = Field(0.0, ge=0, le=3600)
    """If it is not zero, the band bounds the sliding mean over this time, and not each reading."""
    v_peak_pu: float | None = Field(None, ge=0.5, le=1.5)
    sharing: Literal["least", "fair"] = "least"
    sensitivity: FilePath | None = None
    learn: bool | None = None
    """By default, the model is learned only where no sensitivity is given."""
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

    @property
    def peak_band_pu(self) -> tuple[float, float]:
        """The bounds on each single reading. Under a mean, both lie equally far outside the band."""
        room_pu = _USUAL_PEAK_ROOM_PU if self.v_peak_pu is None else self.v_peak_pu - self.v_max_pu
        room_pu = room_pu if self.average_s else 0.0
        return self.v_min_pu - room_pu, self.v_max_pu + room_pu

    def conflicts(self) -> Iterator[Conflict]:
        yield from self._mean_conflicts()
        band_keys = {"average_s": self.average_s, "sharing": self.sharing == "fair", "learn": self.learn}
        for key in band_keys if self.objective != "band" else ():
            if band_keys[key]:
                cause = f'{key} has no effect with objective = "{self.objective}"'
                yield Conflict(key, cause, 'Set objective = "band", or remove the key.')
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

    def _mean_conflicts(self) -> Iterator[Conflict]:
        shortest_s = _FEWEST_LAGS_IN_A_MEAN * (self.response_time_s + self.period_s)
        if 0 < self.average_s < shortest_s:
            cause = f"average_s ({self.average_s:g}) is too short for the inverters to make up for a peak"
            yield Conflict("average_s", cause, f"Give at least {shortest_s:g}, or 0 to hold each reading.")
        if self.v_peak_pu is not None and self.v_peak_pu < self.v_max_pu:
            cause = f"v_peak_pu ({self.v_peak_pu:g}) is below v_max_pu ({self.v_max_pu:g})"
            yield Conflict("v_peak_pu", cause, "Give the higher bound that each single reading must keep.")
