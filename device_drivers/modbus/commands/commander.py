"""Carries out a command on a device's P and Q actuators."""

import asyncio
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from device_drivers.contract import (
    Control,
    DeviceError,
    DeviceRefusedError,
    InForce,
    Lease,
    Quantity,
    Ratings,
    Setpoint,
    SettingsRecord,
)
from device_drivers.modbus.commands.actuator_driver import ActuatorDriver
from device_drivers.modbus.commands.control_point import ControlPoint, Held, p_range, q_range
from device_drivers.modbus.commands.writer import RegisterWriter
from device_drivers.modbus.errors import LostWriteError
from device_drivers.modbus.reader import Reader
from device_drivers.modbus.registers import Number
from device_drivers.modbus.transport.unit import Unit
from device_drivers.profiles import Profile

_FRESH_LOOK_S = 0.5

_Job = tuple[ActuatorDriver, float | None, float | None, float | None]
"""An actuator, its new value, the value that should follow the lease, and its previous value."""


class ControlPoints(NamedTuple):
    p: Sequence[ControlPoint] = ()
    q: Sequence[ControlPoint] = ()
    curve: Number | None = None
    """Its lowest bit switches the inverter's own Volt-VAR curve."""
    constants: Mapping[Number, float | None] = {}
    """Headers, scale factors and ratings. If one changes, the control points no longer fit the device."""
    refused: Collection[Number] = ()
    """Registers that the device refused to read during its discovery."""
    can_only_release: bool = False
    """They rest on a rating that is in doubt."""
    splits_at_holes: bool = False
    is_misread: bool = False
    """A rating has read as something impossible, so the other registers may be misread too."""


