"""The run record: the settings of the running or last service, for when the site file no longer gives them.

It is the folder `last-run`, with `settings.json` and copies of the maps and the sensitivity.
Passwords and keys are named in it, and never copied.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edge_ctrl.config.devices import DeviceConfig, InverterConfig
from edge_ctrl.config.relay import RelayFile
from edge_ctrl.config.site import Site
from edge_ctrl.config.toml.reader import validate_toml
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.state.state_dir import StateDir, make_folder_as_owner, open_as_owner
from edge_ctrl.saving import sync_folder
from edge_ctrl.tables.sensitivity import Sensitivity, write_sensitivity

_FORMAT = 1
_FOLDER, _SETTINGS, _RUNNING = "last-run", "settings.json", "running"
_MAP_KEYS = ("register_map", "topic_map")


@dataclass(frozen=True, slots=True)
class RunRecord:
    site_paths: list[Path]
    folders: list[StateDir]
    site: Site
    former_inverters: list[InverterConfig]
    """Those that have left the site file, but that the journal still names."""
    has_stopped: bool
    """False while the service runs, and after a crash or a handover."""
    file: os.stat_result

    @property
    def inverters(self) -> list[InverterConfig]:
        """All that the service, or one before it, was allowed to command."""
        return [*filter(self.site.is_active, self.site.inverters), *self.former_inverters]


def read_record(folder: StateDir) -> RunRecord | None:
    """None unless the folder holds a whole record that a service has written into this very folder."""
    path = folder.path / _FOLDER / _SETTINGS
    try:
        _check_owner(path.parent)
        data = json.loads(path.read_bytes())
        folders = [StateDir(Path(each)) for each in data["folders"]]
        if data["format"] != _FORMAT or os.path.realpath(folder.path) not in data["folders"]:
            return None
        site = validate_toml(data["site"], RelayFile if data["is_relay"] else Site, path)
        former = [validate_toml(table, InverterConfig, path) for table in data["former_inverters"]]
        has_stopped = not path.with_name(_RUNNING).exists()
        return RunRecord(list(map(Path, data["site_paths"])), folders, site, former, has_stopped, path.stat())
    except (OSError, ValueError, KeyError, TypeError, InputError):
        return None


class RecordWriter:
    """Keeps what it writes in memory, so that it can write it again when the files have gone."""

    def __init__(
        self,
        site_paths: Sequence[Path],
        folders: Sequence[StateDir],
        site: Site,
        sensitivity: Sensitivity | None,
        former_inverters: Sequence[InverterConfig],
    ) -> None:
        self.inverters = [*filter(site.is_active, site.inverters), *former_inverters]
        self._site_paths, self._folders = site_paths, folders
        self._site, self._sensitivity, self._former_inverters = site, sensitivity, former_inverters
        self._maps: dict[str, bytes] = {}
        self._settings = b""
        # It can be large, so it stays out of the run folder, which may be in memory.
        self._sensitivity_path = folders[0].path / _FOLDER / "sensitivity.csv"

    def _describe(self) -> bytes:
        table = self._site.model_dump(by_alias=True, exclude_unset=True)
        table["inverter"] = list(map(self._table_of, self._site.inverters))
        table["meter"] = list(map(self._table_of, self._site.meters))
        if self._sensitivity:
            table["control"]["sensitivity"] = self._sensitivity_path
        settings = {
            "format": _FORMAT,
            "site_paths": self._site_paths,
            "folders": [os.path.realpath(folder.path) for folder in self._folders],
            "is_relay": isinstance(self._site, RelayFile),
            "site": table,
            "former_inverters": list(map(self._table_of, self._former_inverters)),
        }
        return json.dumps(settings, default=str, indent=1).encode()

    def _table_of(self, device: DeviceConfig) -> dict[str, Any]:
        table = device.model_dump(by_alias=True, exclude_unset=True)
        for key in table.keys() & _MAP_KEYS:
            with suppress(OSError):
                content = table[key].read_bytes()
                # The copy keeps the file's name, which is part of an MQTT device's address.
                table[key] = f"map-{hashlib.sha256(content).hexdigest()[:16]}/{table[key].name}"
                self._maps[table[key]] = content
        return table

    def write(self) -> list[str]:
        """Write the record into every folder, and describe each failure."""
        self._settings = self._settings or self._describe()
        failures = []
        for folder in self._folders:
            try:
                self._write_into(folder.path / _FOLDER)
            except OSError as error:
                failures.append(f"{folder.path}: {error.strerror}")
                # An older record must not pass for this one.
                with suppress(OSError):
                    (folder.path / _FOLDER / _SETTINGS).unlink()
        try:
            if self._sensitivity and self._sensitivity_path.with_name(_SETTINGS).exists():
                write_sensitivity(self._sensitivity_path, self._sensitivity)
                self._sensitivity_path.chmod(0o640)
        except (OSError, InputError) as error:
            failures.append(str(error))
        return failures

    def _write_into(self, record: Path) -> None:
        make_folder_as_owner(record, 0o750)
        _check_owner(record)
        for name, content in {**self._maps, _RUNNING: b"", _SETTINGS: self._settings}.items():
            _put(record / name, content)
        for unused in set(record.glob("map-*")) - {(record / name).parent for name in self._maps}:
            shutil.rmtree(unused)


def note_clean_stop(folders: Sequence[StateDir]) -> None:
    for folder in folders:
        with suppress(OSError):
            (folder.path / _FOLDER / _RUNNING).unlink()


def _check_owner(record: Path) -> None:
    """The operators' group may write in the state folder, but must not choose the service's settings."""
    found = record.lstat()
    if found.st_mode & 0o022 or found.st_uid not in (0, os.geteuid(), record.parent.stat().st_uid):
        raise PermissionError(0, f"{record.name} is open to another user")


def _put(path: Path, content: bytes) -> None:
    """Replace a file whole. One that is unchanged needs no disk space, and is only marked as new."""
    with suppress(OSError):
        if path.read_bytes() == content:
            os.utime(path)
            return
    make_folder_as_owner(path.parent, 0o750)
    draft = path.with_name(f"{path.name}.new")
    with os.fdopen(open_as_owner(draft, os.O_WRONLY | os.O_TRUNC), "wb") as file:
        os.fchmod(file.fileno(), 0o640)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)
