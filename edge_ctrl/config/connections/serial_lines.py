"""Estimates from the site file whether each serial line or paced link is fast enough for its devices."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from device_drivers.modbus.registers import plan_spans
from device_drivers.modbus.transport.endpoint import SerialEndpoint, parse_endpoint
from edge_ctrl.config.connections.register_map import map_of
from edge_ctrl.config.devices import DeviceConfig, InverterConfig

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


def pause_warnings(devices: Sequence[DeviceConfig], stale_after_s: float) -> Iterator[str]:
    """A link keeps the longest pause that any of its devices needs, so one slow make slows them all."""
    links: dict[str, list[DeviceConfig]] = {}
    for device in devices:
        with suppress(ValueError):
            links.setdefault(parse_endpoint(device.url).place, []).append(device)
    for place, members in links.items():
        gap_s = max(each.request_gap_s for each in members)
        reads = sum(len(_read_sizes(each, _SHORT_POLL)) for each in members) if gap_s else 0
        needed_s = gap_s * (reads + _WRITES_PER_COMMAND * _commanded(members))
        if needed_s > stale_after_s:
            yield (
                f"With {gap_s:g} s between requests, reading and commanding the devices at {place} may take "
                f"{needed_s:.1f} s, but readings are stale after {stale_after_s:g} s. "
                "Raise stale_after_s, or split the link."
            )


def _commanded(devices: Sequence[DeviceConfig]) -> int:
    return sum(isinstance(device, InverterConfig) and device.mode != "shadow" for device in devices)


def _warning(line: SerialEndpoint, devices: list[DeviceConfig], period_s: float) -> str | None:
    pause_s = (
        _TURNAROUND_S + line.frame_gap_s + max(line.frame_gap_s, *(each.request_gap_s for each in devices))
    )

    def polls_s(sunspec_registers: int) -> float:
        sizes = [size for device in devices for size in _read_sizes(device, sunspec_registers)]
        return sum((_READ_OVERHEAD_BYTES + 2 * size) * line.character_s + pause_s for size in sizes)

    writes_s = _commanded(devices) * _WRITES_PER_COMMAND * (_WRITE_BYTES * line.character_s + pause_s)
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
    if (layout := map_of(device.register_map)) and layout.measurements:
        return [span.size for span in plan_spans(layout.measurements.polled(), device.max_read_registers)]
    return [sunspec_registers if isinstance(device, InverterConfig) else _SHORT_POLL]
