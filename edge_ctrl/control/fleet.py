"""Joins what each inverter can do with what the site file allows it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.arrays import Floats, Mask


@dataclass(frozen=True, slots=True)
class Ability:
    """A discovered inverter's ratings, as magnitudes. None is unknown."""

    rated_kw: float | None = None
    rated_kva: float | None = None
    q_inject_kvar: float | None = None
    q_absorb_kvar: float | None = None
    p_floor_kw: float | None = None
    controls_p: bool = True
    controls_q: bool = True
    may_probe: bool = True
    """False if its writes wear its flash, or are rationed."""
    p_step_kw: float = 0.0
    """It rounds a limit to steps of this size."""
    derated_from_kw: float | None = None
    """Its own rating, if the site file gives it a lower one."""


@dataclass(frozen=True, slots=True, eq=False)
class Fleet:
    """What each inverter may be told. One that has not been discovered has zero ratings and no controls.

    An unknown `rated_kva` and an absent ramp limit are infinite. A fallback of NaN is a release.
    """

    rated_kw: Floats
    rated_kva: Floats
    p_min_kw: Floats
    p_max_kw: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    p_ramp_kw_per_s: Floats
    q_ramp_kvar_per_s: Floats
    weight: Floats
    """Multiplies the cost of using this inverter."""
    controls_p: Mask
    controls_q: Mask
    may_probe: Mask
    released_kw: Floats
    """The most that it can give when released."""
    p_step_kw: Floats
    fallback_p_kw: Floats
    fallback_q_kvar: Floats

    @property
    def is_capped(self) -> Mask:
        """Released, it could give more than its `p_max_kw`."""
        return self.p_max_kw < self.released_kw


def build_fleet(
    inverters: Sequence[InverterConfig], abilities: Sequence[Ability | None], watchdog: WatchdogConfig
) -> Fleet:
    """An ability of None stands for an inverter that has not been discovered yet."""
    entries = [_entry(config, found, watchdog) for config, found in zip(inverters, abilities, strict=True)]
    kinds = {each.name: bool if each.type is Mask else float for each in fields(Fleet)}
    return Fleet(**{name: np.array([each[name] for each in entries], kind) for name, kind in kinds.items()})


def _entry(config: InverterConfig, ability: Ability | None, watchdog: WatchdogConfig) -> dict[str, float]:
    """One inverter's value for each field of a Fleet."""
    ability, given = (ability, config.given_ratings()) if ability else (Ability(), Ability())
    rated_kva = _least(ability.rated_kva or None, given.rated_kva) or math.inf
    rated_kw = min(_least(ability.rated_kw or None, given.rated_kw), rated_kva)
    p_floor_kw = min(_least(ability.p_floor_kw), rated_kw)
    # A cap below the device's floor cannot be sent, so the floor wins.
    p_max_kw = max(_least(rated_kw, config.p_max_kw), p_floor_kw)
    p_min_kw = min(max(p_floor_kw, config.p_min_kw or 0.0), p_max_kw)
    q_min_kvar = -min(_least(ability.q_absorb_kvar, given.q_absorb_kvar), _room(rated_kva, p_min_kw))
    q_max_kvar = min(_least(ability.q_inject_kvar, given.q_inject_kvar), _room(rated_kva, p_min_kw))
    controls_p = ability.controls_p and rated_kw > 0
    controls_q = ability.controls_q and q_max_kvar > q_min_kvar

    p_kw, q_kvar = config.fallback_p_kw, config.fallback_q_kvar
    if p_kw is None and watchdog.fallback_p_pct is not None:
        p_kw = rated_kw * watchdog.fallback_p_pct / 100
    if q_kvar is None and watchdog.fallback_q_pct is not None:
        q_kvar = (q_max_kvar if watchdog.fallback_q_pct > 0 else -q_min_kvar) * watchdog.fallback_q_pct / 100
    fallback_p_kw, fallback_q_kvar, p_room_kw = math.nan, math.nan, p_max_kw
    if watchdog.fallback == "fixed" and controls_q and q_kvar is not None:
        fallback_q_kvar = min(max(q_kvar, q_min_kvar), q_max_kvar)
        p_room_kw = min(p_max_kw, _room(rated_kva, fallback_q_kvar))
    if watchdog.fallback == "fixed" and controls_p and p_kw is not None:
        fallback_p_kw = max(min(p_kw, p_room_kw), p_min_kw)
    return {
        "rated_kw": rated_kw,
        "rated_kva": rated_kva,
        "p_min_kw": p_min_kw,
        "p_max_kw": p_max_kw,
        "q_min_kvar": q_min_kvar,
        "q_max_kvar": q_max_kvar,
        "p_ramp_kw_per_s": config.p_ramp_kw_per_s or math.inf,
        "q_ramp_kvar_per_s": config.q_ramp_kvar_per_s or math.inf,
        "weight": config.weight,
        "controls_p": controls_p,
        "controls_q": controls_q,
        "may_probe": ability.may_probe,
        "released_kw": ability.derated_from_kw or rated_kw,
        "p_step_kw": ability.p_step_kw,
        "fallback_p_kw": fallback_p_kw,
        "fallback_q_kvar": fallback_q_kvar,
    }


def _least(*magnitudes: float | None) -> float:
    """The smallest of those that are known and usable, or zero."""
    return float(min((each for each in magnitudes if each is not None and 0 <= each < math.inf), default=0))


def _room(rated_kva: float, used: float) -> float:
    """What the apparent-power circle leaves for P beside this Q, or for Q beside this P."""
    return math.sqrt(max(rated_kva * rated_kva - used * used, 0.0))
