"""The SunSpec driver."""

from collections.abc import Callable

from device_drivers.contract import (
    Description,
    DeviceError,
    InForce,
    Lease,
    OperatingState,
    Quantity,
    Reading,
    Setpoint,
    SettingsRecord,
)
from device_drivers.modbus.commands.stored_settings import MemoryRecord
from device_drivers.modbus.commands.writer import RegisterWriter
from device_drivers.modbus.errors import RejectedError
from device_drivers.modbus.mapped.layout import RegisterMap
from device_drivers.modbus.ratings import RatingCheck
from device_drivers.modbus.sunspec.chain import BASES, Models, find_base, walk
from device_drivers.modbus.sunspec.discovery import Discovery, SunSpecOptions, choose_device, discover
from device_drivers.modbus.sunspec.own_map import OwnMapFinder
from device_drivers.modbus.transport.unit import ILLEGAL_ADDRESS, Unit

_GLITCHES_BEFORE_FAULT = 2


class SunSpecDevice:
    """Fulfils `Device`, `BeginsReads`, `ChecksRating` and `StoresSettings` of the contract."""

    def __init__(
        self, unit: Unit, options: SunSpecOptions, read_map: Callable[[str], RegisterMap] | None = None
    ) -> None:
        """`read_map` gives a shipped register map by its name, for a profile that refers to one."""
        self._unit, self._options = unit, options
        self._writer = RegisterWriter(unit)
        self._own_map = OwnMapFinder(unit, read_map) if read_map else None
        self._records: tuple[SettingsRecord, SettingsRecord] = MemoryRecord(), MemoryRecord()
        self._rating_check = RatingCheck()
        self._bases = tuple(BASES)
        self._base_is_known = False
        self._known_headers: tuple[int, ...] = ()
        """A set would take several times the memory."""
        self._found: Discovery | None = None
        self._last_good: Reading | None = None
        self._glitches = 0

    async def _read_chain(self) -> list[Models]:
        await self._unit.open()
        try:
            base, header = await find_base(self._unit, self._bases)
        except DeviceError:
            # The wrong base may get silence or a hang-up. Taking turns costs a dead unit no extra wait.
            if not self._base_is_known:
                self._rotate_bases(1)
            raise
        self._rotate_bases(self._bases.index(base))
        self._base_is_known = True
        known = set(self._known_headers)
        try:
            return await walk(self._unit, base, header, known)
        finally:
            self._known_headers = tuple(known)

    def _rotate_bases(self, first: int) -> None:
        self._bases = self._bases[first:] + self._bases[:first]

    def recall_rating(self, rated_kw: float) -> None:
        self._rating_check.recalled_kw = rated_kw

    async def connect(self) -> Description:
        self._found = self._last_good = None
        devices = await self._read_chain()
        models = choose_device(devices, self._options)
        host = devices[0] if devices else models
        self._found = await discover(
            self._unit, self._writer, models, self._options, self._rating_check, self._own_map, host=host
        )
        self._found.commander.use_records(*self._records)
        return self._found.description

    async def read(self) -> Reading:
        found = self._discovered()
        await self._unit.gaps.check()
        try:
            reading = await found.sampler.sample()
        except RejectedError as error:
            if error.code == ILLEGAL_ADDRESS:
                raise DeviceError(f"{error}, so its models may have moved") from error
            raise
        return self._accepted(found, reading)

    def begin_read(self, on_end: Callable[[], None]) -> bool:
        return self._found is not None and self._found.sampler.begin_sample(on_end)

    def take_reading(self) -> Reading | None:
        found = self._discovered()
        reading = found.sampler.take_sample()
        return self._accepted(found, reading) if reading else None

    def _accepted(self, found: Discovery, reading: Reading) -> Reading:
        reading = found.profile.with_signs(reading)
        if reading.state is not OperatingState.RUNNING:
            return self._while_down(found, reading)
        self._last_good, self._glitches = reading, 0
        return reading

    def _while_down(self, found: Discovery, reading: Reading) -> Reading:
        """A producing Fronius now and then sends one block of zeros with the state "fault"."""
        glitch = reading.state is OperatingState.FAULT and not reading.phase_voltages_v
        if glitch and self._last_good and self._glitches < _GLITCHES_BEFORE_FAULT:
            self._glitches += 1
            return self._last_good
        self._last_good = None
        found.commander.forget()
        return reading

    async def read_in_force(self) -> InForce:
        return await self._discovered().commander.read_in_force()

    async def command(self, setpoint: Setpoint, lease: Lease, previous: Setpoint) -> None:
        await self._discovered().commander.command(setpoint, lease, previous)

    def use_records(self, p: SettingsRecord, q: SettingsRecord) -> None:
        self._records = p, q
        self._discovered().commander.use_records(p, q)

    async def restore_settings(self, quantity: Quantity) -> None:
        await self._discovered().commander.restore_settings(quantity)

    async def set_local_curve(self, *, on: bool) -> None:
        await self._discovered().commander.set_local_curve(on=on)

    async def close(self) -> None:
        self._found = None
        self._writer.enabled.clear()
        await self._unit.close()

    def _discovered(self) -> Discovery:
        if self._found is None:
            raise DeviceError("not connected")
        return self._found
