"""What can still be learnt from a site file that has mistakes in it."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from edge_ctrl.config.devices import repeated_names
from edge_ctrl.config.site import NEEDS_STATE_DIR, Site
from edge_ctrl.config.toml.shape import TomlShape
from edge_ctrl.config.toml.syntax import MAX_TOML_BYTES, parse_toml
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.textfile import read_text


class SiteDraft:
    """A site file that is parsed but not validated. It raises InputError only if the file is not TOML."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._data = TomlShape(Site, parse_toml(path), ()).data
        control = self._data.get("control")
        self.state_dir = _beside(path, self._data.get("state_dir"))
        self.sensitivity = _beside(path, control.get("sensitivity") if isinstance(control, dict) else None)
        self.inverter_names = self._names("inverter")
        self.meter_names = self._names("meter")

    def problems_across_tables(self) -> list[Problem]:
        conflicts = list(repeated_names([*self.inverter_names, *self.meter_names]))
        if self._data.get("mode") == "active" and "state_dir" not in self._data:
            conflicts.append(NEEDS_STATE_DIR)
        return [Problem(self._path, "", cause, mend) for _, cause, mend in conflicts]

    def _names(self, key: str) -> list[str]:
        tables = self._data.get(key)
        names = (
            [table.get("name") for table in tables if isinstance(table, dict)]
            if isinstance(tables, list)
            else []
        )
        return [name.strip() for name in names if isinstance(name, str) and name.strip()]


def named_state_dir(path: Path) -> Path | None:
    """The file's state_dir, even if other lines in it are not TOML."""
    with suppress(InputError, ValueError, RecursionError):
        if line := re.search(r"(?m)^[ \t]*state_dir[ \t]*=.*", read_text(path, max_bytes=MAX_TOML_BYTES)):
            return _beside(path, tomllib.loads(line[0])["state_dir"])
    # The key may be spelt in another way that the reader accepts.
    with suppress(Exception):
        return SiteDraft(path).state_dir
    return None


def _beside(path: Path, value: Any) -> Path | None:
    is_path = isinstance(value, str) and value.strip() and "\0" not in value
    return path.parent / value.strip() if is_path else None
