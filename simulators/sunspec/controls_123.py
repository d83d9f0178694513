"""Model 123: a function is on until its revert time has passed, and then simply off."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from simulators.devices.channel import Command, SetpointInput
from simulators.devices.inverter import SimulatedInverter
from simulators.sunspec.makes import Make, QMode
from simulators.sunspec.models import new_model
from simulators.sunspec.ratings import Bases

_Q_MODES: dict[int, tuple[QMode, str]] = {
    1: ("of_watts", "VArWMaxPct"),
    2: ("of_vars", "VArMaxPct"),
    3: ("of_available", "VArAvalPct"),
}
_Q_VALUES = tuple(point for _, point in _Q_MODES.values())
_SETPOINTS = ("WMaxLimPct", "OutPFSet", *_Q_VALUES)
_MISLEADING = {"Conn": 0, "WMaxLimPct": 0, "WMaxLim_Ena": 1, "VArWMaxPct": 0, "VArPct_Ena": 0}
_LONGEST_S = 0xFFFE
_UNDO_AFTER_S = 10.0


class _Function123(NamedTuple):
    stem: str
    enable: str
    values: tuple[str, ...]
    channel: SetpointInput
    command: Callable[[], Command]


class ImmediateControls:
    def __init__(self, inverter: SimulatedInverter, make: Make, bases: Bases) -> None:
        self.block = block = new_model(123)
        self._inverter, self._make, self._bases = inverter, make, bases
        self._limit = _Function123("WMaxLimPct", "WMaxLim_Ena", ("WMaxLimPct",), inverter.p, self._p_command)
        self._functions = (
            self._limit,
            _Function123("OutPFSet", "OutPFSet_Ena", ("OutPFSet",), inverter.q, self._q_command),
            _Function123("VArPct", "VArPct_Ena", (*_Q_VALUES, "VArPct_Mod"), inverter.q, self._q_command),
        )
        self._undo = inverter.new_timer(self._undo_endless_limit)
        self._implement_points()
        self._factory = {name: block.get(name) for name in block.accepted}
        if make.settings_in_flash:
            block.in_flash.update(block.accepted.keys() - _SETPOINTS)
        if make.read_back != "true":
            refused = make.read_back == "refused"
            block.write_only = {name: None if refused else value for name, value in _MISLEADING.items()}
        block.after_write = self._written

    def restart(self) -> None:
        self.block.put_all(**{k: v for k, v in self._factory.items() if k not in self.block.in_flash})
        self._inverter.halt("disconnected", on=not self.block.get("Conn"))
        for function in self._functions:
            function.channel.stop_lease()
            function.channel.force(function.command())

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        is_on = limit_pct is not None or self._make.limit_is_always_enabled
        self.block.put_all(WMaxLim_Ena=is_on, WMaxLimPct=100 if limit_pct is None else limit_pct)
        if self._make.revert_timer:
            self.block.put("WMaxLimPct_RvrtTms", 0)
        self._inverter.p.stop_lease()
        self._inverter.p.force(self._p_command())

    def _implement_points(self) -> None:
        block, make = self.block, self._make
        block.scale("WMaxLimPct_SF", make.percent_scale_factor)
        block.scale("VArPct_SF", make.percent_scale_factor)
        block.scale("OutPFSet_SF", -3)
        block.accept_one_of("Conn", 1, (0, 1))
        block.accept("WMaxLimPct", make.factory_limit_pct, 0, make.factory_limit_pct)
        block.accept("OutPFSet", 1, -1, 1)
        numbers = {mode: number for number, (mode, _) in _Q_MODES.items()}
        offered = [numbers[mode] for mode in make.q_modes if mode in numbers]
        for number in offered:
            block.accept(_Q_MODES[number][1], 0, -100, 100)
        block.accept_one_of("VArPct_Mod", offered[0], offered if len(offered) == 1 else [0, *offered])
        for function in self._functions:
            is_on = function is self._limit and make.limit_is_always_enabled
            block.accept_one_of(function.enable, is_on, (0, 1))
            if make.revert_timer:
                block.accept(f"{function.stem}_WinTms", 0, 0, _LONGEST_S)
                block.accept(f"{function.stem}_RvrtTms", make.factory_revert_s, 0, _LONGEST_S)
                block.accept(f"{function.stem}_RmpTms", 0, 0, 0)

    def _written(self, names: Collection[str]) -> None:
        if "Conn" in names:
            self._inverter.halt("disconnected", on=not self.block.get("Conn"))
        if self._make.factory_revert_s and "WMaxLimPct_RvrtTms" in names:
            self._undo.start(_UNDO_AFTER_S)
        for function in self._functions:
            changed = any(name in names for name in (*function.values, f"{function.stem}_RvrtTms"))
            applies = changed and self.block.get(function.enable) and not self._make.applies_only_on_enable
            if applies or function.enable in names:
                self._apply(function)

    def _apply(self, function: _Function123) -> None:
        window_s = self.block.setting(f"{function.stem}_WinTms")
        function.channel.request(function.command(), after_s=window_s * self._inverter.chance.random())
        if self.block.get(function.enable):
            revert_s = self.block.setting(f"{function.stem}_RvrtTms")
            function.channel.start_lease(revert_s, lambda: self._revert(function.channel))
        elif function.command() is None:
            function.channel.stop_lease()

    def _revert(self, channel: SetpointInput) -> None:
        for function in self._functions:
            if function.channel is channel:
                self.block.put(function.enable, 0)
        channel.force(None)

    def _undo_endless_limit(self) -> None:
        if self._make.revert_timer and not self.block.get("WMaxLimPct_RvrtTms"):
            self.block.put("WMaxLimPct_RvrtTms", self._make.factory_revert_s)
            self._apply(self._limit)

    def _p_command(self) -> Command:
        return self._bases.kw * self.block.get("WMaxLimPct") / 100 if self.block.get("WMaxLim_Ena") else None

    def _q_command(self) -> Command:
        block = self.block
        if block.get("VArPct_Ena") and block.get("VArPct_Mod"):
            mode, point = _Q_MODES[int(block.get("VArPct_Mod"))]
            return self._bases.command(mode, block.get(point))
        if block.get("OutPFSet_Ena"):
            # A negative power factor is over-excited.
            power_factor = block.get("OutPFSet")
            q_per_p = -math.copysign(math.tan(math.acos(min(abs(power_factor), 1.0))), power_factor)
            return lambda: q_per_p * self._inverter.output_kw
        return None
