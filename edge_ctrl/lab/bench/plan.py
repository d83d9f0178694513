"""Decides each simulated device's kind, link and unit, and which faults it is to have when."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path

from edge_ctrl.lab.bench.config import (
    HIGHEST_UNIT,
    INVERTER_KINDS,
    METER_KINDS,
    MQTT_KINDS,
    BenchConfig,
    BenchDeviceConfig,
    DeviceOptions,
    FaultConfig,
)
from edge_ctrl.lab.bench.limits import limits_of
from edge_ctrl.problems import Problems, suggest
from simulators.devices.device import fixed_phase_count
from simulators.devices.faults import FaultKind, ScheduledFault
from simulators.plant.setup import PlantSetup
from simulators.vendors.catalogue import COMMANDED, READ_ONLY, VENDOR_KINDS, has_no_timer, takes_q

_REBOOT_S = 30.0
_ON_THE_WIRE = {"delay", "loss", "hang", "disconnect", "late_replies", "reboot"}
_ANY_DEVICE = _ON_THE_WIRE | {"frozen", "zero_readings", "misread_voltage", "stuck_voltage", "biased_voltage"}
_NEEDS_A_CONNECTION = {"one_connection", "idle_close", "slow_start", "resets"}
_NEEDS_MODBUS = {"busy", "garbled_replies"}
_NEEDS_Q_AND_TIMER = {"reversed_q", "dead_revert_timer"}
_NEEDS_COMMANDS = _NEEDS_Q_AND_TIMER | {
    "ignored_writes",
    "scale_error",
    "slow_commands",
    "lapsing_limit",
    "local_curve",
}
_SUNSPEC_OPTIONS = ("base_address", "percent_scale_factor", "revert_timer", "chain")


@dataclass(frozen=True, slots=True)
class Placement:
    name: str
    index: int
    """Among the inverters and then the meters."""
    is_meter: bool
    kind: str
    variant: int
    """How many of its kind come before it."""
    options: DeviceOptions
    link: str = ""
    unit: int | None = None
    """None leaves it to the make."""
    has_branch: bool = False
    capture: Path | None = None

    @property
    def transport(self) -> str:
        return "mqtt" if self.kind in MQTT_KINDS else self.options.transport or "tcp"

    @property
    def is_sunspec(self) -> bool:
        return self.kind not in (*MQTT_KINDS, *VENDOR_KINDS, "sma_native", "capture")

    def can_have(self, fault: FaultKind) -> bool:
        if fault in _NEEDS_A_CONNECTION:
            return self.transport in ("tcp", "rtu+tcp")
        if fault in _NEEDS_MODBUS:
            return self.transport != "mqtt"
        if self.capture:
            return fault in _ON_THE_WIRE or (fault == "wrong_transaction_id" and self.transport == "tcp")
        if self.kind in READ_ONLY and fault in _NEEDS_COMMANDS:
            return False
        if self.kind in COMMANDED and fault in (*_NEEDS_Q_AND_TIMER, "local_curve"):
            return (
                not has_no_timer(self.kind)
                if fault == "dead_revert_timer"
                else fault == "reversed_q" and takes_q(self.kind)
            )
        if fault in _NEEDS_Q_AND_TIMER and self.kind in ("opendtu", "ahoydtu"):
            return False
        special = {
            "wrong_transaction_id": self.transport == "tcp",
            "moving_scale_factors": self.is_sunspec,
            "swapped_words": self.kind == "sma_native",
            "misread_rating": self.transport != "mqtt" and not self.is_meter,
            "immovable_voltage": self.is_meter,
            "reversed_meter": self.has_branch,
        }
        return special.get(fault, fault in _ANY_DEVICE or not self.is_meter)


class BenchPlan:
    """Raises InputError, with `source` as the file, if the tables do not fit the plant."""

    def __init__(
        self, setup: PlantSetup, config: BenchConfig, faults: Sequence[FaultConfig], source: Path | str
    ) -> None:
        self._config, self._source = config, source
        self._problems = Problems()
        self.placements = {each.name: each for each in self._number_units(self._place(setup))}
        for entry in config.device:
            self._check_name(entry.name, "bench.device")
        self.faults = [
            scheduled
            for number, entry in enumerate(faults, start=1)
            for scheduled in self._schedule(entry, f"fault {number}")
        ]
        self._problems.raise_any()

    def _place(self, setup: PlantSetup) -> list[Placement]:
        config, placements = self._config, list[Placement]()
        entries = {entry.name: entry for entry in config.device}
        variants: Counter[tuple[bool, str]] = Counter()
        seats: Counter[str] = Counter()
        for index, name, is_meter, dealt_kind in _dealt(setup, config):
            entry = entries.get(name) or BenchDeviceConfig(name=name)
            kind = "capture" if entry.capture else entry.kind or dealt_kind
            options = DeviceOptions.model_validate({**_options(config), **_options(entry)})
            if count := fixed_phase_count(setup, index):
                if options.phases not in (None, count):
                    cause = (
                        f'phases is {options.phases}, but "{name}" is connected to {count} in the scenario'
                    )
                    self._problems.add(self._source, "bench", cause, "Remove phases.")
                options = options.model_copy(update={"phases": count})
            has_branch = is_meter and setup.meters[index - len(setup.inverters)].branch is not None
            placed = Placement(
                name, index, is_meter, kind, variants[is_meter, kind], options, has_branch=has_branch
            )
            variants[is_meter, kind] += 1
            link = f"named {entry.link}"
            if entry.link is None:
                link = f"{placed.transport} {seats[placed.transport] // config.units_per_link}"
                seats[placed.transport] += 1
            placements.append(replace(placed, link=link, unit=entry.unit, capture=entry.capture))
            self._check_entry(entry, placed)
        return placements

    def _check_entry(self, entry: BenchDeviceConfig, placed: Placement) -> None:
        place = f'bench.device "{entry.name}"'
        role, kinds = ("a meter", METER_KINDS) if placed.is_meter else ("an inverter", INVERTER_KINDS)
        if placed.kind not in (*kinds, "capture"):
            cause = f'kind "{placed.kind}" does not suit {role}'
            self._problems.add(self._source, place, cause, f"Choose from {', '.join(kinds)}.")
        unused = set() if placed.is_sunspec else set(_SUNSPEC_OPTIONS)
        if placed.transport == "mqtt":
            unused = {*DeviceOptions.model_fields, "link", "unit"}
            if placed.kind == "ahoydtu":
                unused.remove("phases")
        for key in sorted(unused & entry.model_fields_set):
            self._problems.add(
                self._source, place, f'{key} has no effect on kind "{placed.kind}"', "Remove it."
            )

    def _number_units(self, placements: list[Placement]) -> list[Placement]:
        links: dict[str, list[Placement]] = {}
        for placed in placements:
            if placed.transport != "mqtt":
                links.setdefault(placed.link, []).append(placed)
        for sharing in (each for each in links.values() if len(each) > 1):
            given = [placed.unit for placed in sharing if placed.unit]
            free = (unit for unit in range(1, HIGHEST_UNIT + 1) if unit not in given)
            for placed in sharing:
                placements[placed.index] = replace(placed, unit=placed.unit or next(free, None))
            self._check_link(sharing, given)
        return placements

    def _check_link(self, sharing: list[Placement], given_units: list[int]) -> None:
        place = f'the link of "{sharing[0].name}"'
        if len({placed.transport for placed in sharing}) > 1:
            self._problems.add(self._source, place, "its devices differ in transport", "Give them the same.")
        if len(set(given_units)) < len(given_units):
            self._problems.add(self._source, place, "two devices have one unit", "Give each its own.")
        if len(sharing) > HIGHEST_UNIT:
            self._problems.add(self._source, place, f"it has over {HIGHEST_UNIT} devices", "Split it.")

    def _check_name(self, name: str, place: str) -> bool:
        if name not in self.placements:
            mend = suggest(name, self.placements, "Name one of the scenario's inverters or meters.")
            self._problems.add(self._source, place, f'there is no device "{name}"', mend)
        return name in self.placements

    def _schedule(self, entry: FaultConfig, place: str) -> list[ScheduledFault]:
        able = [name for name, placed in self.placements.items() if placed.can_have(entry.kind)]
        mend = "Change the fault, or the device's kind or transport."
        for name in entry.devices or ():
            if self._check_name(name, place) and name not in able:
                self._problems.add(self._source, place, f'"{name}" cannot have a "{entry.kind}" fault', mend)
        if not able and not entry.devices:
            self._problems.add(self._source, place, f'no device can have a "{entry.kind}" fault', mend)
        end_s = entry.at_s + (entry.duration_s or (_REBOOT_S if entry.kind == "reboot" else math.inf))
        return [ScheduledFault(name, entry.fault(), entry.at_s, end_s) for name in entry.devices or able]


def _dealt(setup: PlantSetup, config: BenchConfig) -> Iterator[tuple[int, str, bool, str]]:
    kinds = config.inverter_kinds
    if "inverter_kinds" not in config.model_fields_set and any(map(limits_of, setup.meters)):
        # Only an inverter that stores its fallback keeps a limit once the controller has gone.
        kinds = ["sunspec_7xx"]
    for index, (inverter, kind) in enumerate(zip(setup.inverters, cycle(kinds))):
        yield index, inverter.name, False, kind
    for index, (meter, meter_kind) in enumerate(zip(setup.meters, cycle(config.meter_kinds))):
        yield len(setup.inverters) + index, meter.name, True, meter_kind


def _options(table: DeviceOptions) -> dict[str, object]:
    return table.model_dump(include=set(DeviceOptions.model_fields), exclude_none=True)
