"""What a constraint is, and the arrays that the solver makes of them. limits.py lists the product's own."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Indices, Mask
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.model import Model
from edge_ctrl.control.signals import Reason
from edge_ctrl.tables.measurement import Measurement, Quantity

# A model up to this size is quicker to use as one matrix with the rows that are derived from it.
_LARGEST_COPY_BYTES = 256 * 1024


class CurrentComponent(NamedTuple):
    """The part of a phase's current that points one way in the plane of P and Q.

    A magnitude is not linear in the outputs, but each component is. Bounds on many of them make a polygon.
    """

    current: Measurement
    angle: float
    amps_per_kva: float


class Constraint(NamedTuple):
    subject: Measurement | CurrentComponent | Floats
    """What is bounded. An array is the sum of the outputs with these weights, one per actuator."""
    lower: float = -math.inf
    upper: float = math.inf
    """With neither bound, the constraint only keeps its place in the arrays, for an order that may come."""
    margin: float | None = 0.0
    """How far inside the bounds to aim, in the subject's unit. None uses the margin of the band."""
    scale: float = 1.0
    """How much of the subject counts like 1 p.u. of voltage."""
    priority: int = 0
    """When constraints conflict, the one with the lower priority gives way. The band's is 0."""
    reason: Reason = Reason.OVERVOLTAGE
    """What an inverter that it holds back is told. A voltage's lower bound gives UNDERVOLTAGE."""
    bounds_the_mean: bool = False
    """It bounds the measurement's sliding mean, and not each reading."""


Constraints = Sequence[Constraint]


class Stacked(NamedTuple):
    """Stands in for the rows of `top` and then those of `bottom`, without a copy of either."""

    top: Floats
    bottom: Floats

    def dot(self, change: Floats) -> Floats:
        return np.concatenate((self.top.dot(change), self.bottom.dot(change)))

    def take(self, rows: Indices, axis: Literal[0]) -> Floats:
        taken: Floats = self.top.take(rows, axis, mode="clip")
        is_below = rows >= len(self.top)
        taken[is_below] = self.bottom[rows[is_below] - len(self.top)]
        return taken


