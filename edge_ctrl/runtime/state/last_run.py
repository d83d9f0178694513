"""Finds the running or last service of a site, whatever has become of the site file."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from edge_ctrl.config.site import Site, load_site
from edge_ctrl.config.site_draft import named_state_dir
from edge_ctrl.runtime.state.run_folder import UNIT_NAMES, find_run_folders, names_of
from edge_ctrl.runtime.state.run_record import RunRecord, read_record
from edge_ctrl.runtime.state.state_dir import StateDir, is_locked, modified_at_ns


@dataclass(frozen=True, slots=True)
class LastRun:
    site_path: Path
    folders: list[StateDir]
    """Empty for a site that has no state."""
    record: RunRecord | None
    """None before the first start, and after a version that kept no record."""

    @property
    def is_running(self) -> bool:
        return any(is_locked(folder.lock) for folder in self.folders)

    @property
    def is_released(self) -> bool:
        return any(folder.is_released() for folder in self.folders)

    def check_access(self) -> None:
        """Refuse a user who may open none of the service's locks, and so cannot tell whether it runs."""
        refusal = None
        for folder in self.record.folders if self.record else self.folders[:1]:
            try:
                with folder.lock.open("rb"):
                    return
            except OSError as error:
                refusal = folder.unusable(error) if isinstance(error, PermissionError) else refusal
        if refusal:
            raise refusal

    def site(self) -> Site:
        """The recorded settings, or the site file's if there is no record."""
        return self.record.site if self.record else load_site(self.site_path)

    def site_file(self) -> Site | None:
        """The site file as it is now, if it is valid."""
        # No fault that a file can cause may stand in the way of a release.
        with suppress(Exception):
            return load_site(self.site_path)
        return None


def find_last_run(site_path: Path) -> LastRun:
    """The latest record of a service that ran this path, or else whatever is in the file's state_dir."""
    site_path = site_path.absolute()
    state_dir, names = named_state_dir(site_path), set(names_of(site_path))
    named = [StateDir(Path(os.path.realpath(state_dir)))] if state_dir else []
    run_folders = find_run_folders(site_path, state_dir)
    # A reboot empties the run folders of the systemd units.
    of_units = [StateDir(Path("/var/lib", unit)) for unit in UNIT_NAMES]
    records = {each: record for each in {*named, *run_folders, *of_units} if (record := read_record(each))}
    of_this_path = [record for record in records.values() if names & set(record.site_paths)]
    candidates = of_this_path or [records[each] for each in named if each in records]
    record = max(candidates, key=lambda record: record.file.st_mtime_ns, default=None)
    folders = [each for each in record.folders if each.exists()] if record else named
    return LastRun(site_path, list(dict.fromkeys([*folders, *run_folders])), record)


def find_every_run(site_path: Path) -> list[LastRun]:
    """Find the last run, and also a state_dir that the file names now, if `verify` or the like used it."""
    runs = [find_last_run(site_path)]
    if state_dir := named_state_dir(site_path):
        named = StateDir(Path(os.path.realpath(state_dir)))
        if named not in runs[0].folders and (modified_at_ns(named.journal) or named.latches()):
            runs.append(LastRun(runs[0].site_path, [named], read_record(named)))
    return runs
