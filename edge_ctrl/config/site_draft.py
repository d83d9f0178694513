"""What can still be learnt from a site file that has mistakes in it."""

from pathlib import Path
from typing import Any

from edge_ctrl.config.devices import repeated_names
from edge_ctrl.config.site import NEEDS_STATE_DIR, Site
from edge_ctrl.config.toml_shape import Layout
from edge_ctrl.config.toml_syntax import parse_toml
from edge_ctrl.problems import Problem


class SiteDraft:
    """Raises InputError only when the file is not TOML at all."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._data = Layout(Site, parse_toml(path), ()).data
        control = self._data.get("control")
        self.state_dir = self._beside(self._data.get("state_dir"))
        self.sensitivity = self._beside(control.get("sensitivity") if isinstance(control, dict) else None)
        self.inverter_names = self._names("inverter")
        self.meter_names = self._names("meter")

    def problems_across_tables(self) -> list[Problem]:
        conflicts = list(repeated_names([*self.inverter_names, *self.meter_names]))
        if self._data.get("mode") == "active" and "state_dir" not in self._data:
            conflicts.append(NEEDS_STATE_DIR)
        return [Problem(self._path, "", cause, mend) for _, cause, mend in conflicts]

    def _beside(self, value: Any) -> Path | None:
        return self._path.parent / value.strip() if isinstance(value, str) and value.strip() else None

    def _names(self, key: str) -> list[str]:
        tables = self._data.get(key)
        names = (
            [table.get("name") for table in tables if isinstance(table, dict)]
            if isinstance(tables, list)
            else []
        )
        return [name.strip() for name in names if isinstance(name, str) and name.strip()]
