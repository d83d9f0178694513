"""The tables of a pandapower JSON file."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edge_ctrl.problems import InputError, Problem
from edge_ctrl.textfile import MIB, read_text

_LARGEST_FILE = 256 * MIB
_LARGEST_NUMBER = 1e15
_MODEL_OPTIONS = ("consider_line_temperature", "tdpf", "trafo_model", "voltage_depend_loads")
_SAVE_AGAIN = "Save the network with to_json, from pandapower 2 or newer."


class Row:
    """One element. Its getters refuse what cannot be used, and name the place."""

    def __init__(self, path: Path, table: str, index: int, cells: Mapping[str, object]) -> None:
        self._path, self.table, self.index, self._cells = path, table, index, cells

    def has(self, column: str) -> bool:
        cell = self._cells.get(column)
        return cell is not None and not (isinstance(cell, float) and math.isnan(cell))

    def number(self, column: str, default: float | None = None) -> float:
        if not self.has(column) and default is not None:
            return default
        cell = self._cells.get(column)
        if not isinstance(cell, int | float) or not abs(cell) < _LARGEST_NUMBER:
            mend = "Give it a value." if column in self._cells else _SAVE_AGAIN
            raise self.refusal(f"{column} is not a usable number", mend)
        return float(cell)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1 / _LARGEST_NUMBER:
            raise self.refusal(f"{column} is {value:g}", "Give it a value above 0.")
        return value

    def text(self, column: str) -> str:
        cell = self._cells[column] if self.has(column) else ""
        return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()

    @property
    def in_service(self) -> bool:
        return bool(self.number("in_service", 1))

    def refusal(self, cause: str, mend: str) -> InputError:
        return InputError(Problem(self._path, f"{self.table} {self.index}", cause, mend))


class Tables:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            saved = json.loads(read_text(path, max_bytes=_LARGEST_FILE))
            self._fields: dict[str, Any] = dict(_unwrapped(saved["_object"]))
        except json.JSONDecodeError as error:
            cause = f"this is not JSON ({error.msg})"
            raise InputError(Problem(path, f"line {error.lineno}", cause, _SAVE_AGAIN)) from None
        except (KeyError, TypeError, ValueError, RecursionError):
            raise InputError(Problem(path, "", "is not a pandapower network", _SAVE_AGAIN)) from None
        frequency_hz = self._fields.get("f_hz", 50)
        # A numpy number is saved in a wrapper.
        frequency_hz = frequency_hz.get("_object") if isinstance(frequency_hz, dict) else frequency_hz
        self.frequency_hz = Row(path, "network", 0, {"f_hz": frequency_hz}).positive("f_hz")
        options = self._fields.get("user_pf_options")
        self.options = [name for name in _MODEL_OPTIONS if isinstance(options, dict) and name in options]
        """The saved options that change the results of pandapower's own power flow."""

    def __getitem__(self, table: str) -> list[Row]:
        """A table that the file lacks is empty."""
        if table not in self._fields:
            return []
        try:
            frame = _unwrapped(self._fields[table]["_object"])
            return [
                Row(self.path, table, int(index), dict(zip(frame["columns"], cells, strict=True)))
                for index, cells in zip(frame["index"], frame["data"], strict=True)
            ]
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
            raise InputError(Problem(self.path, table, "this table is damaged", _SAVE_AGAIN)) from None

    def in_service(self, table: str) -> list[Row]:
        return [row for row in self[table] if row.in_service]


def _unwrapped(content: Any) -> Any:
    return json.loads(content) if isinstance(content, str) else content
