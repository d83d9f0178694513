"""Protects the settings that a make shows only on its own register map, at another unit id.

On SMA, a SunSpec enable is a second name for a mode register of the own map. The enable cannot show
that an installer has chosen another mode there, and writing it would replace that mode for good.
So the mode register takes the enable's place, and is guarded and put back like any stored setting.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from device_drivers.contract import DeviceError, Ratings
from device_drivers.modbus.commands.commander import ControlPoints
from device_drivers.modbus.commands.control_point import ControlPoint
from device_drivers.modbus.errors import NoReplyError
from device_drivers.modbus.mapped.layout import CommandRegisters, RegisterMap
from device_drivers.modbus.reader import Reader
from device_drivers.modbus.registers import Number
from device_drivers.modbus.transport.unit import Unit
from device_drivers.profiles import OwnMap

# A lost request must not cost the protection, least of all where the unit is known to exist.
_FIRST_TRIES, _TRIES_ONCE_SEEN = 5, 20
# Each hang-up costs every device on the link a discovery, so fewer are risked.
_TRIES_PER_HANG_UP = 2


class OwnMapFinder:
    """Outlives reconnects, so that a unit which stays silent or hangs up is not asked for ever."""

    def __init__(self, unit: Unit, read_map: Callable[[str], RegisterMap]) -> None:
        self._unit, self._read_map = unit, read_map
        self._tries_left = _FIRST_TRIES

    async def protect(
        self, control_points: ControlPoints, own: OwnMap, serial: str | None, bases: Ratings
    ) -> tuple[ControlPoints, bool]:
        """Return the control points to use, and whether all of them are now protected."""
        unit_id = self._unit.id + own.unit_offset
        if not (unit_id > 0 and serial and await self._has_serial(unit_id, own, serial, control_points)):
            return control_points, False
        layout = self._read_map(own.name)
        p = await self._through(layout.p_command, unit_id, control_points.p, bases, is_limit=True)
        q = await self._through(layout.q_command, unit_id, control_points.q, bases, is_limit=False)
        return control_points._replace(p=p, q=q), all(each.enable is None for each in (*p, *q))

    async def _has_serial(self, unit_id: int, own: OwnMap, serial: str, known: ControlPoints) -> bool:
        register = Number(own.serial_address, "uint32")
        request = self._unit.read_request(register.address, register.size, unit_id=unit_id)
        while self._tries_left:
            try:
                data = await self._unit.try_read(request)
            except NoReplyError:
                # The silence counts only if the device still answers at its SunSpec unit.
                await Reader(self._unit, list(known.constants)[:1]).read()
                self._tries_left -= 1
            except DeviceError:
                self._tries_left = max(self._tries_left - _TRIES_PER_HANG_UP, 0)
                raise
            else:
                self._tries_left = _TRIES_ONCE_SEEN
                return data is not None and str(register.decode(data)) == serial.lstrip("0")
        return False

    async def _through(
        self,
        command: CommandRegisters | None,
        unit_id: int,
        control_points: Sequence[ControlPoint],
        bases: Ratings,
        *,
        is_limit: bool,
    ) -> Sequence[ControlPoint]:
        """Swap each enable for the own map's mode register, if this model of inverter has it."""
        if not (command and control_points and (found := command.control_points(bases, is_limit=is_limit))):
            return control_points
        own = found[0].at_unit(unit_id)
        modes = [guard.register for guard in own.guards]
        contents = await Reader(self._unit, modes).explore()
        if any(mode not in contents or mode.decode(contents[mode]) is None for mode in modes):
            return control_points
        selecting = tuple(each for each in own.settings if each[0] in modes)
        arming = tuple(each for each in own.settings if each[0] not in modes)
        return [
            replace(
                each,
                enable=None,
                settings=each.settings + selecting,
                keeps_settings_in_flash=True,
                guards=own.guards,
                second_fallback=replace(own, settings=arming, guards=()),
            )
            for each in control_points
        ]
