"""The announcement that a service is about to be replaced, so that its setpoints stay in force meanwhile.

It is a locked file. The kernel ends the lock when the announcing process dies, so an announcement holds
only while somebody is there to apply the fallback if no successor comes.
"""

import fcntl
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from enum import StrEnum

from edge_ctrl.runtime.state.state_dir import StateDir, is_locked, open_as_owner


class Handover(StrEnum):
    """Each value is the name of its file."""

    IN_PLACE = "handover-in-place"
    """The service is asked to replace itself with a new process."""
    FROM_OUTSIDE = "handover"
    """A service manager will stop the service and start its successor."""


@contextmanager
def announced(kind: Handover, folders: Sequence[StateDir]) -> Iterator[None]:
    with ExitStack() as exits:
        for folder in folders:
            with suppress(OSError):
                descriptor = open_as_owner(folder.path / kind, os.O_RDONLY, is_private=True)
                exits.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        exits.callback(end_handover, folders)
        yield


def pending_handover(folders: Sequence[StateDir]) -> Handover | None:
    return next((kind for kind in Handover for folder in folders if is_locked(folder.path / kind)), None)


def end_handover(folders: Sequence[StateDir]) -> None:
    """The successor calls this after its first cycle, which tells the announcer that it has taken over."""
    for folder in folders:
        for kind in Handover:
            with suppress(OSError):
                (folder.path / kind).unlink()
