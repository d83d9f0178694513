"""The bench's output folder, in which it replaces only what it wrote itself."""

import hashlib
from contextlib import suppress
from pathlib import Path

from edge_ctrl.lab.bench.testbed import SENSITIVITY_FILE, SITE_FILE
from edge_ctrl.problems import Problems
from edge_ctrl.saving import write_output

_RECORD = ".bench-checksums"


def check_folder(folder: Path) -> None:
    recorded = ""
    with suppress(OSError):
        recorded = (folder / _RECORD).read_text(encoding="ascii", errors="replace")
    problems = Problems()
    for path, checksum in _checksums(folder).items():
        if checksum not in recorded:
            cause = "would be replaced, but is not as a bench left it"
            problems.add(path, "", cause, "Rename or remove it, or choose another folder with --out.")
    problems.raise_any()


def claim_folder(folder: Path) -> None:
    """Note the files that are there now as the bench's own."""
    lines = (f"{checksum}  {path.name}\n" for path, checksum in _checksums(folder).items())
    write_output(folder / _RECORD, "".join(lines))


def _checksums(folder: Path) -> dict[Path, str]:
    checksums = {}
    for path in (folder / SITE_FILE, folder / SENSITIVITY_FILE):
        with suppress(OSError):
            if path.is_file():
                checksums[path] = "unreadable"
                with path.open("rb") as file:
                    checksums[path] = hashlib.file_digest(file, "sha256").hexdigest()
    return checksums
