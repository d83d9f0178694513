"""Says when a power that is given for a device is a cap on its own rating."""

import math

from device_drivers.contract import Ratings

ROUNDING = 1.02
"""Two ratings within this factor of each other are the same figure."""


def derated_from_kw(own: Ratings, given: Ratings, least_share: float = 0.0) -> float | None:
    """As `Description.derated_from_kw`. A given power under `least_share` of the device's own is no cap."""
    given_kw = min(given.rated_kw or math.inf, given.rated_kva or math.inf)
    own_kw = own.rated_kw or 0.0
    return own_kw if least_share * own_kw <= given_kw < own_kw / ROUNDING else None
