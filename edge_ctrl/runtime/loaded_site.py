"""Everything that the service needs from disk, read and checked before a device is touched."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edge_ctrl.config.relay import RelayFile, load_relay
from edge_ctrl.config.site import Site, load_site
from edge_ctrl.config.site_draft import SiteDraft
from edge_ctrl.problems import InputError, Problem, Problems
from edge_ctrl.runtime.devices.device_tasks import DeviceTasks
from edge_ctrl.tables.sensitivity import Absent, Sensitivity, read_sensitivity


@dataclass(frozen=True, slots=True, eq=False)
class LoadedSite:
    site: Site
    sensitivity: Sensitivity | None
    """It may lack some of the site's devices."""

    def compact(self) -> "LoadedSite":
        """The service keeps the sensitivity beside its model, where seven digits are more than enough."""
        if (given := self.sensitivity) is None:
            return self
        return LoadedSite(self.site, replace(given, matrix=given.matrix.astype(np.float32)))


def load_site_files(path: Path) -> LoadedSite:
    try:
        site = load_site(path)
    except InputError as error:
        raise InputError(*dict.fromkeys([*error.problems, *_hidden_problems(SiteDraft(path))])) from None
    problems = Problems()
    with problems.gathering():
        loaded = load_named_files(path, site)
    # Recorded settings skip this, since a webhook's lost token must not keep control from coming back.
    if site.control_room.is_used:
        from edge_ctrl.runtime.control_room.interfaces import check_interfaces

        with problems.gathering():
            check_interfaces(path, site)
    problems.raise_any()
    return loaded


def load_named_files(path: Path, site: Site) -> LoadedSite:
    """Read the files that a valid site file names."""
    problems = _problems_around(path, site)
    sensitivity = None
    if site.control.sensitivity:
        names = [each.name for each in site.inverters], [each.name for each in site.meters]
        with problems.gathering():
            absent: Absent = "allowed" if site.learns else "unless_renamed"
            sensitivity = read_sensitivity(site.control.sensitivity, *names, absent)
    elif not site.learns or site.control.objective != "band":
        cause = "no sensitivity file is named, and "
        cause += "the reference objective cannot learn one" if site.learns else "learn is false"
        mend = 'Make one with `edge-ctrl identify`, and add sensitivity = "sensitivity.csv".'
        problems.add(path, "[control]", cause, mend)
    problems.raise_any()
    return LoadedSite(site, sensitivity)


def load_relay_files(path: Path) -> RelayFile:
    file = load_relay(path)
    _problems_around(path, file).raise_any()
    return file


def _problems_around(path: Path, site: Site) -> Problems:
    """Find the problems of the maps, secrets and state folder that a valid site file names."""
    problems = Problems()
    with problems.gathering():
        DeviceTasks(site.devices)
    if site.mqtt:
        from edge_ctrl.runtime.devices.mqtt_factory import load_broker

        with problems.gathering():
            load_broker(site.mqtt.url, site.mqtt)
    # Write access is not tested, because `check` often runs as another user than the service.
    with suppress(OSError):
        if site.state_dir and site.state_dir.is_file():
            problems.add(path, "", f"state_dir names a file, {site.state_dir}", "Name a folder.")
    return problems


def _hidden_problems(draft: SiteDraft) -> list[Problem]:
    """Find the problems that would otherwise show only after those of the site file are mended."""
    problems = Problems()
    problems.found += draft.problems_across_tables()
    names_are_usable = draft.inverter_names and not problems.found
    if draft.sensitivity and (names_are_usable or not draft.sensitivity.exists()):
        with problems.gathering():
            read_sensitivity(draft.sensitivity, draft.inverter_names, draft.meter_names, "allowed")
    return problems.found
