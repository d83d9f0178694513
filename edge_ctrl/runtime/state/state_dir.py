"""A folder that holds a site's lock, journal and release latch."""

import asyncio
import fcntl
import hashlib
import os
import secrets
import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from edge_ctrl.problems import InputError, Problem, RunError
from edge_ctrl.saving import sync_folder

# Long enough for a controller that has just been killed to lose its lock.
_LOCK_ATTEMPTS = 10
_LOCK_RETRY_S = 0.05
SITE_LATCH = "released"
_DIGEST_LENGTH = 16


class SiteBusyError(RunError):
    """Another process holds the site."""


@dataclass(frozen=True, slots=True)
class StateDir:
    """The site file's `state_dir`, or a run folder, which holds copies of the same files."""

    path: Path

    @property
    def journal(self) -> Path:
        return self.path / "journal.json"

    @property
    def lock(self) -> Path:
        return self.path / "lock"

    def exists(self) -> bool:
        return modified_at_ns(self.path) != 0

    def make(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self.unusable(error) from None

    def is_released(self) -> bool:
        return os.path.lexists(self.path / SITE_LATCH)

    def latches(self) -> set[str]:
        """The names of the release latches that are set: the site's, and those of single inverters."""
        found = {SITE_LATCH} if self.is_released() else set()
        with suppress(OSError):
            found.update(each.name for each in self.path.glob(f"{SITE_LATCH}-{'[0-9a-f]' * _DIGEST_LENGTH}"))
        return found

    def set_released(self, latch: str = SITE_LATCH, *, released: bool) -> None:
        try:
            if released:
                self.path.mkdir(parents=True, exist_ok=True)
                os.close(open_as_owner(self.path / latch, os.O_RDONLY))
            else:
                (self.path / latch).unlink(missing_ok=True)
            sync_folder(self.path)
        except OSError as error:
            raise self.unusable(error) from None

    @asynccontextmanager
    async def locked(self) -> AsyncIterator[os.stat_result]:
        """Hold the site, and tell which file is locked. The kernel ends the lock with the process."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = open_as_owner(self.lock, os.O_RDONLY, is_private=True)
        except OSError as error:
            raise self.unusable(error) from None
        try:
            await self._acquire(lock)
            yield os.fstat(lock)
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


def latch_of(inverter_name: str) -> str:
    """The latch that releases one inverter. It holds a digest, since a name may hold any character."""
    return f"{SITE_LATCH}-{hashlib.sha256(inverter_name.casefold().encode()).hexdigest()[:_DIGEST_LENGTH]}"


def is_locked(path: Path) -> bool:
    """Whether a living process holds an exclusive lock on this file."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def open_as_owner(path: Path, flags: int, *, is_private: bool = False) -> int:
    """Open or create a file that the service can use, whoever makes it and under whatever umask.

    Other users cannot open a private file. Locks are private, since reading a file is enough to lock it.
    """
    # Root must not follow a link that the service's user has planted.
    descriptor = os.open(path, flags | os.O_CREAT | os.O_NOFOLLOW, 0o660 if is_private else 0o664)
    file, folder = os.fstat(descriptor), path.parent.stat()
    # On a read-only file system the file serves as it is.
    with suppress(OSError):
        if file.st_nlink == 1 and os.geteuid() in (0, file.st_uid):
            if os.geteuid() == 0 and folder.st_uid != 0:
                os.fchown(descriptor, folder.st_uid, folder.st_gid)
            mode = file.st_mode & (0o770 if is_private else 0o777) | folder.st_mode & 0o060
            if mode != stat.S_IMODE(file.st_mode):
                os.fchmod(descriptor, mode)
    return descriptor


def replace_as_owner(path: Path, content: bytes) -> None:
    """Replace a file whole and durably, with one that the service can read whoever wrote it."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with os.fdopen(open_as_owner(draft, os.O_WRONLY | os.O_EXCL), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def make_folder_as_owner(path: Path, mode: int) -> None:
    """Make a folder, unless it exists. If root makes it, it belongs to the owner of its parent."""
    with suppress(FileExistsError):
        path.mkdir(mode)
        parent = path.parent.stat()
        if os.geteuid() == 0 and parent.st_uid != 0:
            os.chown(path, parent.st_uid, parent.st_gid, follow_symlinks=False)


def modified_at_ns(path: Path) -> int:
    """0 for a file that is missing or cannot be looked at."""
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return 0
