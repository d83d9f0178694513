"""The fleet's limits, laid out like the sensitivity's columns, and the clipping that enforces them.

An "input" is one inverter's P or Q. Arrays per input hold every P, in kW, and then every Q, in kvar.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control.signals import Fleet, Floats, Mask

_HEADROOM_SHARE = 0.1
_PLAUSIBLE_RATINGS = 2.0


class Limits(NamedTuple):
    """Per input, but for `rated_kva`."""

    inverters: int
    is_p: Mask
    controllable: Mask
    lower: Floats
    upper: Floats
    span: Floats
    """The rated power, or the larger of the two Q ratings: what a share of an input refers to."""
    size: Floats
    """The inverter's largest rating, P or Q. Zero while it is unknown."""
    plausible: Floats
    """The largest magnitude that a reading may show."""
    headroom: Floats
    """How far above the output a limit may stand. Any higher, it would not bite when needed."""
    weight: Floats
    fallback: Floats
    cap: Floats | None
    """What stands in for a release, NaN for nothing. None when no inverter has one, like the next two."""
    ramp_per_s: Floats | None
    rated_kva: Floats | None


def limits_of(fleet: Fleet) -> Limits:
    count = len(fleet.rated_kw)
    q_span = np.maximum(fleet.q_max_kvar, -fleet.q_min_kvar)
    span = np.concatenate((fleet.rated_kw, q_span))
    size = twice(np.maximum(fleet.rated_kw, q_span))
    is_capped = fleet.controls_p & (fleet.p_max_kw < fleet.rated_kw)
    cap = np.concatenate((np.where(is_capped, fleet.p_max_kw, np.nan), np.full(count, np.nan)))
    ramp_per_s = np.concatenate((fleet.p_ramp_kw_per_s, fleet.q_ramp_kvar_per_s))
    return Limits(
        inverters=count,
        is_p=np.arange(2 * count) < count,
        controllable=np.concatenate((fleet.controls_p, fleet.controls_q)),
        lower=np.concatenate((fleet.p_min_kw, fleet.q_min_kvar)),
        upper=np.concatenate((fleet.p_max_kw, fleet.q_max_kvar)),
        span=span,
        size=size,
        plausible=_PLAUSIBLE_RATINGS * size,
        headroom=_HEADROOM_SHARE * span,
        weight=twice(fleet.weight),
        fallback=np.concatenate((fleet.fallback_p_kw, fleet.fallback_q_kvar)),
        cap=cap if is_capped.any() else None,
        ramp_per_s=ramp_per_s if np.isfinite(ramp_per_s).any() else None,
        rated_kva=fleet.rated_kva if np.isfinite(fleet.rated_kva).any() else None,
    )


def twice(per_inverter: Floats) -> Floats:
    return np.concatenate((per_inverter, per_inverter))


def clamp(values: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
    """Like np.clip, which takes several times as long on short vectors. NaN stays NaN."""
    return np.minimum(np.maximum(values, lower), upper)


def room(rated_kva: Floats, used: Floats) -> Floats:
    """What the apparent-power circle leaves for P beside this Q, or for Q beside this P."""
    return np.sqrt(np.maximum(rated_kva * rated_kva - used * used, 0.0))


def within_reach(limits: Limits, origin: Floats, elapsed_s: float) -> tuple[Floats, Floats]:
    """The box, narrowed to what the ramps allow from `origin`. Where they disagree, the box wins."""
    if limits.ramp_per_s is None:
        return limits.lower, limits.upper
    reach = limits.ramp_per_s * elapsed_s
    return (
        clamp(origin - reach, limits.lower, limits.upper),
        clamp(origin + reach, limits.lower, limits.upper),
    )


def clip(limits: Limits, wanted: Floats, box: tuple[Floats, Floats], p_kw: Floats) -> Floats:
    """Bring `wanted` (NaN releases) into the box and the circle. `p_kw` is what is being produced.

    On the circle Q comes first, as far as P may give way.
    """
    command = clamp(wanted, *box)
    if limits.rated_kva is None:
        return command
    count = limits.inverters
    can_give_way = limits.controllable[:count]
    q_room = room(limits.rated_kva, np.where(can_give_way, box[0][:count], p_kw))
    q_kvar = clamp(command[count:], -q_room, q_room)
    # Rounding must not take a limit below its minimum. A released Q leaves the room NaN.
    p_room = np.maximum(room(limits.rated_kva, q_kvar), limits.lower[:count])
    p_limit = command[:count]
    is_over = np.where(np.isnan(p_limit), can_give_way & (q_kvar != 0) & (p_kw > p_room), p_limit > p_room)
    return np.concatenate((np.where(is_over, np.minimum(p_room, limits.upper[:count]), p_limit), q_kvar))