class Commander:
    """Each discovery makes a new one, because the registers and ratings may have changed."""

    def __init__(
        self,
        unit: Unit,
        writer: RegisterWriter,
        control_points: ControlPoints,
        ratings: Ratings,
        profile: Profile,
    ) -> None:
        writer.use_function(profile.write_function)
        if not profile.revert_timer:
            p, q = (
                [replace(control_point, timer=None) for control_point in each]
                for each in (control_points.p, control_points.q)
            )
            control_points = control_points._replace(p=p, q=q)
        self._read_back = profile.read_back
        self._writer, self._curve, self._constants = writer, control_points.curve, control_points.constants
        self._registers = [*control_points.constants, *filter(None, [control_points.curve])]
        for control_point in (*control_points.p, *control_points.q):
            self._registers += control_point.registers()
        # A make that keeps its enables in flash may show someone else's value, even if it never shows ours.
        if profile.read_back or profile.enable == "once":
            self._registers += [
                control_point.value
                for control_point in (*control_points.p, *control_points.q)
                if not control_point.is_write_only
            ]
        # The ways to command one quantity have most of their registers in common.
        self._registers = list(dict.fromkeys(self._registers))
        self._reader = Reader(
            unit, self._registers, control_points.refused, splits_at_holes=control_points.splits_at_holes
        )
        self._explored = False
        self._last_look: tuple[float, Held] | None = None
        self._p = self._q = None
        self._can_only_release, self._is_misread = control_points.can_only_release, control_points.is_misread
        if control_points.p:
            self._p = ActuatorDriver(control_points.p, p_range(ratings), profile, writer, self._look)
        if control_points.q and (ratings.q_inject_kvar is not None or ratings.q_absorb_kvar is not None):
            self._q = ActuatorDriver(control_points.q, q_range(ratings), profile, writer, self._look)
        self._shares_timer = False
        if self._p and self._q and (timer := self._p.control_point.timer) == self._q.control_point.timer:
            self._shares_timer = timer is not None
            self._p.stored.share(timer, self._q.stored)
            self._q.stored.share(timer, self._p.stored)

    @property
    def p_control(self) -> Control | None:
        return replace(self._p.control(), can_only_release=self._can_only_release) if self._p else None

    @property
    def q_control(self) -> Control | None:
        if self._q is None:
            return None
        control = replace(self._q.control(), can_only_release=self._can_only_release)
        return replace(control, shares_timer=self._shares_timer)

    def forget(self) -> None:
        """Set both quantities up again before the next command."""
        for actuator in (self._p, self._q):
            if actuator:
                actuator.forget()

    def use_records(self, p: SettingsRecord, q: SettingsRecord) -> None:
        for actuator, record in ((self._p, p), (self._q, q)):
            if actuator:
                actuator.stored.record = record

    async def restore_settings(self, quantity: Quantity) -> None:
        actuator, self._last_look = self._p if quantity == "p" else self._q, None
        if actuator is None:
            raise DeviceRefusedError(
                f"it shows no control of {quantity.upper()}, so its settings stay changed"
            )
        await actuator.restore(is_misread=self._is_misread)

    async def read_in_force(self) -> InForce:
        if not (self._p or self._q or self._curve):
            return InForce()
        held = await self._look()
        self._last_look = asyncio.get_running_loop().time(), held
        limit = _limit(self._p.control_point, held) if self._p and self._read_back else (None, None)
        foreign_p = foreign_q = None
        if self._p:
            # The caller judges a limit that reads back, since it knows which limits it has sent.
            shown = None if self._read_back else self._p.stored.foreign_value(held)
            foreign_p = self._p.stored.foreign_setting(held) or shown
        if self._q:
            foreign_q = self._q.stored.foreign_setting(held) or self._q.stored.foreign_value(held)
        may_hide = any(self._may_hide_setpoint(each, held) for each in (self._p, self._q) if each)
        return InForce(
            *limit,
            self._curve_is_on(held),
            foreign_p=foreign_p,
            foreign_q=foreign_q,
            may_hide_setpoint=may_hide,
            p_limit_timer_is_ours=self._p is not None and self._p.stored.shows_our_revert_time(held),
        )

    def _may_hide_setpoint(self, actuator: ActuatorDriver, held: Held) -> bool:
        control_point = actuator.control_point
        if control_point.is_write_only or not self._read_back:
            return control_point.is_selected(held)
        # `InForce` shows neither a Q nor a limit of 100 %, and here our polls would keep those alive.
        return actuator.control().polling_renews_lease and actuator.stored.may_hold_our_command(held)

    async def set_local_curve(self, *, on: bool) -> None:
        if self._curve and self._curve_is_on(await self._look()) is not on:
            write = self._writer.write if on else self._writer.write_setting
            await write(self._curve, int(on))

    def _curve_is_on(self, held: Held) -> bool | None:
        raw = held.get(self._curve) if self._curve else None
        return None if raw is None else bool(int(raw) & 1)

    async def command(self, setpoint: Setpoint, lease: Lease, previous: Setpoint) -> None:
        duration_s, then = lease.duration_s, lease.afterwards
        if not 0 < duration_s < math.inf:
            raise ValueError(f"a lease cannot last {duration_s} s")
        jobs = [
            *_job("p_limit_kw", self._p, setpoint.p_limit_kw, then.p_limit_kw, previous.p_limit_kw),
            *_job("q_kvar", self._q, setpoint.q_kvar, then.q_kvar, previous.q_kvar),
        ]
        now_s = asyncio.get_running_loop().time()
        # The caller often asks what is in force just before it commands, which saves a read here.
        last, self._last_look = self._last_look, None
        held = last[1] if last and now_s - last[0] < _FRESH_LOOK_S else None
        refusal = None
        for job in jobs:
            # One quantity's refusal must not keep the other from being renewed or released.
            try:
                try:
                    held = await self._carry_out(job, duration_s, held)
                except LostWriteError:
                    # We read before we repeat, to see that it is the same device and which writes arrived.
                    held = await self._carry_out(job, duration_s, await self._look())
            except DeviceRefusedError as error:
                refusal = refusal or error
        if refusal:
            raise refusal

    async def _carry_out(self, job: _Job, duration_s: float, held: Held | None) -> Held | None:
        """Return the control registers as read, so that the other quantity need not read them again."""
        actuator, value, afterwards, before = job
        if value is None:
            await actuator.release()
            return held
        if before is None:
            actuator.begin_anew()
        if actuator.needs_look(duration_s, afterwards, asyncio.get_running_loop().time()) and held is None:
            held = await self._look()
        await actuator.apply(value, duration_s, afterwards, held, before)
        return held

    async def _look(self, only: Collection[Number] | None = None) -> Held:
        spans = [
            span
            for span in self._reader.spans
            if only is None or any(each in only for each in span.registers)
        ]
        contents = await (self._reader.read(spans) if self._explored else self._reader.explore())
        held = {each: each.decode(contents[each]) for each in self._registers if each in contents}
        if any(
            held.get(each) != raw for each, raw in self._constants.items() if only is None or each in held
        ):
            raise DeviceError("a rating has changed, or the controls have moved or changed their scale")
        self._explored = True
        return held


def _limit(control_point: ControlPoint, held: Held) -> tuple[float | None, float | None]:
    """Return the limit in force in kW and its revert time in seconds, or None for each if there is none."""
    raw = held.get(control_point.value)
    enabled = (
        control_point.enable is None or held.get(control_point.enable.register) == control_point.enable.on
    )
    if raw is None or not enabled or not 0 <= raw < control_point.raw_neutral():
        return None, None
    raw_time = held.get(control_point.timer) if control_point.timer else None
    return raw * control_point.step_up, None if raw_time is None else raw_time / control_point.timer_raw_per_s


def _job(
    name: str,
    actuator: ActuatorDriver | None,
    value: float | None,
    afterwards: float | None,
    before: float | None,
) -> list[_Job]:
    """What there is to do for one quantity, checked before anything is written."""
    if value is None:
        return [(actuator, None, None, before)] if actuator and before is not None else []
    if actuator is None:
        raise ValueError(f"the device takes no {name}")
    actuator.allowed.check(value, name)
    if afterwards is not None:
        actuator.allowed.check(afterwards, f"{name} after the lease")
    return [(actuator, value, afterwards, before)]
