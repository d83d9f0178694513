"""The register-map driver."""

from collections.abc import Mapping
from dataclasses import replace

from device_drivers.contract import (
    Control,
    Description,
    DeviceError,
    DeviceRefusedError,
    FindQSigns,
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
from device_drivers.modbus.commands.control_point import Held
from device_drivers.modbus.commands.stored_settings import MemoryRecord
from device_drivers.modbus.commands.writer import RegisterWriter
from device_drivers.modbus.mapped.identity import (
    confirm_identity,
    mismatch,
    read_ahead,
    read_singly,
    read_text,
)
from device_drivers.modbus.mapped.layout import CommandRegisters, RegisterMap
from device_drivers.modbus.mapped.points import Scaled
from device_drivers.modbus.mapped.sampler import MapSampler, kilo
from device_drivers.modbus.ratings import (
    RatingCheck,
    derated_from_kw,
    kva_agrees,
    merge,
    missing_ratings,
    overload_warning,
    percentage_bases,
    with_power_of,
)
from device_drivers.modbus.reader import Contents, Reader
from device_drivers.modbus.registers import Number, Register, Text
from device_drivers.modbus.sunspec.device import SunSpecDevice
from device_drivers.modbus.sunspec.discovery import SunSpecOptions
from device_drivers.modbus.transport.unit import Unit

# No inverter comes near this. A wrong word order or gain does.
_IMPLAUSIBLE_KW = 1e5
_SIGN_UNKNOWN = "its sign has not been measured on this device. Run `edge-ctrl verify`"


class MappedDevice:
    """Fulfils `Device`, `StoresSettings`, `ChecksRating` and `NeedsQSigns` of the contract."""

    def __init__(self, unit: Unit, layout: RegisterMap, given: Ratings) -> None:
        if layout.q_command and layout.q_command.needs_sign and not given.q_inject_kvar:
            # Even a trial of Q may displace a mode that the map cannot see, so the site has to ask for it.
            layout = replace(layout, q_command=None)
        self._unit, self._map, self._given = unit, layout, given
        self._profile = layout.profile
        self._writer = RegisterWriter(unit)
        self._records: tuple[SettingsRecord, SettingsRecord] = MemoryRecord(), MemoryRecord()
        self._source = (
            MapSampler(unit, layout.measurements)
            if layout.measurements
            else SunSpecDevice(unit, SunSpecOptions(profile="generic", quirks={"controllable": False}))
        )
        self._rating_check = RatingCheck()
        self._find_q_signs: FindQSigns = lambda _: None
        self._hindrances: dict[Quantity, str | None] = {}
        self._commander: Commander | None = None

    def use_q_signs(self, find: FindQSigns) -> None:
        self._find_q_signs = find

    def recall_rating(self, rated_kw: float) -> None:
        self._rating_check.recalled_kw = rated_kw

    async def connect(self) -> Description:
        self._commander = None
        await self._unit.open()
        layout = self._map
        known = await read_ahead(self._unit, layout)
        identity = await confirm_identity(self._unit, layout, known)
        about, reading = await self._start_sampling(identity)
        points = layout.ratings if layout.profile.trust_ratings else {}
        wanted = [each for point in points.values() for each in point.registers()]
        nameplate: Contents = {each: known[each] for each in wanted if each in known}
        unread = (each for each in wanted if each not in known)
        nameplate |= await Reader(self._unit, unread, splits_at_holes=True).explore()
        # These are read again before each command, so that a change is noticed before anything is written.
        constants = _as_numbers({**dict(list(identity.items())[:1]), **nameplate})
        stated, warnings = _ratings_in(nameplate, points)
        is_misread = bool(warnings)
        if isinstance(self._source, MapSampler) and self._source.drop_needless_high_word(stated.rated_kw):
            reading = await self._source.sample()
        # The kVA rating is a second witness. If the output exceeds both, the output is more likely misread.
        overload = overload_warning(stated, reading.p_kw) if kva_agrees(stated) else None
        own, doubt = self._rating_check.believe(
            stated,
            kilo(points.get("rated_kw"), nameplate),
            None if overload else reading.p_kw,
            None if stated.q_inject_kvar else self._given.q_inject_kvar,
        )
        ratings, contradictions = merge(own, self._given, layout.profile.p_floor_pct)
        bases, is_doubted = percentage_bases(own, self._given, stated)
        p, q = layout.p_command, layout.q_command
        has_signs = self._adopt_q_signs(about.serial)
        self._hindrances = {
            "p": await self._unmet_precondition(p, known, constants, warnings),
            "q": await self._unmet_precondition(q, known, constants, warnings)
            if has_signs
            else _SIGN_UNKNOWN,
        }
        control_points = ControlPoints(
            p.control_points(bases, is_limit=True) if p else (),
            q.control_points(bases, is_limit=False, inverted=self._profile.invert_q_setpoint) if q else (),
            constants=constants,
            can_only_release=is_doubted,
            splits_at_holes=True,
            is_misread=is_misread,
        )
        if q:
            ratings = q.within_full_scale(ratings, bases)
        doubted = None
        if is_doubted and p and p.base == "w_max" and not stated.rated_kva:
            doubted = with_power_of(bases, ratings, layout.profile.p_floor_pct)
        commander = Commander(self._unit, self._writer, control_points, doubted or ratings, self._profile)
        commander.use_records(*self._records)
        self._commander = commander
        warnings += [*filter(None, [doubt or overload]), *contradictions, *self._unit.gaps.warnings()]
        warnings += missing_ratings(ratings, commander.q_control, has_p=bool(p), has_q=bool(q))
        if hindrance := self._hindrances["q"]:
            warnings.append(f"Q is not commanded, because {hindrance}.")
        return replace(
            about,
            ratings=ratings,
            derated_from_kw=derated_from_kw(own, self._given),
            doubted_ratings=doubted,
            p_control=self._control("p", commander.p_control, p),
            q_control=self._control("q", commander.q_control, q),
            warnings=(*warnings, *about.warnings),
        )

    async def _start_sampling(self, identity: Contents) -> tuple[Description, Reading]:
        """Return what the device says of itself, apart from its ratings and controls, and a first sample."""
        layout, unit, source = self._map, self._unit, self._source
        if isinstance(source, SunSpecDevice):
            about = await source.connect()
            if not layout.is_made_by(about.manufacturer):
                raise mismatch(unit, layout, f'its SunSpec manufacturer is not "{layout.manufacturer}"')
            return replace(about, profile=layout.profile.name, warnings=()), await source.read()
        reading = await source.start()
        about = Description(
            Ratings(),
            manufacturer=layout.manufacturer,
            model=await read_text(unit, layout.model_text, identity) or layout.model,
            serial=await read_text(unit, layout.serial_text, identity),
            profile=layout.profile.name,
            warnings=tuple(source.warnings),
            positive=layout.positive,
        )
        return about, reading

    def _adopt_q_signs(self, serial: str | None) -> bool:
        """Return whether the signs of Q are known. Measured ones take the place of the quirks."""
        if not (self._map.q_command and self._map.q_command.needs_sign):
            return True
        signs = self._find_q_signs(serial)
        self._profile = replace(
            self._map.profile,
            invert_q_setpoint=signs is not None and signs.setpoint < 0,
            invert_q_reading=signs is not None and signs.reading < 0,
        )
        return signs is not None

    async def _unmet_precondition(
        self, command: CommandRegisters | None, known: Contents, constants: Held, warnings: list[str]
    ) -> str | None:
        """Add the required registers to `constants`, and the failures of the others to `warnings`."""
        unmet = []
        for check in command.preconditions if command else ():
            contents = await read_singly(self._unit, check.registers(), known)
            failure = check.failure(contents)
            text = failure and ". ".join(filter(None, (failure, check.advice)))
            if check.is_required:
                constants |= _as_numbers(contents)
                unmet.append(text)
            elif text and len(contents) == len(check.registers()):
                warnings.append(f"{text[0].upper()}{text[1:]}.")
        return next(filter(None, unmet), None)

    def _control(
        self, quantity: Quantity, control: Control | None, command: CommandRegisters | None
    ) -> Control | None:
        if control is None or command is None:
            return None
        hindrance = self._hindrances[quantity]
        return replace(
            control,
            can_only_release=control.can_only_release or bool(hindrance),
            hindrance=hindrance,
            timer_ends_any_limit=command.timer_ends_any_limit,
            changes_per_hour=command.changes_per_hour,
            needs_sign=command.needs_sign,
        )

    def pause_left_s(self) -> float:
        return self._unit.pause_left_s()

    async def read(self) -> Reading:
        commander, source = self._connected(), self._source
        reading = await (source.read() if isinstance(source, SunSpecDevice) else source.sample())
        if reading.state is not OperatingState.RUNNING:
            commander.forget()
        return self._profile.with_signs(reading)

    async def read_in_force(self) -> InForce:
        return await self._connected().read_in_force()

    async def command(self, setpoint: Setpoint, lease: Lease, previous: Setpoint) -> None:
        commander = self._connected()
        for value, hindrance in zip(
            (setpoint.p_limit_kw, setpoint.q_kvar), self._hindrances.values(), strict=True
        ):
            if value is not None and hindrance:
                raise DeviceRefusedError(hindrance)
        await commander.command(setpoint, lease, previous)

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


def _as_numbers(contents: Mapping[Register, bytes]) -> Held:
    """The first four characters stand for a text."""
    held: Held = {}
    for register, data in contents.items():
        number = register
        if isinstance(number, Text):
            number = Number(number.address, "uint32", function=number.function)
        held[number] = number.decode(data[:4])
    return held


def _ratings_in(contents: Contents, points: Mapping[str, Scaled]) -> tuple[Ratings, list[str]]:
    found, warnings = {}, []
    for name, point in points.items():
        value = abs(kilo(point, contents) or 0)
        if value > _IMPLAUSIBLE_KW:
            warnings.append(f"{name} reads as {value:g}, so it is ignored. Check word_order and gain.")
        elif value:
            found[name] = value
    if max_kw := found.pop("max_kw", None):
        found["rated_kw"] = max_kw
    return Ratings(**found), warnings
