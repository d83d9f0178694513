"""The `[p_limit]` and `[q_setpoint]` tables of a register map."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from pydantic import Field

from device_drivers.modbus.commands.control_point import Switch
from device_drivers.modbus.mapped.layout import CommandRegisters, LimitElsewhere, Replaceable
from device_drivers.modbus.registers import FORMATS, NumberType
from device_drivers.profiles import QBase
from edge_ctrl.config.connections.map_points import CheckPoint, Gained, RegisterPlace, WordOrder
from edge_ctrl.config.section import Conflict, Section

_BASES: dict[str, QBase] = {
    "w": "var",
    "var": "var",
    "pct_rated_w": "w_max",
    "pct_rated_va": "va_max",
    "pct_q_max": "var_max",
}


class Write(RegisterPlace):
    value: float

    def conflicts(self) -> Iterator[Conflict]:
        yield from self._misfit("value", self.value)


class NeutralPoint(Gained):
    neutral: float | Literal["max_w"]


class Mode(Section):
    value: float
    only_if: NeutralPoint | None = None

    def replaceable(self, order: WordOrder) -> Replaceable:
        point = self.only_if
        return (
            Replaceable(self.value, point.scaled(order), point.neutral) if point else Replaceable(self.value)
        )


class SetupWrite(Write):
    replaces: tuple[Mode, ...] | None = None
    is_mode: bool = True


class EnablePoint(RegisterPlace):
    on: int = 1
    off: int = 0
    first: bool = False
    is_mode: bool = False

    def conflicts(self) -> Iterator[Conflict]:
        yield from (*self._misfit("on", self.on), *self._misfit("off", self.off))
        if self.on == self.off:
            yield Conflict("on", "on and off are the same", "Correct one of the two.")


class TimerRegister(Gained):
    gain: float = Field(1.0, ge=1, le=1e6)
    """Register counts per second. It is at least 1, since a coarser timer could not end a lease on time."""
    min_s: float = Field(0.0, ge=0, le=65534)
    max_s: float | None = Field(None, ge=1)
    ends_any_limit: bool = False

    def conflicts(self) -> Iterator[Conflict]:
        if self.max_s and self.min_s > self.max_s:
            yield Conflict("min_s", "min_s is above max_s", "Correct one of the two.")

    def range_s(self) -> tuple[float, float]:
        """In whole seconds, as leases are."""
        return math.ceil(self.min_s), math.floor(self.max_s) if self.max_s else math.inf


class OtherLimitPoint(Gained):
    unit: Literal["w", "pct_rated_w"]
    gain: float = Field(1.0, ge=1e-6, le=1e9)
    no_value: tuple[int, ...] = ()
    mirror_base_w: Gained | None = None

    def conflicts(self) -> Iterator[Conflict]:
        if self.mirror_base_w and self.unit == "w":
            yield Conflict("mirror_base_w", "mirror_base_w has no effect on a limit in watts", "Remove it.")

    def limit(self, order: WordOrder) -> LimitElsewhere:
        point, base = self.scaled(order)._replace(no_value=self.no_value), self.mirror_base_w
        return LimitElsewhere(point, _BASES[self.unit], base.scaled(order) if base else None)


class _CommandTable(Gained):
    unit: str
    enable: EnablePoint | None = None
    write_only: bool = False
    setup: tuple[SetupWrite, ...] = ()
    release: tuple[Write, ...] = ()
    timer: TimerRegister | None = None
    fallback: Gained | None = None
    requires: tuple[CheckPoint, ...] = ()
    changes_per_hour: float | None = Field(None, ge=6, le=1e6)

    def conflicts(self) -> Iterator[Conflict]:
        if self.fallback and not self.timer:
            yield Conflict("fallback", "fallback has no effect without timer", "Add timer, or remove it.")
        if self.fallback and self.fallback.gain * self.gain < 0:
            yield Conflict("fallback", "fallback's gain has the other sign", "Give both gains one sign.")
        for point in (self, self.fallback):
            if point and self.unit.startswith("pct") and 100 * abs(point.gain) > FORMATS[point.type].highest:
                cause = f"100 % at a gain of {point.gain:g} does not fit the type {point.type}"
                yield Conflict("gain", cause, "Correct the gain or the type.")

    def written(self) -> list[RegisterPlace]:
        return [place for place in (self, self.enable, self.timer, self.fallback) if place]

    def command(self, order: WordOrder) -> CommandRegisters:
        enable = self.enable
        return CommandRegisters(
            self.scaled(order),
            _BASES[self.unit],
            Switch(enable.number(order), enable.on, enable.off) if enable else None,
            tuple((write.number(order), write.value) for write in self.setup),
            tuple((write.number(order), write.value) for write in self.release),
            self.timer.scaled(order) if self.timer else None,
            self.fallback.scaled(order) if self.fallback else None,
            {
                write.number(order): (
                    Replaceable(write.value),
                    *(each.replaceable(order) for each in write.replaces),
                )
                for write in self.setup
                if write.replaces is not None
            },
            self.write_only,
            side_settings=tuple(write.number(order) for write in self.setup if not write.is_mode),
            enables_first=bool(enable and enable.first),
            enable_is_mode=bool(enable and enable.is_mode),
            lease_range_s=self.timer.range_s() if self.timer else (0.0, math.inf),
            timer_ends_any_limit=bool(self.timer and self.timer.ends_any_limit),
            preconditions=tuple(each.check(order) for each in self.requires),
            changes_per_hour=self.changes_per_hour,
        )


class LimitTable(_CommandTable):
    unit: Literal["w", "pct_rated_w"]
    gain: float = Field(1.0, ge=1e-6, le=1e9)
    other_limits: tuple[OtherLimitPoint, ...] = ()

    def command(self, order: WordOrder) -> CommandRegisters:
        other_limits = tuple(each.limit(order) for each in self.other_limits)
        return replace(super().command(order), other_limits=other_limits)


class ReactiveTable(_CommandTable):
    unit: Literal["var", "pct_rated_w", "pct_rated_va", "pct_q_max"]
    type: NumberType = "int16"
    sign: Literal["documented", "unknown"] = "documented"

    def command(self, order: WordOrder) -> CommandRegisters:
        return replace(super().command(order), needs_sign=self.sign == "unknown")

    def conflicts(self) -> Iterator[Conflict]:
        yield from super().conflicts()
        for point in (self, self.fallback):
            if point and point.type.startswith("u"):
                cause = f"the type {point.type} at {point.address} cannot hold a negative value"
                yield Conflict("type", cause, "Reactive power needs int16, int32 or float32.")
