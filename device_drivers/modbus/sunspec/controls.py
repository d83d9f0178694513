"""Works out how a device takes a P limit and a Q setpoint, from what its model 123 or 704 implements."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

from device_drivers.contract import Ratings
from device_drivers.modbus.commands.commander import ControlPoints
from device_drivers.modbus.commands.control_point import ControlPoint, Guard, Harmless, Switch
from device_drivers.modbus.ratings import bases_of
from device_drivers.modbus.registers import Number
from device_drivers.modbus.sunspec.block import Block
from device_drivers.profiles import Profile, QBase

# A step of 100 % or more cannot be a real scale factor.
_COARSEST_PCT = 10


class _Way(NamedTuple):
    """The names of the points behind one control point."""

    value: str
    scale_factor: str
    enable: str
    timer: str
    window: str | None = None
    revert_value: str | None = None
    revert_enable: str | None = None
    mode: tuple[str, int] | None = None


def _legacy_q(value: str, mode: int) -> _Way:
    return _Way(
        value, "VArPct_SF", "VArPct_Ena", "VArPct_RvrtTms", "VArPct_WinTms", mode=("VArPct_Mod", mode)
    )


def _der(value: str, group: str, mode: tuple[str, int] | None = None) -> _Way:
    return _Way(
        value, f"{value}_SF", f"{group}Ena", f"{group}RvrtTms", None, f"{value}Rvrt", f"{group}EnaRvrt", mode
    )


_P_WAYS = {
    123: _Way("WMaxLimPct", "WMaxLimPct_SF", "WMaxLim_Ena", "WMaxLimPct_RvrtTms", "WMaxLimPct_WinTms"),
    704: _der("WMaxLimPct", "WMaxLimPct"),
}
# Best first. A share of the vars available is the last resort, since that base moves with the sun.
_Q_WAYS: dict[int, dict[QBase, _Way]] = {
    123: {
        "w_max": _legacy_q("VArWMaxPct", 1),
        "var_max": _legacy_q("VArMaxPct", 2),
        "var_available": _legacy_q("VArAvalPct", 3),
    },
    704: {
        "var": _der("VarSet", "VarSet", ("VarSetMod", 4)),
        "w_max": _der("VarSetPct", "VarSet", ("VarSetMod", 0)),
        "var_max": _der("VarSetPct", "VarSet", ("VarSetMod", 1)),
        "va_max": _der("VarSetPct", "VarSet", ("VarSetMod", 3)),
        "var_available": _der("VarSetPct", "VarSet", ("VarSetMod", 2)),
    },
}
_FIXED_PF = {123: "OutPFSet_Ena", 704: "PFWInjEna"}


class Offer(NamedTuple):
    control_points: ControlPoints
    has_p: bool = False
    """Whether the registers exist, even if no rating is known to scale them by."""
    has_q: bool = False

    def merit(self) -> tuple[int, int, int]:
        first = [
            control_points[0]
            for control_points in (self.control_points.p, self.control_points.q)
            if control_points
        ]
        return (
            sum(control_point.timer is not None for control_point in first),
            len(first),
            self.has_p + self.has_q,
        )


def offer_of(model_id: int, block: Block, bases: Ratings, profile: Profile) -> Offer:
    p_way = _P_WAYS[model_id]
    factor = _percent_factor(block, p_way)
    p_value = _value_register(block, p_way, expected=True) if factor else None
    p_control_points = []
    if p_value and bases.rated_kw and factor:
        step = bases.rated_kw * factor / 100
        control_point = _control_point(block, p_way, p_value, (step, step), 100 / factor, inverted=False)
        p_control_points.append(_shared(control_point))

    q_control_points, has_q = [], False
    for base, way in _q_ways(model_id, block, profile):
        q_value = _value_register(block, way, expected=base == profile.q_base)
        if q_value and (base == "var" or _percent_factor(block, way)):
            has_q = True
            if steps := _q_steps(block, way, base, bases):
                control_point = _control_point(
                    block, way, q_value, steps, 0, inverted=profile.invert_q_setpoint
                )
                control_point = replace(control_point, guards=_fixed_pf_guards(model_id, block))
                q_control_points.append(_shared(control_point))

    names = ("ID", p_way.scale_factor, *(way.scale_factor for way in _Q_WAYS[model_id].values()))
    constants = {block.registers[name]: raw for name in names if (raw := block.raw(name)) is not None}
    refused = [register for name in block.registers if (register := block.write_only(name))]
    control_points = ControlPoints(p_control_points, q_control_points, constants=constants, refused=refused)
    return Offer(control_points, bool(p_value), has_q)


@lru_cache(maxsize=256)
def _shared(control_point: ControlPoint) -> ControlPoint:
    """The first that was equal to it, so that like devices keep one between them."""
    return control_point


def _fixed_pf_guards(model_id: int, block: Block) -> tuple[Guard, ...]:
    """A Q setpoint would displace a fixed power factor, which matters unless that is 1."""
    enable = block.implemented(_FIXED_PF[model_id])
    if enable is None:
        return ()
    harmless = [Harmless(0)]
    if (value := block.implemented("OutPFSet")) and (factor := block.factor("OutPFSet_SF")):
        harmless.append(Harmless(1, value, _is_unity(factor)))
    return (Guard(enable, tuple(harmless), "switch of the fixed power factor"),)


@cache
def _is_unity(factor: float) -> Callable[[float], bool]:
    """It is cached, since two guards are equal only if they hold the same function."""
    return lambda raw: math.isclose(abs(raw) * factor, 1)


def _q_ways(model_id: int, block: Block, profile: Profile) -> list[tuple[QBase, _Way]]:
    """The profile's choice, then the mode that the device is in and so surely has, then the rest."""

    def rank(item: tuple[QBase, _Way]) -> tuple[bool, bool, bool]:
        base, way = item
        is_current = way.mode is not None and block.raw(way.mode[0]) == way.mode[1]
        return base != profile.q_base, base == "var_available", not is_current

    ways = sorted(_Q_WAYS[model_id].items(), key=rank)
    if model_id == 704 and block.raw("VarSetMod") is None:
        # One register serves four bases, and nothing says which of them is meant.
        return [(base, way) for base, way in ways if base in ("var", profile.q_base)]
    return ways


