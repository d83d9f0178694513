"""Estimates from the site file whether each serial line is fast enough to serve its devices in a period."""

from collections.abc import Sequence
from contextlib import suppress

from device_drivers.modbus.registers import plan_spans
from device_drivers.modbus.transport.endpoint import SerialEndpoint, parse_endpoint
from edge_ctrl.config.devices import DeviceConfig, InverterConfig
from edge_ctrl.problems import InputError

# How many registers one poll reads, with SunSpec models 101 to 103 and with model 701.
_SHORT_POLL, _LONG_POLL = 39, 120
_READ_OVERHEAD_BYTES = 13
_WRITE_BYTES = 19
_WRITES_PER_COMMAND = 4
# The time that a device is assumed to take before it starts to answer.
_TURNAROUND_S = 0.01


def serial_line_warnings(devices: Sequence[DeviceConfig], period_s: float) -> list[str]:
    lines: dict[SerialEndpoint, list[DeviceConfig]] = {}
    for device in devices:
        with suppress(ValueError):
            if isinstance(endpoint := parse_endpoint(device.url), SerialEndpoint):
                lines.setdefault(endpoint, []).append(device)
    return [text for line, members in lines.items() if (text := _warning(line, members, period_s))]


def _warning(line: SerialEndpoint, devices: list[DeviceConfig], period_s: float) -> str | None:
    pause_s = (
        _TURNAROUND_S + line.frame_gap_s + max(line.frame_gap_s, *(each.request_gap_s for each in devices))
    )

    def polls_s(sunspec_registers: int) -> float:
        sizes = [size for device in devices for size in _read_sizes(device, sunspec_registers)]
        return sum((_READ_OVERHEAD_BYTES + 2 * size) * line.character_s + pause_s for size in sizes)

    commanded = sum(isinstance(device, InverterConfig) and device.mode != "shadow" for device in devices)
    writes_s = commanded * _WRITES_PER_COMMAND * (_WRITE_BYTES * line.character_s + pause_s)
    count = f"{len(devices)} device{'s' * (len(devices) > 1)}"
    cases = (
        (polls_s(_SHORT_POLL), "cannot", f"reading its {count}"),
        (polls_s(_SHORT_POLL) + writes_s, "may not", f"reading and commanding its {count}"),
        (polls_s(_LONG_POLL), "may not", f"with SunSpec's 7xx models, reading its {count}"),
    )
    for needed_s, verdict, work in cases:
        if needed_s > period_s:
            return (
                f"The serial line {line.place} {verdict} carry a period of {period_s:g} s: {work} takes "
                f"about {needed_s:.2f} s at {line.baud} baud. "
                "Raise period_s or the baud rate, or split the line."
            )
    return None


def _read_sizes(device: DeviceConfig, sunspec_registers: int) -> list[int]:
    if device.register_map:
        from edge_ctrl.config.connections.register_map import read_register_map

        # A bad map is reported where the driver is built.
        with suppress(InputError):
            if points := read_register_map(device.register_map).measurements:
                return [span.size for span in plan_spans(points.polled(), device.max_read_registers)]
    return [sunspec_registers if isinstance(device, InverterConfig) else _SHORT_POLL]
