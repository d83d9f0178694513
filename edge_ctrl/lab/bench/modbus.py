"""Gives the bench's Modbus devices their registers, and opens their ports and lines."""

import os
import resource
from collections.abc import Iterable, Mapping
from contextlib import AsyncExitStack
from dataclasses import replace

from edge_ctrl.config.toml.writer import Keys
from edge_ctrl.lab.bench.plan import Placement
from edge_ctrl.lab.bench.vendors import captured_device, vendor_device
from edge_ctrl.problems import RunError
from simulators.devices.device import SimulatedDevice
from simulators.devices.inverter import SimulatedInverter
from simulators.modbus import sma
from simulators.modbus.endpoints import serial_line, tcp_port
from simulators.modbus.link import ServedLink, ServedUnit
from simulators.modbus.pdu import MAX_READ_REGISTERS
from simulators.plant.ieee1547 import Points
from simulators.sunspec.chain import sunspec_inverter, sunspec_meter
from simulators.sunspec.makes import Make, inverter_make, meter_make
from simulators.vendors.catalogue import VENDOR_KINDS

_HIGHEST_PORT = 65535
_MAKE_OPTIONS = {"base_address", "phases", "percent_scale_factor", "revert_timer", "chain"}
# A listener and both ends of a connection, in case the client shares this process, and one to spare.
_FILES_PER_DEVICE = 4
_OTHER_FILES = 256


class ModbusSide:
    def __init__(self, *, baud: int, curve: Points, reports_available_power: bool) -> None:
        self.links: dict[str, ServedLink] = {}
        """By the name of each device behind it."""
        self.keys: dict[str, Keys] = {}
        """For each device's entry in a site file. `open` adds the url."""
        self._baud, self._curve, self._reports_available_power = baud, curve, reports_available_power

    def add(self, placements: Iterable[Placement], devices: Mapping[str, SimulatedDevice]) -> None:
        sharing: dict[str, list[Placement]] = {}
        for placed in placements:
            sharing.setdefault(placed.link, []).append(placed)
        for group in sharing.values():
            transport = group[0].transport
            units = dict(self._unit(placed, devices[placed.name]) for placed in group)
            link = ServedLink(units, rtu=transport != "tcp", baud=self._baud if transport == "rtu" else None)
            self.links.update(dict.fromkeys((placed.name for placed in group), link))

    async def open(self, stack: AsyncExitStack, host: str, base_port: int) -> None:
        """With a `base_port` the links take successive ports, and otherwise any that are free."""
        port = base_port
        for link in dict.fromkeys(self.links.values()):
            try:
                if link.baud:
                    url = f"rtu://{stack.enter_context(serial_line(link))}?baud={link.baud}"
                else:
                    url = await _listen(stack, link, host, port)
                    port += bool(base_port)
            except OSError as error:
                what = "a pseudo-terminal" if link.baud else f"port {port or 'any'} of {host}"
                mend = "Check the address and the ports, and the limit on open files."
                raise RunError(
                    f"The bench cannot open {what} ({os.strerror(error.errno or 0)}). {mend}"
                ) from None
            for unit in link.units.values():
                self.keys[unit.device.name]["url"] = url

    def _unit(self, placed: Placement, device: SimulatedDevice) -> tuple[int, ServedUnit]:
        options, keys = placed.options, Keys(driver="sunspec", url="")
        self.keys[placed.name] = keys
        if placed.capture or placed.kind in VENDOR_KINDS:
            unit, usual_id, own_keys = (captured_device if placed.capture else vendor_device)(placed, device)
            keys.update(own_keys, unit=(unit_id := placed.unit or usual_id))
        elif isinstance(device, SimulatedInverter) and placed.kind == "sma_native":
            unit_id = placed.unit or sma.UNIT
            keys.update(driver="registers", unit=unit_id, register_map="sma", q_max_kvar=device.q_max_kvar)
            most = options.max_read_registers or MAX_READ_REGISTERS
            unit = sma.SmaRegisters(device, phases=options.phases or 3, max_read_registers=most).unit()
        else:
            make = self._make(placed, has_own_phases=device.phase_count is not None)
            keys["unit"] = unit_id = make.unit
            if isinstance(device, SimulatedInverter):
                unit = sunspec_inverter(device, make, self._curve)
                keys.update({} if make.revert_timer else {"allow_no_revert": True})
            else:
                unit = sunspec_meter(device, make)
        if options.max_read_registers:
            keys["max_read_registers"] = options.max_read_registers
        return unit_id, unit

    def _make(self, placed: Placement, *, has_own_phases: bool) -> Make:
        if placed.is_meter:
            make = meter_make(placed.kind, placed.variant, has_neutral=has_own_phases)
        else:
            make = inverter_make(placed.kind, placed.variant)
        most = placed.options.max_read_registers or MAX_READ_REGISTERS
        return replace(
            make,
            unit=placed.unit or make.unit,
            rules=replace(make.rules, max_read_registers=most),
            reports_available_power=self._reports_available_power,
            **placed.options.model_dump(include=_MAKE_OPTIONS, exclude_none=True),
        )


async def _listen(stack: AsyncExitStack, link: ServedLink, host: str, port: int) -> str:
    if port > _HIGHEST_PORT:
        raise RunError(f"The bench needs ports above {_HIGHEST_PORT}. Choose a lower base port.")
    port = await stack.enter_async_context(tcp_port(link, host, port))
    reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return (
        f"{'rtu+tcp' if link.rtu else 'tcp'}://{f'[{reachable}]' if ':' in reachable else reachable}:{port}"
    )


def allow_open_files(device_count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _FILES_PER_DEVICE * device_count + _OTHER_FILES
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (wanted if hard == resource.RLIM_INFINITY else min(wanted, hard), hard)
        )
