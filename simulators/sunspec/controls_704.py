"""Model 704: when a function's revert time has passed, its stored revert value and enable take over."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from simulators.devices.channel import Command, SetpointInput
from simulators.devices.inverter import SimulatedInverter
from simulators.sunspec.makes import Make, QMode
from simulators.sunspec.models import finest_exponent, new_model
from simulators.sunspec.ratings import Bases

_Q_MODES: tuple[QMode, ...] = ("of_watts", "of_vars", "of_available", "of_va", "vars")
_LONGEST_S = 0xFFFFFFFE


class _Function704(NamedTuple):
    stem: str
    values: tuple[str, ...]
    channel: SetpointInput
    command: Callable[[], Command]


class DerControls:
    def __init__(self, inverter: SimulatedInverter, make: Make, bases: Bases) -> None:
        self.block = block = new_model(704)
        self._inverter, self._make, self._bases = inverter, make, bases
        self._functions = (
            _Function704("WMaxLimPct", ("WMaxLimPct",), inverter.p, self._p_command),
            _Function704("VarSet", ("VarSet", "VarSetPct"), inverter.q, self._q_command),
        )
        self._implement_points()
        self._factory = {name: block.get(name) for name in block.accepted}
        block.after_write = self._written
        block.before_read = self._show_time_left if make.revert_timer else None

    def restart(self) -> None:
        self.block.put_all(**self._factory)
        self._inverter.p.release()
        self._inverter.q.release()

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        self.block.put("WMaxLimPctEna", limit_pct is not None)
        self.block.put("WMaxLimPct", 100 if limit_pct is None else limit_pct)
        if self._make.revert_timer:
            self.block.put("WMaxLimPctRvrtTms", 0)
        self._inverter.p.stop_lease()
        self._inverter.p.force(self._p_command())

    def _implement_points(self) -> None:
        block, make = self.block, self._make
        self._accept_value("WMaxLimPct", make.percent_scale_factor, 100, 0, 100)
        if "vars" in make.q_modes:
            most_var = self._inverter.q_max_kvar * 1e3
            exponent = finest_exponent(most_var, finest=0)
            # A client may have rounded the rating up.
            self._accept_value("VarSet", exponent, 0, -most_var - 10**exponent, most_var + 10**exponent)
        if make.q_modes != ("vars",):
            self._accept_value("VarSetPct", make.percent_scale_factor, 0, -100, 100)
        offered = [_Q_MODES.index(mode) for mode in make.q_modes]
        block.accept_one_of("VarSetMod", offered[0], offered)
        block.accept_one_of("VarSetPri", 1, (0, 1, 2))
        for function in self._functions:
            block.accept_one_of(f"{function.stem}Ena", 0, (0, 1))
            if make.revert_timer:
                block.accept_one_of(f"{function.stem}EnaRvrt", 0, (0, 1))
                block.accept(f"{function.stem}RvrtTms", 0, 0, _LONGEST_S)

    def _accept_value(self, name: str, exponent: int, initial: float, lowest: float, highest: float) -> None:
        self.block.scale(f"{name}_SF", exponent)
        for point in (name, f"{name}Rvrt") if self._make.revert_timer else (name,):
            self.block.accept(point, initial, lowest, highest)

    def _show_time_left(self) -> None:
        for function in self._functions:
            self.block.put(f"{function.stem}RvrtRem", math.ceil(function.channel.lease_left_s or 0))

    def _written(self, names: Collection[str]) -> None:
        for function in self._functions:
            stem = function.stem
            enabled = self.block.get(f"{stem}Ena")
            changed = any(name in names for name in (*function.values, f"{stem}Mod", f"{stem}RvrtTms"))
            if f"{stem}Ena" in names or (enabled and changed):
                self._apply(function, self.block.setting(f"{stem}RvrtTms") if enabled else 0)

    def _apply(self, function: _Function704, revert_s: float) -> None:
        function.channel.request(function.command())
        function.channel.start_lease(revert_s, lambda: self._revert(function))

    def _revert(self, function: _Function704) -> None:
        block = self.block
        for name in (*function.values, f"{function.stem}Ena"):
            if name in block.accepted:
                block.put(name, block.get(f"{name}Rvrt"))
        function.channel.force(function.command())

    def _p_command(self) -> Command:
        block = self.block
        return self._bases.kw * block.get("WMaxLimPct") / 100 if block.get("WMaxLimPctEna") else None

    def _q_command(self) -> Command:
        block = self.block
        if not block.get("VarSetEna"):
            return None
        mode = _Q_MODES[int(block.get("VarSetMod"))]
        return (
            block.get("VarSet") / 1e3 if mode == "vars" else self._bases.command(mode, block.get("VarSetPct"))
        )
