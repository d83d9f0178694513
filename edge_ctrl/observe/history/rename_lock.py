"""Keeps the history from being renamed while any process reads it.

SQLite finds a file's journal by name, so such a reader would roll the new file's journal back into the old
file. The lock is on the folder, because closing another descriptor of the file would drop SQLite's locks.
"""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_RETRY_S = 0.05


@contextmanager
def while_reading(path: Path) -> Iterator[None]:
    with ExitStack() as held:
        # If the folder cannot be opened, the attempt to open the file gives the better message.
        with suppress(OSError):
            fcntl.flock(held.enter_context(_folder_of(path)), fcntl.LOCK_SH)
        yield


@contextmanager
def while_renaming(path: Path, wait_s: float) -> Iterator[None]:
    """Raises OSError if a reader is still there after `wait_s`."""
    with _folder_of(path) as folder:
        give_up_at_s = time.monotonic() + wait_s
        while not _try_to_lock(folder):
            if time.monotonic() > give_up_at_s:
                raise OSError(errno.EBUSY, "it is damaged, and cannot be set aside while a program reads it")
            time.sleep(_RETRY_S)
        yield


def _try_to_lock(folder: int) -> bool:
    try:
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def _folder_of(path: Path) -> Iterator[int]:
    folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield folder
    finally:
        os.close(folder)