def _value_register(block: Block, way: _Way, *, expected: bool) -> Number | None:
    """A point that cannot be read counts only where the make is known to have it."""
    if not (block.implemented(way.enable) or block.write_only(way.enable)):
        return None
    if block.factor(way.scale_factor) is None:
        return None
    return block.implemented(way.value) or (block.write_only(way.value) if expected else None)


def _percent_factor(block: Block, way: _Way) -> float | None:
    factor = block.factor(way.scale_factor)
    return factor if factor and factor <= _COARSEST_PCT else None


def _q_steps(block: Block, way: _Way, base: QBase, bases: Ratings) -> tuple[float, float] | None:
    up, down = bases_of(base, bases)
    factor = block.factor(way.scale_factor) if base == "var" else _percent_factor(block, way)
    return (up * factor / 100, down * factor / 100) if up and down and factor else None


def _control_point(
    block: Block, way: _Way, value: Number, steps: tuple[float, float], neutral: float, *, inverted: bool
) -> ControlPoint:
    settings: list[tuple[Number, float]] = []
    if way.mode and (mode := block.implemented(way.mode[0])):
        settings.append((mode, way.mode[1]))
    if window := block.implemented(way.window):
        # Any other value delays each command by a random time.
        settings.append((window, 0))
    revert_enable = block.implemented(way.revert_enable)
    return ControlPoint(
        value,
        *steps,
        neutral=neutral,
        inverted=inverted,
        enable=Switch(block.registers[way.enable]),
        settings=tuple(settings),
        side_settings=(window,) if window else (),
        timer=block.implemented(way.timer),
        revert_value=block.implemented(way.revert_value),
        revert_enable=Switch(revert_enable) if revert_enable else None,
    )
