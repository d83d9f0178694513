"""The register-map driver."""

import asyncio
from collections.abc import Mapping

from device_drivers.contract import (
    Description,
    DeviceError,
    InForce,
    Lease,
    OperatingState,
    Quantity,
    Ratings,
    Reading,
    Setpoint,
    SettingsRecord,
)
from device_drivers.modbus.commands.commander import Commander, ControlPoints
from device_drivers.modbus.commands.stored_settings import MemoryRecord
from device_drivers.modbus.commands.writer import RegisterWriter
from device_drivers.modbus.mapped.layout import RegisterMap, Scaled
from device_drivers.modbus.ratings import RatingCheck, merge, missing_ratings, percentage_bases
from device_drivers.modbus.reader import Contents, Reader
from device_drivers.modbus.registers import Number
from device_drivers.modbus.transport.unit import Unit

# No inverter comes near this. A wrong word order or gain does.
_IMPLAUSIBLE_KW = 1e5


class MappedDevice:
    """Fulfils `contract.Device` and `contract.StoresSettings`."""

    def __init__(self, unit: Unit, layout: RegisterMap, given: Ratings) -> None:
        self._unit, self._map, self._given = unit, layout, given
        self._writer = RegisterWriter(unit)
        self._records: tuple[SettingsRecord, SettingsRecord] = MemoryRecord(), MemoryRecord()
        self._reader = Reader(unit, layout.polled())
        self._rating_check = RatingCheck()
        self._commander: Commander | None = None

    async def connect(self) -> Description:
        self._commander = None
        await self._unit.open()
        layout, profile = self._map, self._map.profile
        contents = await self._reader.explore()
        if not any(voltage.register in contents for voltage in layout.voltages):
            raise DeviceError(f"unit {self._unit.id} rejects the map's voltage registers; check map and unit")
        points = layout.ratings if profile.trust_ratings else {}
        nameplate = await Reader(self._unit, (point.register for point in points.values())).explore()
        stated, warnings = _ratings_in(nameplate, points)
        own, doubt = self._rating_check.believe(
            stated,
            _kilo(points.get("rated_kw"), nameplate),
            _kilo(layout.p, contents),
            None if stated.q_inject_kvar else self._given.q_inject_kvar,
        )
        ratings, contradictions = merge(own, self._given, profile.p_floor_pct)
        bases, is_doubted = percentage_bases(own, self._given, stated)
        p, q = layout.p_command, layout.q_command
        control_points = ControlPoints(
            p.control_points(bases, is_limit=True) if p else (),
            q.control_points(bases, is_limit=False, inverted=profile.invert_q_setpoint) if q else (),
            constants={
                each: each.decode(data) for each, data in nameplate.items() if isinstance(each, Number)
            },
            can_only_release=is_doubted,
        )
        if q:
            ratings = q.within_full_scale(ratings, bases)
        commander = self._commander = Commander(self._unit, self._writer, control_points, ratings, profile)
        commander.use_records(*self._records)
        warnings += [*filter(None, [doubt]), *contradictions, *self._unit.gaps.warnings()]
        warnings += missing_ratings(ratings, commander.q_control, has_p=bool(p), has_q=bool(q))
        if unread := [str(each.address) for each in layout.polled() if each not in contents]:
            warnings.append(f"The device rejects reads of the map's registers at {', '.join(unread)}.")
        return Description(
            ratings,
            commander.p_control,
            commander.q_control,
            manufacturer=layout.manufacturer,
            model=layout.model,
            profile=profile.name,
            warnings=tuple(warnings),
        )

    async def read(self) -> Reading:
        commander, layout = self._connected(), self._map
        await self._unit.gaps.check()
        contents = await self._reader.read()
        volts = tuple(value for point in layout.voltages if (value := point.value(contents) or 0) > 0)
        state = self._state(contents, volts)
        if state is not OperatingState.RUNNING:
            commander.forget()
        reading = Reading(
            asyncio.get_running_loop().time(),
            volts,
            _kilo(layout.p, contents),
            _kilo(layout.q, contents),
            _kilo(layout.p_available, contents),
            state,
            (layout.frequency.value(contents) or None) if layout.frequency else None,
        )
        return layout.profile.with_signs(reading)

    def _state(self, contents: Contents, volts: tuple[float, ...]) -> OperatingState:
        states = self._map.states
        code = states.point.value(contents) if states else None
        if states is None or code is None:
            return OperatingState.RUNNING if volts else OperatingState.ASLEEP
        if code in states.running:
            return OperatingState.RUNNING
        return OperatingState.FAULT if code in states.fault else OperatingState.ASLEEP

    async def read_in_force(self) -> InForce:
        return await self._connected().read_in_force()

    async def command(self, setpoint: Setpoint, lease: Lease, previous: Setpoint) -> None:
        await self._connected().command(setpoint, lease, previous)

    def use_records(self, p: SettingsRecord, q: SettingsRecord) -> None:
        self._records = p, q
        self._connected().use_records(p, q)

    async def restore_settings(self, quantity: Quantity) -> None:
        await self._connected().restore_settings(quantity)

    async def set_local_curve(self, *, on: bool) -> None:
        """A map names no curve; its `setup` and `release` writes choose the Q mode."""

    async def close(self) -> None:
        self._commander = None
        self._writer.enabled.clear()
        await self._unit.close()

    def _connected(self) -> Commander:
        if self._commander is None:
            raise DeviceError("not connected")
        return self._commander


def _ratings_in(contents: Contents, points: Mapping[str, Scaled]) -> tuple[Ratings, list[str]]:
    found, warnings = {}, []
    for name, point in points.items():
        value = abs(_kilo(point, contents) or 0)
        if value > _IMPLAUSIBLE_KW:
            warnings.append(f"{name} reads as {value:g}, so it is ignored. Check word_order and gain.")
        elif value:
            found[name] = value
    if max_kw := found.pop("max_kw", None):
        found["rated_kw"] = max_kw
    return Ratings(**found), warnings


def _kilo(point: Scaled | None, contents: Contents) -> float | None:
    value = point.value(contents) if point else None
    return None if value is None else value / 1000
