"""The registers through which a device takes one quantity, and the encoder for its values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from device_drivers.contract import Control, Ratings
from device_drivers.modbus.registers import FORMATS, Number

Settings = dict[Number, float]
Held = dict[Number, float | None]
"""What the device shows in its control registers. One that cannot be read is left out."""

# Floating-point error must not push a value over a bound, or round it down by a whole step.
_SLACK = 1e-6
# A float register is moved in steps that float32 holds exactly, so that rounding cannot leave the range.
_FLOAT_STEPS_PER_RAW = 1024


class Switch(NamedTuple):
    register: Number
    on: float = 1
    off: float = 0


class Harmless(NamedTuple):
    """A mode that restricts nothing. Some modes are so only while their own value is neutral."""

    mode: float
    value: Number | None = None
    neutral: Callable[[float], bool] = bool


class Guard(NamedTuple):
    """A register that selects a mode. Any mode but the harmless ones is someone else's setting."""

    register: Number
    harmless: tuple[Harmless, ...]
    label: str = "mode"

    def registers(self) -> list[Number]:
        return [self.register, *(each.value for each in self.harmless if each.value)]

    def at_unit(self, unit_id: int) -> "Guard":
        harmless = tuple(each._replace(value=_at_unit(each.value, unit_id)) for each in self.harmless)
        return self._replace(register=self.register._replace(unit_id=unit_id), harmless=harmless)

    def objection(self, held: Held) -> str | None:
        mode, place = held.get(self.register), f"the {self.label} at {self.register.address}"
        if mode is None:
            return f"{place} cannot be read"
        match = next((each for each in self.harmless if each.mode == mode), None)
        if match is None:
            return f"{place} is {mode:.10g}"
        if match.value is None:
            return None
        if (raw := held.get(match.value)) is None:
            return f"{place} is {mode:.10g}, and its value at {match.value.address} cannot be read"
        return (
            None
            if match.neutral(raw)
            else f"{place} is {mode:.10g}, with {raw:.10g} at {match.value.address}"
        )


class OtherLimit(NamedTuple):
    """A register that limits the power in another unit. We only read it, to see someone else's limit."""

    register: Number
    kw_per_raw: float
    no_value: tuple[int, ...] = ()
    mirror_base: tuple[Number, float] | None = None
    """Another rating that it may be a share of, and the factor that turns that into kW per raw unit."""

    def registers(self) -> list[Number]:
        return [self.register, self.mirror_base[0]] if self.mirror_base else [self.register]

    def mirrors(self, held: Held, limit_kw: float, step_kw: float) -> bool:
        scales = [self.kw_per_raw]
        if self.mirror_base and (base := held.get(self.mirror_base[0])):
            scales.append(base * self.mirror_base[1])
        raw = held.get(self.register) or 0
        return any(abs(raw * scale - limit_kw) <= max(scale, step_kw) + _SLACK for scale in scales)


class Range(NamedTuple):
    """In kW or kvar."""

    low: float
    high: float

    def check(self, value: float, name: str) -> None:
        if not self.low - _SLACK <= value <= self.high + _SLACK:
            raise ValueError(f"{name} = {value} is outside {self.low:g} to {self.high:g}")


def p_range(ratings: Ratings) -> Range:
    return Range(ratings.p_floor_kw or 0.0, ratings.rated_kw or 0.0)


def q_range(ratings: Ratings) -> Range:
    return Range(-(ratings.q_absorb_kvar or 0.0), ratings.q_inject_kvar or 0.0)


