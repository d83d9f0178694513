"""Decides which units to ask, and which of the devices found become entries of the site file."""

import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from statistics import fmean

from device_drivers.modbus.transport.endpoint import Endpoint, parse_endpoint
from edge_ctrl.commission import scan_report
from edge_ctrl.commission.scan import Found
from edge_ctrl.commission.setup.site_text import SiteText
from edge_ctrl.config.devices import DeviceConfig
from edge_ctrl.config.site import Site

_FURTHEST_FROM_NOMINAL_PU = 0.2


@dataclass(frozen=True, slots=True)
class Added:
    name: str
    kind: str
    manufacturer: str | None
    model: str | None
    rated_kw: float | None
    v_nominal_v: float
    warnings: list[str]


@dataclass(slots=True)
class Outcome:
    added: list[Added] = field(default_factory=list)
    already_listed: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    """A sentence for each address or device that could not be added."""


def listed_at(site: Site, endpoint: Endpoint, unit_ids: Sequence[int]) -> list[DeviceConfig]:
    """The site's devices at this endpoint, with one of these unit ids if any is given."""
    return [
        device
        for device in site.devices
        if device.driver != "mqtt"
        and parse_endpoint(device.url).place == endpoint.place
        and (not unit_ids or device.unit in unit_ids)
    ]


def add_entries(text: SiteText, scans: Sequence[tuple[Found, scan_report.Keys]], outcome: Outcome) -> None:
    """Each device comes with the keys of its connection. They are appended together, since that validates."""
    taken = {device.name.casefold() for device in text.site.devices}
    seen: dict[object, str] = {}
    blocks = []
    for found, connection in scans:
        about = found.description
        ((kind, (entry,)),) = tomllib.loads(scan_report.as_toml([found], connection)).items()
        if "v_nominal_v" not in entry:
            outcome.failures.append(
                f"Unit {found.unit} at {entry['url']} is left out, since it shows no usual voltage. "
                "Try again when it is awake, or give --v-nominal."
            )
            continue
        name = next(each for each in _variants(entry["name"]) if each.casefold() not in taken)
        taken.add(name.casefold())
        keys = {**connection, "name": name}
        if text.site.mode == "active" and not found.is_meter:
            # Nobody has verified it yet, and the next reload would otherwise command it.
            keys["mode"] = "shadow"
        blocks.append(scan_report.as_toml([found], keys).strip("\n"))

        warnings = [*scan_report.warnings_about(found, [found]), *_missing_keys(found)]
        warnings += _nominal_doubts(found, entry["v_nominal_v"])
        twin = seen.setdefault(scan_report.identity(found), name)
        if about.serial and twin != name:
            warnings.append(f"{twin} has the same serial number. If it is one device, keep one entry.")
        make = about.manufacturer, about.model
        outcome.added.append(Added(name, kind, *make, about.ratings.rated_kw, entry["v_nominal_v"], warnings))
    if blocks:
        text.append("\n\n".join(blocks))


def _variants(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name}-{number}" for number in count(2))


def _nominal_doubts(found: Found, nominal_v: float) -> Iterator[str]:
    """One --v-nominal is given for all devices, but some of them measure between lines."""
    volts = found.reading.phase_voltages_v
    if volts and abs(fmean(volts) / nominal_v - 1) > _FURTHEST_FROM_NOMINAL_PU:
        yield f"It shows {fmean(volts):.0f} V, far from its v_nominal_v of {nominal_v:g}. Correct that key."


def _missing_keys(found: Found) -> Iterator[str]:
    about = found.description
    if found.is_only_read:
        yield 'This make is only read, so that its voltage counts. Its entry has mode = "shadow".'
    if found.is_meter or found.is_only_read:
        return
    if about.ratings.rated_kw is None:
        yield "It reports no rating, and cannot be commanded until its entry has rated_kw."
    if any(control and not control.has_revert_timer for control in (about.p_control, about.q_control)):
        yield "A control has no revert timer, and is not used unless its entry has allow_no_revert = true."
