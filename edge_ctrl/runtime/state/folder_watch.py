"""Sleeps until a file appears in some folders or leaves them, where the kernel reports that."""

import asyncio
import ctypes
import os
from contextlib import suppress
from pathlib import Path
from typing import Self

# IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE, IN_DELETE and IN_MOVE_SELF of inotify(7).
_COMINGS_AND_GOINGS = 0x40 | 0x80 | 0x100 | 0x200 | 0x800
_READ_BYTES = 4096


class FolderWatch:
    """Not every file system reports changes, so `wait` returns at once until the first report has come."""

    def __init__(self, *folders: Path) -> None:
        self._folders = folders
        self._descriptor = -1
        self._changed = asyncio.Event()
        self._has_reported = False

    def __enter__(self) -> Self:
        libc = ctypes.CDLL(None)
        if hasattr(libc, "inotify_init1"):
            self._descriptor = libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self._descriptor >= 0:
            self.renew()
            asyncio.get_running_loop().add_reader(self._descriptor, self._note_change)
        return self

    def __exit__(self, *_: object) -> None:
        if self._descriptor >= 0:
            asyncio.get_running_loop().remove_reader(self._descriptor)
            os.close(self._descriptor)

    def renew(self) -> None:
        """Watch the folders that have these paths now, which may be new ones."""
        for folder in self._folders if self._descriptor >= 0 else ():
            ctypes.CDLL(None).inotify_add_watch(self._descriptor, os.fsencode(folder), _COMINGS_AND_GOINGS)

    async def wait(self, timeout_s: float) -> None:
        """Wait until a folder may have changed since the last call returned."""
        if self._has_reported:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await self._changed.wait()
        self._changed.clear()

    def _note_change(self) -> None:
        with suppress(BlockingIOError):
            os.read(self._descriptor, _READ_BYTES)
        self._has_reported = True
        self._changed.set()