@dataclass(frozen=True, slots=True)
class ControlPoint:
    value: Number
    step_up: float
    """The kW or kvar of one raw unit, for positive values."""
    step_down: float
    """The same for negative values, which may be a percentage of another rating."""
    neutral: float
    """The raw value that restricts nothing."""
    inverted: bool = False
    enable: Switch | None = None
    settings: tuple[tuple[Number, float], ...] = ()
    """The registers, such as a mode, that must have these values before a setpoint is written."""
    side_settings: tuple[Number, ...] = ()
    """Those among `settings` that select no mode, such as a ramp or a delay."""
    keeps_settings_in_flash: bool = False
    on_release: tuple[tuple[Number, float], ...] = ()
    timer: Number | None = None
    timer_raw_per_s: float = 1
    revert_value: Number | None = None
    revert_raw_per_raw: float = 1
    """The gain of the revert value's register, divided by that of the setpoint's."""
    revert_enable: Switch | None = None
    guards: tuple[Guard, ...] = ()
    is_write_only: bool = False
    """Whether reading `value` shows nothing of what was written."""
    second_fallback: "ControlPoint | None" = None
    """Another way to command the same quantity. We only read it, to see if someone has armed its fallback."""
    enables_first: bool = False
    """The device takes a value only while it is enabled."""
    lease_range_s: tuple[float, float] = (0.0, math.inf)
    """The revert times that the timer honours."""
    other_limits: tuple[OtherLimit, ...] = ()

    def at_unit(self, unit_id: int) -> "ControlPoint":
        """The same settings, guards and fallback, as registers of another unit id of the device."""
        return replace(
            self,
            settings=tuple((register._replace(unit_id=unit_id), raw) for register, raw in self.settings),
            guards=tuple(guard.at_unit(unit_id) for guard in self.guards),
            timer=_at_unit(self.timer, unit_id),
            revert_value=_at_unit(self.revert_value, unit_id),
        )

    def control(self) -> Control:
        stores = self.timer is not None and self.revert_value is not None
        control = Control(
            self.timer is not None, stores, max(self.step_up, self.step_down) / _grain(self.value)
        )
        if self.timer is None:
            return control
        shortest_s, longest_s = self.lease_range_s
        return replace(control, shortest_lease_s=shortest_s or None, longest_lease_s=_finite(longest_s))

    def reach(self) -> Range:
        """The range that the register can hold. With a fine scale factor it is less than the rating."""
        highest = FORMATS[self.value.type].highest
        return Range(-highest * self.step_down, highest * self.step_up)

    def registers(self) -> list[Number]:
        switches = (switch.register for switch in (self.enable, self.revert_enable) if switch)
        optional = (register for register in (self.timer, self.revert_value) if register)
        guarded = (register for guard in self.guards for register in guard.registers())
        second = self.second_fallback.registers() if self.second_fallback else []
        limits = (register for each in self.other_limits for register in each.registers())
        return [*switches, *optional, *dict(self.settings), *guarded, *second, *limits]

    def is_neutral(self, raw: float) -> bool:
        """A limit above 100 % is as good as none."""
        return raw >= self.raw_neutral() if self.neutral else raw == 0

    def is_selected(self, held: Held) -> bool:
        """Whether the device is in the mode in which it obeys this control point, as far as it shows."""
        modes = ((register, raw) for register, raw in self.settings if register not in self.side_settings)
        return all(held.get(register) in (None, raw) for register, raw in modes)

    def restricts(self, held: Held) -> bool:
        """Whether the device shows a value in force that is not neutral."""
        raw = held.get(self.value)
        is_enabled = self.enable is None or held.get(self.enable.register) == self.enable.on
        return raw is not None and is_enabled and self.is_selected(held) and not self.is_neutral(raw)

    def other_limit(self, held: Held) -> str | None:
        """Says which other register holds a limit. One that only mirrors `value` is no second limit."""
        rated_kw = self.neutral * self.step_up
        value_kw = (held.get(self.value) or 0) * self.step_up
        for each in self.other_limits:
            if (raw := held.get(each.register)) is None or raw in each.no_value:
                continue
            if raw * each.kw_per_raw < rated_kw - _SLACK and not each.mirrors(held, value_kw, self.step_up):
                return f"the limit at {each.register.address} is {raw:g}"
        return None

    def has_restricting_fallback(self, held: Held) -> bool:
        """Whether a value that is not neutral would come into force at the end of the revert time."""
        register = self.revert_value
        if register is None or self.timer is None or (raw := held.get(register)) is None:
            return False
        switch = self.revert_enable
        is_armed = held.get(switch.register) == switch.on if switch else bool(held.get(self.timer))
        if self.enable and self.enables_first and held.get(self.enable.register) == self.enable.off:
            # Such a device takes no value while it is disabled, and so no fallback either.
            return False
        is_neutral = self.is_neutral(raw / self.revert_raw_per_raw) or raw == self.disarmed()[register]
        return is_armed and self.is_selected(held) and not is_neutral

    def disarmed(self) -> Settings:
        """The revert settings with which nothing follows a lease."""
        return self.revert_settings(None, Range(0, 0))

    def raw(self, value: float, allowed: Range, register: Number, gain: float = 1) -> float:
        """Encode kW or kvar. It rounds towards zero to stay inside the caps, but never under the floor."""
        grain = _grain(register)
        step = (self.step_up if value >= 0 else self.step_down) / gain / grain
        steps = math.floor(abs(value) / step + _SLACK)
        if allowed.low > 0:
            floor_steps = math.ceil(allowed.low / step - _SLACK)
            steps = min(max(steps, floor_steps), math.floor(allowed.high / step + _SLACK))
        return _within(register, (-steps if (value < 0) != self.inverted else steps) / grain)

    def lease_settings(self, duration_s: float, afterwards: float | None, allowed: Range) -> Settings:
        """The settings for a lease. The timer comes last, so that it never runs towards an old fallback."""
        if self.timer is None:
            return dict(self.settings)
        raw_time = self.raw_time(self.timer, duration_s)
        return dict(self.settings) | self.revert_settings(afterwards, allowed) | {self.timer: raw_time}

    def is_shortened_time(self, register: Number, shown: float, ours: float, least_share: float = 0) -> bool:
        """Whether it shows our revert time, cut short or counted down to more than `least_share` of it.

        That still ends the lease, unless the make takes so short a time to mean for ever.
        """
        is_honoured = shown >= self.lease_range_s[0] * self.timer_raw_per_s
        return register == self.timer and least_share * ours < shown < ours and is_honoured

    def raw_time(self, timer: Number, duration_s: float) -> float:
        shortest_s, longest_s = self.lease_range_s
        duration_s = min(max(duration_s, shortest_s), longest_s)
        return _within(timer, max(math.floor(duration_s * self.timer_raw_per_s + _SLACK), 1))

    def revert_settings(self, afterwards: float | None, allowed: Range) -> Settings:
        settings: Settings = {}
        if (register := self.revert_value) is None:
            afterwards = None
        elif afterwards is None:
            settings[register] = _rounded_down(register, self.neutral * self.revert_raw_per_raw)
        else:
            settings[register] = self.raw(afterwards, allowed, register, self.revert_raw_per_raw)
        if switch := self.revert_enable:
            settings[switch.register] = switch.off if afterwards is None else switch.on
        return settings

    def raw_neutral(self) -> float:
        return _rounded_down(self.value, self.neutral)


def _at_unit(register: Number | None, unit_id: int) -> Number | None:
    return register._replace(unit_id=unit_id) if register else None


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _grain(register: Number) -> int:
    return _FLOAT_STEPS_PER_RAW if register.type == "float32" else 1


def _rounded_down(register: Number, raw: float) -> float:
    grain = _grain(register)
    return _within(register, math.floor(raw * grain + _SLACK) / grain)


def _within(register: Number, raw: float) -> float:
    form = FORMATS[register.type]
    return min(max(raw, form.lowest), form.highest)