class Jacobian(NamedTuple):
    """How each bound's excess answers the actuators: bound i has the row `factor[i] * matrix[row[i]]`."""

    matrix: Floats | Stacked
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
    The subjects are numbered through the measurements, then the current components, and then the sums.
    """

    def __init__(self, constraints: Constraints, measurements: Measurements) -> None:
        place = {row: index for index, row in enumerate(measurements.rows)}
        components = [each.subject for each in constraints if isinstance(each.subject, CurrentComponent)]
        self._components = _Components(components, place) if components else None
        self._measured, numbers = len(place), {each: len(place) + at for at, each in enumerate(components)}
        sums: list[Floats] = []
        entries = []
        for each in constraints:
            sides = [(sign, at) for sign, at in ((1, each.upper), (-1, each.lower)) if math.isfinite(at)]
            if not sides:
                subject, sides = 0, [(0, 0.0)]
            elif isinstance(each.subject, Measurement):
                subject = place[each.subject]
            elif isinstance(each.subject, CurrentComponent):
                subject = numbers[each.subject]
            else:
                subject = len(place) + len(components) + len(sums)
                sums.append(each.subject)
            margin_pu = math.nan if each.margin is None else each.margin / each.scale
            rest = margin_pu, each.priority, each.reason, each.bounds_the_mean
            entries += [(subject, sign / each.scale, at, *rest) for sign, at in sides]
        subjects, self._factor, limits, margins_pu, priorities, reasons, means = np.array(entries).T.copy()
        self.subject: Indices = subjects.astype(np.intp)
        self._sums = np.array(sums)
        self.is_upper, self.learns_margin, self.is_mean = self._factor > 0, np.isnan(margins_pu), means > 0
        self.in_use = self._factor != 0
        # An unused bound stays 1 p.u. inside its limit.
        self.offset_pu = np.where(self.in_use, self._factor * limits, 1.0)
        self.fixed_margin_pu = np.nan_to_num(margins_pu)
        self.is_limit = (priorities > 0) & self.in_use
        """It comes before the band."""
        self.has_limits = bool(self.is_limit.any())
        is_low_voltage = (reasons == Reason.OVERVOLTAGE) & ~self.is_upper
        self.reason = np.where(is_low_voltage, Reason.UNDERVOLTAGE, reasons).astype(np.int8)
        self.usable_share = np.where(is_low_voltage, tuning.USABLE_ROOM_SHARE, 1.0)
        """How much of its room may go to moves that have yet to show. Unlike a rise, a cut is sudden."""
        self.may_boost = self.is_limit & ((reasons != Reason.ORDER) | (self.offset_pu == 0))
        """Its margin may be widened. An order above zero has a wide one, and must be met from close below."""
        self._softness_pu = tuning.SOFTNESS_PU / tuning.FIRMER_PER_PRIORITY**priorities
        behind = [np.arange(len(place)), *([self._components.p] if self._components else [])]
        self.measurement: Indices = np.concatenate((*behind, np.full(len(sums), -1)))[self.subject]
        """The measurement that a bound chiefly rests on, or -1 for a sum."""

    def by_measurement(self, chosen: Mask) -> Mask:
        """Per measurement: whether one of its bounds is among the chosen ones."""
        return np.bincount(self.measurement[chosen] + 1, minlength=self._measured + 1)[1:] > 0

    def excess_pu(self, values: Floats, resolution: Floats | None, output: Floats) -> Floats:
        """A coarse reading may hide half of its resolution, so that much counts as excess."""
        if self._components:
            values = np.concatenate((values, self._components.amps(values)))
        if len(self._sums):
            values = np.concatenate((values, self._sums.dot(output)))
        excess_pu: Floats = self._factor * values[self.subject] - self.offset_pu
        if resolution is not None:
            hidden = np.concatenate((resolution / 2, np.zeros(len(values) - self._measured)))
            excess_pu += np.abs(self._factor) * hidden[self.subject]
        return excess_pu

    def mean_excess_pu(self, blocks: Floats, resolution: Floats | None) -> Floats:
        """The excess in each row of `blocks`. It is zero where unknown, and for a bound on no mean."""
        subject = self.subject * self.is_mean
        excess_pu = self._factor * blocks[:, subject] - self.offset_pu
        if resolution is not None:
            excess_pu += np.abs(self._factor) * resolution[subject] / 2
        return np.where(self.is_mean & ~np.isnan(excess_pu), excess_pu, 0.0)

    def linearise(self, model: Model) -> Jacobian:
        matrix: Floats | Stacked = model.matrix
        row, gain, ranges = model.row, model.gain, _row_ranges(model.matrix)
        derived = [self._components.rows(model)] if self._components else []
        if derived := derived + ([self._sums] if len(self._sums) else []):
            stacked = Stacked(model.matrix, np.vstack(derived))
            matrix = stacked if model.matrix.nbytes > _LARGEST_COPY_BYTES else np.vstack(stacked)
            row = np.concatenate((row, len(stacked.top) + np.arange(len(stacked.bottom))))
            gain = np.concatenate((gain, np.ones(len(stacked.bottom))))
            ranges = np.hstack((ranges, _row_ranges(stacked.bottom)))
        row, factor = row[self.subject], self._factor * gain[self.subject]
        at_least, at_most = factor * ranges.take(row, axis=1)
        best = np.maximum(np.abs(at_least), np.abs(at_most))
        softness = self._softness_pu * np.maximum(best, tuning.WEAKEST_ROW_SHARE * best.max() or 1.0)
        return Jacobian(matrix, row, factor, softness, np.minimum(at_least, at_most) < 0)


def _row_ranges(matrix: Floats) -> Floats:
    """Each row's least entry, and below it its greatest."""
    return np.array((matrix.min(axis=1), matrix.max(axis=1)))


class _Components:
    """Current components as arrays. P and Q give the current's direction, and its own reading the size."""

    def __init__(self, components: Sequence[CurrentComponent], place: dict[Measurement, int]) -> None:
        self._current, self.p, self._q = (
            np.array([place[each.current._replace(quantity=quantity)] for each in components])
            for quantity in (Quantity.CURRENT_A, Quantity.POWER_KW, Quantity.REACTIVE_POWER_KVAR)
        )
        self._angle = np.array([each.angle for each in components])
        self._amps_per_kva = np.array([each.amps_per_kva for each in components])

    def amps(self, values: Floats) -> Floats:
        direction = np.arctan2(values[self._q], values[self.p])
        amps: Floats = values[self._current] * np.cos(direction - self._angle)
        return amps

    def rows(self, model: Model) -> Floats:
        by_p, by_q = (
            (self._amps_per_kva * share * model.gain[at])[:, None] * model.matrix[model.row[at]]
            for at, share in ((self.p, np.cos(self._angle)), (self._q, np.sin(self._angle)))
        )
        rows: Floats = by_p + by_q
        return rows
