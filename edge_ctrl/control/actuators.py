"""What can be commanded. An actuator is one inverter's limit on P, in kW, or its setpoint for Q, in kvar."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask, clamp
from edge_ctrl.control.fleet import Fleet

_Item = TypeVar("_Item", bound=np.generic)
Range = tuple[Floats, Floats]


def per_actuator(for_p: NDArray[_Item], for_q: NDArray[_Item]) -> NDArray[_Item]:
    """Join two arrays per inverter into one per actuator, in the order of the model's columns."""
    return np.concatenate((for_p, for_q))


class Actuators:
    """A fleet's actuators, as arrays "per actuator". Indexing one with `p` or `q` gives it per inverter."""

    def __init__(self, fleet: Fleet, *, holds_leases: bool = False) -> None:
        """With `holds_leases`, every P keeps a limit even when it is not needed."""
        count = len(fleet.rated_kw)
        self.p, self.q = slice(count), slice(count, None)
        # `inverters` picks the inverters from an array per device. `inverter` says whose each actuator is.
        self.inverters = slice(count)
        self.is_p = per_actuator(np.full(count, True), np.full(count, False))
        self.none = np.zeros_like(self.is_p)
        self.inverter = per_actuator(np.arange(count), np.arange(count))
        self.controllable = per_actuator(fleet.controls_p, fleet.controls_q)
        self.may_probe = fleet.may_probe[self.inverter]
        self.lower = per_actuator(fleet.p_min_kw, fleet.q_min_kvar)
        self.upper = per_actuator(fleet.p_max_kw, fleet.q_max_kvar)
        self.fallback = per_actuator(fleet.fallback_p_kw, fleet.fallback_q_kvar)
        self.weight = fleet.weight[self.inverter]
        # Moves are shares of the actuator's own rating. Tolerances are shares of its inverter's largest.
        self.rating = per_actuator(fleet.rated_kw, np.maximum(fleet.q_max_kvar, -fleet.q_min_kvar))
        self.size = np.maximum(self.rating[self.p], self.rating[self.q])[self.inverter]
        self.tolerance = tuning.FOLLOWS_WITHIN_SHARE * self.size
        self.short_of_sun = tuning.SHORT_OF_SUN_SHARE * self.size
        # An inverter that has not been discovered yet counts as one of the usual size.
        known_kw = fleet.rated_kw[fleet.rated_kw > 0]
        self.fleet_kw = float(known_kw.mean()) * count if len(known_kw) else 0.0
        # A larger step comes from a misread rating, and a margin of that size would curtail the whole site.
        largest_step_kw = tuning.FOLLOWS_WITHIN_SHARE * fleet.rated_kw
        self.rounding_kw = float(np.minimum(fleet.p_step_kw, largest_step_kw).max(initial=0.0))
        self.headroom = tuning.HEADROOM_SHARE * self.rating
        # An inverter without a rating still adds to the production, so only the fleet's size bounds it.
        self.is_rated = (fleet.rated_kw > 0)[self.inverter]
        most = np.maximum(self.size, fleet.released_kw[self.inverter])
        self.plausible = tuning.PLAUSIBLE_RATINGS * np.where(self.is_rated, most, self.fleet_kw)
        self.has_site_cap = fleet.controls_p & fleet.is_capped
        """Per inverter."""
        # The next three are None if no inverter has such a limit, which saves time in every step.
        is_capped = self.is_p & self.controllable & (self.has_site_cap[self.inverter] | holds_leases)
        self.is_capped = is_capped if is_capped.any() else None
        ramp_per_s = per_actuator(fleet.p_ramp_kw_per_s, fleet.q_ramp_kvar_per_s)
        self.ramp_per_s = ramp_per_s if np.isfinite(ramp_per_s).any() else None
        self.rated_kva = fleet.rated_kva if np.isfinite(fleet.rated_kva).any() else None

    def either(self, mask: Mask) -> Mask:
        """Per inverter: whether the mask holds for its P or for its Q."""
        return mask[self.p] | mask[self.q]

    def reach(self, origin: Floats, elapsed_s: float) -> Range:
        """The bounds, narrowed to what the ramps allow from `origin`. Where they disagree, the bounds win."""
        if self.ramp_per_s is None:
            return self.lower, self.upper
        step = self.ramp_per_s * elapsed_s
        return clamp(origin - step, self.lower, self.upper), clamp(origin + step, self.lower, self.upper)


def room(rated_kva: Floats, used: Floats) -> Floats:
    """What the apparent-power circle leaves for P beside this Q, or for Q beside this P."""
    return np.sqrt(np.maximum(rated_kva * rated_kva - used * used, 0.0))
