"""The limits that the controller holds. To add a kind of limit, add a Constraint in `controller_for`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Indices, Mask
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.model import Model
from edge_ctrl.tables.measurement import Measurement


class Constraint(NamedTuple):
    subject: Measurement | Floats
    """What is bounded: a measurement, or the sum of the outputs with these weights, one per actuator."""
    lower: float = -math.inf
    upper: float = math.inf
    margin: float | None = 0.0
    """How far inside the bounds to aim, in the subject's unit. None uses the margin of the band."""
    scale: float = 1.0
    """How much of the subject counts like 1 p.u. of voltage. Ten times the limit is a good choice."""
    priority: int = 0
    """When constraints conflict, the one with the lower priority gives way. The band's is 0."""


Constraints = Sequence[Constraint]


def band_constraints(control: ControlConfig, measurements: Measurements) -> Constraints:
    return [
        Constraint(row, control.v_min_pu, control.v_max_pu, None)
        for row in measurements.rows
        if row.is_voltage
    ]


class Jacobian(NamedTuple):
    """How each bound's excess answers the actuators: bound i has the row `factor[i] * matrix[row[i]]`."""

    matrix: Floats
    row: Indices
    factor: Floats
    softness: Floats
    """Per bound: the excess that the QP leaves for each unit of its multiplier."""
    may_lift: Mask
    """Per bound: raising some actuator would help it, as it does for a lower limit on a voltage."""

    def effect(self, change: Floats) -> Floats:
        """Per bound: how much a change of the outputs adds to its excess."""
        effect: Floats = self.factor * self.matrix.dot(change)[self.row]
        return effect

    def rows_of(self, bounds: Indices) -> Floats:
        return self.factor[bounds][:, None] * self.matrix.take(self.row[bounds], axis=0)

    def pull(self, multipliers: Floats) -> Floats:
        """Per actuator: what lowering it by one kW or kvar is worth, given each bound's multiplier."""
        active = multipliers.nonzero()[0]
        pull: Floats = (multipliers * self.factor)[active].dot(self.matrix.take(self.row[active], axis=0))
        return pull


class Bounds:
    """The constraints as arrays "per bound", with one entry for each finite upper or lower limit.

    A bound's excess is how far its subject is beyond it, divided by the scale. That puts every excess in p.u.
    """

    def __init__(self, constraints: Constraints, measurements: Measurements) -> None:
        place = {row: index for index, row in enumerate(measurements.rows)}
        sums: list[Floats] = []
        entries = []
        for each in constraints:
            if isinstance(each.subject, Measurement):
                subject = place[each.subject]
            else:
                subject = len(place) + len(sums)
                sums.append(each.subject)
            margin_pu = math.nan if each.margin is None else each.margin / each.scale
            sides = [(sign, at) for sign, at in ((1, each.upper), (-1, each.lower)) if math.isfinite(at)]
            entries += [(subject, sign / each.scale, at, margin_pu, each.priority) for sign, at in sides]
        subjects, self._factor, self._limit, margins_pu, priorities = np.array(entries).T.copy()
        # The subjects are numbered through the measurements, and then on through the sums.
        self.subject: Indices = subjects.astype(np.intp)
        self._sums, self._measured = np.array(sums), len(place)
        self.is_upper, self.learns_margin = self._factor > 0, np.isnan(margins_pu)
        self.fixed_margin_pu = np.nan_to_num(margins_pu)
        self._softness_pu = tuning.SOFTNESS_PU / tuning.FIRMER_PER_PRIORITY**priorities

    def by_measurement(self, chosen: Mask) -> Mask:
        """Per measurement: whether one of its bounds is among the chosen ones."""
        return np.bincount(self.subject[chosen], minlength=self._measured)[: self._measured] > 0

    def excess_pu(self, values: Floats, resolution: Floats | None, output: Floats) -> Floats:
        """A coarse reading may hide half of its resolution, so that much counts as excess."""
        if len(self._sums):
            values = np.concatenate((values, self._sums.dot(output)))
        excess_pu: Floats = self._factor * (values[self.subject] - self._limit)
        if resolution is not None:
            hidden = np.concatenate((resolution / 2, np.zeros(len(self._sums))))
            excess_pu += np.abs(self._factor) * hidden[self.subject]
        return excess_pu

    def linearise(self, model: Model) -> Jacobian:
        matrix = np.vstack((model.matrix, self._sums)) if len(self._sums) else model.matrix
        row = np.concatenate((model.row, np.arange(len(model.matrix), len(matrix))))[self.subject]
        factor = self._factor * np.concatenate((model.gain, np.ones(len(self._sums))))[self.subject]
        extremes = factor * np.array((matrix.min(axis=1), matrix.max(axis=1)))[:, row]
        best = np.abs(extremes).max(axis=0)
        softness = self._softness_pu * np.maximum(best, tuning.WEAKEST_ROW_SHARE * best.max() or 1.0)
        return Jacobian(matrix, row, factor, softness, extremes.min(axis=0) < 0)
