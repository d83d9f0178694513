"""The constraints that the product holds: the band, the limits at meters, and orders."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.limits import LimitedMeter
from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import per_actuator
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.constraints import Constraint, Constraints, CurrentComponent
from edge_ctrl.control.model import Model
from edge_ctrl.control.signals import Reason
from edge_ctrl.tables.measurement import Measurement, Quantity

_W_PER_KW = 1e3


class Demands(NamedTuple):
    """All that can change the constraints while the configuration stays the same."""

    fleet_kw: float = 0.0
    production_max_kw: float = math.inf
    export_max_kw: float = math.inf
    rounding_kw: float = 0.0
    """The coarsest step of a limit. The others take up what it rounds away, so a whole step comes on top."""


def constraints_for(
    control: ControlConfig, model: Model, meters: Sequence[LimitedMeter], demands: Demands
) -> Constraints:
    """The same number of them, in the same order, whatever the demands."""
    rows, count = model.measurements.rows, len(model.inverter_names)
    constraints = list(_band(control, rows))
    # The whole fleet's power counts like its usual effect on a voltage.
    scale_kw = (demands.fleet_kw or 1.0) / tuning.FLEET_RISE_PU
    production = per_actuator(np.ones(count), np.zeros(count))
    order = _limit(production, demands.production_max_kw, scale_kw, demands.rounding_kw, Reason.ORDER)
    constraints.append(order)
    for meter in meters:
        if (power := Measurement(meter.name, Quantity.POWER_KW)) in rows:
            constraints += _power_limits(meter, power, demands, scale_kw)
        currents = [row for row in rows if row[:2] == (meter.name, Quantity.CURRENT_A)]
        constraints += _current_limits(meter, currents, demands, scale_kw)
    return constraints


def _band(control: ControlConfig, rows: Sequence[Measurement]) -> Iterator[Constraint]:
    voltages = [row for row in rows if row.is_voltage]
    lowest_pu, highest_pu = control.peak_band_pu
    yield from (Constraint(row, lowest_pu, highest_pu, margin=None) for row in voltages)
    if control.average_s:
        for row in voltages:
            yield Constraint(row, control.v_min_pu, control.v_max_pu, bounds_the_mean=True)


def _power_limits(
    meter: LimitedMeter, power: Measurement, demands: Demands, scale_kw: float
) -> Iterator[Constraint]:
    if meter.takes_orders:
        yield _limit(power, demands.export_max_kw, scale_kw, demands.rounding_kw, Reason.ORDER)
    if meter.limits.export_max_kw is not None:
        yield _limit(power, meter.limits.export_max_kw, scale_kw, demands.rounding_kw, Reason.EXPORT_LIMIT)
    if meter.limits.import_max_kw is not None:
        most = _limit(power, meter.limits.import_max_kw, scale_kw, demands.rounding_kw, Reason.IMPORT_LIMIT)
        yield most._replace(lower=-most.upper, upper=math.inf)


def _current_limits(
    meter: LimitedMeter, currents: Sequence[Measurement], demands: Demands, scale_kw: float
) -> Iterator[Constraint]:
    if meter.limits.current_max_a is None:
        return
    amps_per_kva = _W_PER_KW / meter.v_nominal_v
    # The polygon's corners lie on the circle.
    most_a = meter.limits.current_max_a * math.cos(math.pi / tuning.POLYGON_SIDES)
    for current in currents:
        scale_a = scale_kw * amps_per_kva / len(currents)
        for side in range(tuning.POLYGON_SIDES):
            component = CurrentComponent(current, math.tau * side / tuning.POLYGON_SIDES, amps_per_kva)
            yield _limit(component, most_a, scale_a, demands.rounding_kw * amps_per_kva, Reason.CURRENT_LIMIT)


def _limit(
    subject: Measurement | CurrentComponent | Floats,
    most: float,
    scale: float,
    rounding: float,
    reason: Reason,
) -> Constraint:
    """`rounding` is how far an inverter's rounding of its setpoint may move the subject."""
    if most == math.inf:
        margin = 0.0
    elif reason is Reason.ORDER and most > 0:
        margin = tuning.ORDER_MARGIN_SHARE * most
    else:
        margin = max(tuning.LIMIT_MARGIN_SHARE * most, tuning.LIMIT_MARGIN_PU * scale, rounding)
    return Constraint(subject, upper=most, margin=margin, scale=scale, priority=1, reason=reason)
