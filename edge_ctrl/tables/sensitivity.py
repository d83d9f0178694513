"""The sensitivity file: how each voltage moves with each inverter's P and Q."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True, eq=False)
class Sensitivity:
    voltage_names: tuple[str, ...]
    """The inverters, then the meters."""
    inverter_names: tuple[str, ...]
    matrix: NDArray[np.float64]
    """A row per voltage. The P columns, in p.u. per MW, come before the Q columns, in p.u. per Mvar."""
    uncertainty: NDArray[np.float64] | None = None
    """Per column: the 2-norm radius within which the true column is thought to lie."""
