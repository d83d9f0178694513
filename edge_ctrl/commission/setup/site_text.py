"""A site file as text that only grows at its end, so that every line and comment stays where it is."""

import re
from collections.abc import Iterator
from pathlib import Path

from edge_ctrl.config.section import Conflict
from edge_ctrl.config.site import NEEDS_INVERTER, Site
from edge_ctrl.config.toml.reader import validate_toml
from edge_ctrl.config.toml.syntax import MAX_TOML_BYTES, parse_toml_text
from edge_ctrl.config.toml.writer import toml_line
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.saving import write_output
from edge_ctrl.textfile import read_bytes, read_text

# The systemd unit reads its site file from the first folder, and may write only to the second.
_INSTALLED_CONFIG, _INSTALLED_STATE = Path("/etc/edge-ctrl"), "/var/lib/edge-ctrl"

_HEAD = """\
# An edge-ctrl site. Run `edge-ctrl check` on this file after every change.

# What the status page calls this site.
# name = "Mill Lane"

# In shadow mode edge-ctrl reads, decides and records, but writes to no inverter.
# Change this to "active", and run `edge-ctrl verify` before you start the service again.
mode = "shadow"

# The folder for the lock, the journal, the history and the model that is learned.
{state_dir}

[control]
# No inverter is curtailed while every voltage is inside this band.
v_min_pu = 0.95
v_max_pu = 1.05
"""


class _UnfinishedSite(Site):
    """A site that may still lack its first inverter."""

    def conflicts(self) -> Iterator[Conflict]:
        return (conflict for conflict in super().conflicts() if conflict != NEEDS_INVERTER)


class SiteText:
    """It is valid at all times. A file that does not exist, or holds no key, starts as a shadow site."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text, self._line_end = "", "\n"
        if path.exists():
            self._text = read_text(path, max_bytes=MAX_TOML_BYTES)
            self._line_end = "\r\n" if b"\r" in read_bytes(path, max_bytes=MAX_TOML_BYTES) else "\n"
        keys = parse_toml_text(path, self._text)
        self.is_new = not keys
        # The reader accepts [[Inverter]] too, but not two spellings in one file.
        self._spelling = {key.casefold(): key for key in keys}
        self.site = self._validated(self._text)
        if self.is_new:
            self.append(_HEAD.format(state_dir=toml_line("state_dir", _state_dir_for(path))))

    def append(self, block: str) -> None:
        """Add lines after an empty one. An InputError leaves the text as it was."""
        block = re.sub(r"(?m)^\[\[(\w+)\]\]", lambda m: f"[[{self._spelling.get(m[1], m[1])}]]", block)
        text = self._text + ("\n" * (2 - self._text.endswith("\n")) if self._text else "")
        text += block.strip("\n") + "\n"
        try:
            parse_toml_text(self.path, text)
        except InputError:
            cause = "no table can be added to a list of devices that is written inline, in [ ]"
            mend = "Write each device as an [[inverter]] or [[meter]] table."
            raise InputError(Problem(self.path, "", cause, mend)) from None
        self.site, self._text = self._validated(text), text

    def save(self) -> None:
        write_output(self.path, self._text.replace("\n", self._line_end))

    def _validated(self, text: str) -> Site:
        return validate_toml(parse_toml_text(self.path, text), _UnfinishedSite, self.path)


def _state_dir_for(path: Path) -> str:
    """Two site files in one folder must not share their state."""
    if path.absolute() == _INSTALLED_CONFIG / "site.toml":
        return _INSTALLED_STATE
    return "state" if path.stem == "site" else f"{path.stem}-state"
