"""What the ways of identifying a feeder return, and the checks that measured models share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_ctrl.commission.estimate import Estimate, unconstrained
from edge_ctrl.commission.moments import Moments
from edge_ctrl.commission.movements import Movements
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, Mask
from edge_ctrl.problems import first_few
from edge_ctrl.tables.measurement import Measurement
from edge_ctrl.tables.sensitivity import Sensitivity, column_names

# At 1, a column could point anywhere. The radius is cautious: the error is usually a third of it.
LARGEST_UNCERTAINTY_SHARE = 0.75
SURE_STANDARD_ERRORS = 4.5


@dataclass(frozen=True, slots=True)
class Identified:
    sensitivity: Sensitivity
    basis: str
    """What it was found from, such as "600 rows of history.csv"."""
    uncertainty_share: float
    """The uncertainty of the columns that were measured, over their size."""
    warnings: tuple[str, ...] = ()
    unreturned: tuple[str, ...] = ()
    """The inverters that a probe moved, and that did not confirm being handed back."""


def names_of(site: Site) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Of the voltages, and of the inverters."""
    return tuple(device.name for device in site.devices), tuple(each.name for each in site.inverters)


def uncertainty_share(matrix: Floats, radius: Floats, needed: Mask) -> float:
    size = float(np.linalg.norm(matrix[:, needed]))
    return float(np.linalg.norm(radius[needed])) / size if size else np.inf


def worst_block_share(found: Estimate, needed: Mask) -> float:
    """A well-known Q block must not hide an unknown P block, or the reverse."""
    is_p = np.arange(len(needed)) < len(needed) // 2
    blocks = [block for block in (needed & is_p, needed & ~is_p) if block.any()]
    return max((uncertainty_share(found.matrix, found.radius(), block) for block in blocks), default=np.inf)


def reversed_inputs(moments: Moments) -> Mask:
    """The inputs whose own voltage surely fell when they rose."""
    free = unconstrained(moments)
    columns = np.arange(free.matrix.shape[1])
    own = columns % (len(columns) // 2), columns
    return free.matrix[own] < -SURE_STANDARD_ERRORS * np.sqrt(free.variance[own])


def conclude(
    movements: Movements,
    labels: tuple[Measurement, ...],
    found: Estimate,
    moved: Mask,
    basis: str,
    warnings: Sequence[str] = (),
) -> Identified:
    """`found` has the rows of the voltages in `labels`. Those of the flows are added here."""
    inverter_names, flows = movements.inverter_names, movements.flow_rows()
    warnings = [*warnings, *flows.warnings]
    radius, size = found.radius(), np.linalg.norm(found.matrix, axis=0)
    if (vague := moved & (radius > size)).any():
        names = listed(column_names(inverter_names), vague)
        warnings = [*warnings, f"The uncertainty of {names} is larger than the sensitivity itself."]
    # Symmetry gives what an unmoved inverter does to the others, but it may sit at the end of a long spur.
    radius = np.where(moved, radius, np.maximum(radius, size))
    if (unmoved := ~np.logical_or(*np.split(moved, 2))).any():
        advice = "If those inverters can be commanded, identify again before relying on them."
        warnings = [
            *warnings,
            f"The columns of {listed(inverter_names, unmoved)} are inferred, not measured. {advice}",
        ]
    matrix = np.vstack([found.matrix, flows.matrix])
    sensitivity = Sensitivity(movements.device_names, inverter_names, matrix, radius, labels + flows.labels)
    return Identified(sensitivity, basis, uncertainty_share(found.matrix, radius, moved), tuple(warnings))


def listed(names: Sequence[str], chosen: Mask) -> str:
    return first_few([names[at] for at in np.flatnonzero(chosen).tolist()])
