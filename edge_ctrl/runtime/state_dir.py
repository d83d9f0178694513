"""The folder that holds a site's lock, journal and release latch."""

import asyncio
import fcntl
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from edge_ctrl.problems import InputError, Problem, RunError
from edge_ctrl.saving import sync_folder

# Long enough for a controller that has just been killed to lose its lock.
_LOCK_ATTEMPTS = 10
_LOCK_RETRY_S = 0.05


class SiteBusyError(RunError):
    """Another process holds the site."""


@dataclass(frozen=True, slots=True)
class StateDir:
    path: Path

    @property
    def journal(self) -> Path:
        return self.path / "journal.json"

    @property
    def _latch(self) -> Path:
        return self.path / "released"

    def is_released(self) -> bool:
        return os.path.lexists(self._latch)

    def set_released(self, *, released: bool) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if released:
                os.close(open_as_owner(self._latch, os.O_RDONLY))
            else:
                self._latch.unlink(missing_ok=True)
            sync_folder(self.path)
        except OSError as error:
            raise self.unusable(error) from None

    @asynccontextmanager
    async def locked(self) -> AsyncIterator[None]:
        """Hold the site. The kernel ends the lock with the process, so it is never stale."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = open_as_owner(self.path / "lock", os.O_RDONLY)
        except OSError as error:
            raise self.unusable(error) from None
        try:
            await self._acquire(lock)
            yield
        finally:
            os.close(lock)

    async def _acquire(self, lock: int) -> None:
        for _ in range(_LOCK_ATTEMPTS):
            try:
                return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                await asyncio.sleep(_LOCK_RETRY_S)
        raise SiteBusyError(f"{self.path}: another edge-ctrl is already running this site. Stop it first.")

    def unusable(self, error: OSError) -> InputError:
        cause = f"state_dir cannot be used ({error.strerror})"
        return InputError(Problem(self.path, "", cause, "Name a folder that this user may write to."))


def open_as_owner(path: Path, flags: int) -> int:
    """Open or create a file that the service can use, whoever makes it and under whatever umask."""
    # Root must not follow a link that the service's user has planted.
    descriptor = os.open(path, flags | os.O_CREAT | os.O_NOFOLLOW, 0o664)
    file, folder = os.fstat(descriptor), path.parent.stat()
    if file.st_nlink == 1 and os.geteuid() in (0, file.st_uid):
        if os.geteuid() == 0 and folder.st_uid != 0:
            os.fchown(descriptor, folder.st_uid, folder.st_gid)
        if lacking := folder.st_mode & ~file.st_mode & 0o060:
            os.fchmod(descriptor, file.st_mode & 0o777 | lacking)
    return descriptor
