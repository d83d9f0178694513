"""The run folder: a second copy of a site's state, which is found from the site file's path alone.

The state folder is named inside the site file, so a mistake in that file hides it, and it may be deleted or
turn read-only. The lock, the journal, the release latch and the run record are therefore kept in both.
"""

import hashlib
import os
import stat
from contextlib import suppress
from pathlib import Path

from edge_ctrl.runtime.state.state_dir import StateDir, make_folder_as_owner

UNIT_NAMES = ("edge-ctrl", "edge-ctrl-relay")
"""The systemd units keep their run folders under /run, and their state under /var/lib, by these names."""


def names_of(site_path: Path) -> list[Path]:
    """The file's own absolute path, and the path that it leads to if it is a link. It need not exist."""
    own = Path(os.path.realpath(site_path.parent), site_path.name)
    return list(dict.fromkeys([own, Path(os.path.realpath(site_path))]))


def find_run_folders(site_path: Path, state_dir: Path | None) -> list[StateDir]:
    """Find the run folders that exist, and that no other user can have made."""
    found = []
    for name in names_of(site_path):
        users = {0, os.geteuid()}
        for path in filter(None, (name.parent, state_dir)):
            with suppress(OSError):
                users.add(path.stat().st_uid)
        places = _places(name, [Path("/run", unit) for unit in UNIT_NAMES], users)
        found += [StateDir(place) for place in places if _is_trusted(place, users)]
    return list(dict.fromkeys(found))


def make_run_folders(site_path: Path) -> None:
    """Make one for each of the file's names, in the first place where this user may write."""
    for name in names_of(site_path):
        for place in _places(name, [], {os.geteuid()}):
            with suppress(OSError):
                make_folder_as_owner(place, 0o770)
                if _is_trusted(place, {0, os.geteuid()}) and os.access(place, os.W_OK):
                    break


def _places(name: Path, unit_folders: list[Path], users: set[int]) -> list[Path]:
    digest = hashlib.sha256(os.fsencode(name)).hexdigest()[:16]
    own_unit = [Path(folder) for folder in os.environ.get("RUNTIME_DIRECTORY", "").split(":")[:1] if folder]
    return [
        *(Path(os.path.realpath(folder), digest) for folder in [*own_unit, *unit_folders]),
        name.parent / f".{name.name}.run",
        *(Path(os.path.realpath("/tmp"), f"edge-ctrl-{user}-{digest}") for user in sorted(users)),
    ]


def _is_trusted(place: Path, users: set[int]) -> bool:
    """Where every user may make a folder, as in /tmp, only one that `users` own is trusted."""
    try:
        folder, parent = place.lstat(), place.parent.stat()
    except OSError:
        return False
    return stat.S_ISDIR(folder.st_mode) and (folder.st_uid in users or not parent.st_mode & stat.S_IWOTH)
