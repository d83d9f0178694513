"""Builds Modbus devices from their keys. Devices at one endpoint share its link."""

import asyncio
from dataclasses import replace
from pathlib import Path

from device_drivers.contract import Device, Ratings
from device_drivers.modbus.mapped.layout import RegisterMap
from device_drivers.modbus.sunspec.device import SunSpecDevice
from device_drivers.modbus.sunspec.discovery import SunSpecOptions
from device_drivers.modbus.transport.deadlines import Deadlines
from device_drivers.modbus.transport.endpoint import SerialEndpoint, parse_endpoint
from device_drivers.modbus.transport.link import ModbusLink
from device_drivers.modbus.transport.unit import Unit, UnitSettings
from device_drivers.profiles import shipped_maps
from edge_ctrl.config.devices import DeviceConfig, InverterConfig
from edge_ctrl.problems import InputError, Problem


class ModbusFactory:
    def __init__(self) -> None:
        self._links: dict[str, tuple[ModbusLink, str]] = {}
        """The link to each TCP port or serial line, with the name of the first device on it."""
        self._maps: dict[Path, RegisterMap] = {}
        self._last_options = SunSpecOptions()
        self._turnstile, self._deadlines = asyncio.Lock(), Deadlines()

    def build(self, config: DeviceConfig) -> Device:
        settings = UnitSettings(
            config.timeout_s, config.request_gap_s, config.connect_delay_s, config.max_read_registers
        )
        unit = Unit(self._link(config), config.unit, settings)
        if config.register_map:
            return self._mapped(unit, config, config.register_map)
        options = SunSpecOptions(
            given=_given_ratings(config),
            is_meter=not isinstance(config, InverterConfig),
            profile=config.profile.lower() if config.profile else None,
            quirks=config.quirks.overrides() if config.quirks else {},
            subdevice=config.subdevice,
            model_addresses={int(name): address for name, address in (config.model_addresses or {}).items()},
        )
        # Like devices mostly follow each other in the file, and can share their options.
        if options != self._last_options:
            self._last_options = options
        return SunSpecDevice(unit, self._last_options, self._shipped_map)

    async def close(self) -> None:
        await asyncio.gather(*(link.close() for link, _ in self._links.values()))

    def _link(self, config: DeviceConfig) -> ModbusLink:
        endpoint = parse_endpoint(config.url)
        link, first = self._links.setdefault(
            endpoint.place, (ModbusLink(endpoint, self._turnstile, self._deadlines), config.name)
        )
        if link.endpoint != endpoint:
            what = "baud, parity or stop bits" if isinstance(endpoint, SerialEndpoint) else "framing"
            cause = f'shares {endpoint.place} with "{first}", but differs in {what}'
            raise InputError(Problem(f'device "{config.name}"', "url", cause, "Give both the same url."))
        return link

    def _shipped_map(self, name: str) -> RegisterMap:
        return self._map(shipped_maps()[name])

    def _map(self, path: Path) -> RegisterMap:
        from edge_ctrl.config.connections.register_map import read_register_map

        if path not in self._maps:
            self._maps[path] = read_register_map(path)
        return self._maps[path]

    def _mapped(self, unit: Unit, config: DeviceConfig, path: Path) -> Device:
        from device_drivers.modbus.mapped.device import MappedDevice

        layout = self._map(path)
        if config.quirks:
            layout = replace(layout, profile=replace(layout.profile, **config.quirks.overrides()))
        if not isinstance(config, InverterConfig):
            layout = replace(layout, p_command=None, q_command=None)
        return MappedDevice(unit, layout, _given_ratings(config))


def _given_ratings(config: DeviceConfig) -> Ratings:
    """The driver rounds a limit down to a register's step, so it has to know `p_min_kw` as well."""
    p_min_kw = config.p_min_kw if isinstance(config, InverterConfig) else None
    return replace(config.given_ratings(), p_floor_kw=p_min_kw)
