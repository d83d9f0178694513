"""Joins what each inverter can do with what the site file allows it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.signals import Fleet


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


class _Entry(NamedTuple):
    """One inverter's share of a Fleet. The defaults are those of an undiscovered one."""

    rated_kw: float = 0.0
    rated_kva: float = math.inf
    p_min_kw: float = 0.0
    p_max_kw: float = 0.0
    q_min_kvar: float = 0.0
    q_max_kvar: float = 0.0
    p_ramp_kw_per_s: float = math.inf
    q_ramp_kvar_per_s: float = math.inf
    weight: float = 1.0
    controls_p: bool = False
    controls_q: bool = False
    fallback_p_kw: float = math.nan
    fallback_q_kvar: float = math.nan


def build_fleet(
    inverters: Sequence[InverterConfig], abilities: Sequence[Ability | None], watchdog: WatchdogConfig
) -> Fleet:
    """An ability of None stands for an inverter that has not been discovered yet."""
    entries = [
        _Entry(weight=config.weight) if ability is None else _entry(config, ability, watchdog)
        for config, ability in zip(inverters, abilities, strict=True)
    ]
    return Fleet(
        **{
            name: np.array([getattr(entry, name) for entry in entries], dtype=type(default))
            for name, default in _Entry()._asdict().items()
        }
    )


def _entry(config: InverterConfig, ability: Ability, watchdog: WatchdogConfig) -> _Entry:
    given = config.given_ratings()
    rated_kva = _least(ability.rated_kva or None, given.rated_kva) or math.inf
    rated_kw = min(_least(ability.rated_kw or None, given.rated_kw), rated_kva)
    p_max_kw = _least(rated_kw, config.p_max_kw)
    p_floor_kw = min(_least(ability.p_floor_kw), rated_kw)
    # A cap below the device's floor cannot be sent, so the floor wins.
    p_max_kw = max(p_max_kw, p_floor_kw)
    p_min_kw = min(max(p_floor_kw, config.p_min_kw or 0.0), p_max_kw)
    q_room_kvar = _room(rated_kva, p_min_kw)
    entry = _Entry(
        rated_kw=rated_kw,
        rated_kva=rated_kva,
        p_min_kw=p_min_kw,
        p_max_kw=p_max_kw,
        q_min_kvar=-min(_least(ability.q_absorb_kvar, given.q_absorb_kvar), q_room_kvar),
        q_max_kvar=min(_least(ability.q_inject_kvar, given.q_inject_kvar), q_room_kvar),
        p_ramp_kw_per_s=config.p_ramp_kw_per_s or math.inf,
        q_ramp_kvar_per_s=config.q_ramp_kvar_per_s or math.inf,
        weight=config.weight,
    )
    entry = entry._replace(
        controls_p=ability.controls_p and rated_kw > 0,
        controls_q=ability.controls_q and entry.q_max_kvar > entry.q_min_kvar,
    )
    return _with_fixed_fallback(entry, config, watchdog) if watchdog.fallback == "fixed" else entry


def _with_fixed_fallback(entry: _Entry, config: InverterConfig, watchdog: WatchdogConfig) -> _Entry:
    p_kw, q_kvar = config.fallback_p_kw, config.fallback_q_kvar
    if p_kw is None and watchdog.fallback_p_pct is not None:
        p_kw = entry.rated_kw * watchdog.fallback_p_pct / 100
    if q_kvar is None and watchdog.fallback_q_pct is not None:
        rating_kvar = entry.q_max_kvar if watchdog.fallback_q_pct > 0 else -entry.q_min_kvar
        q_kvar = rating_kvar * watchdog.fallback_q_pct / 100

    p_room_kw = entry.p_max_kw
    if q_kvar is not None and entry.controls_q:
        q_kvar = min(max(q_kvar, entry.q_min_kvar), entry.q_max_kvar)
        entry = entry._replace(fallback_q_kvar=q_kvar)
        p_room_kw = min(p_room_kw, _room(entry.rated_kva, q_kvar))
    if p_kw is not None and entry.controls_p:
        entry = entry._replace(fallback_p_kw=max(min(p_kw, p_room_kw), entry.p_min_kw))
    return entry


def _least(*magnitudes: float | None) -> float:
    """The smallest of those that are known and usable, or zero."""
    return float(min((each for each in magnitudes if each is not None and 0 <= each < math.inf), default=0))


def _room(rated_kva: float, used: float) -> float:
    """What the apparent-power circle leaves for P beside this Q, or for Q beside this P."""
    return math.sqrt(max(rated_kva * rated_kva - used * used, 0.0))
