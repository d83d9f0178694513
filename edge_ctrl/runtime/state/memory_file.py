"""Keeps what the service has learned in the state folder, so that it survives a restart."""

import asyncio
import io
import math
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.saving import replacing_durably

Arrays = Mapping[str, NDArray[Any]]
"""Numbers or strings, by name. The name "version" is the file's own."""

# A young run has learned much that is not yet on disk, so it saves often. The pause then grows with its age.
_SHORTEST_PAUSE_S = 5.0
_LONGEST_PAUSE_S = 900.0
# A large memory is saved less often, so that it writes at most about 85 MiB a day to the flash.
_MOST_BYTES_PER_S = 1024
_CLOSE_WITHIN_S = 3.0


class NewerVersionError(Exception):
    """The file was written by a later edge-ctrl."""


def read_arrays(path: Path, version: int) -> Arrays:
    """It needs no lock, since a file is only ever replaced whole. Damaged bytes can raise nearly anything."""
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
        arrays: Arrays = dict(file)
    if arrays["version"] > version:
        raise NewerVersionError
    return arrays


def _write_arrays(file: BinaryIO, arrays: dict[str, NDArray[Any]]) -> None:
    """Like `np.savez`, which would copy 16 MiB of a large array at a time.

    It empties `arrays`, so that they are not kept in memory while a slow disk takes the file.
    """
    with zipfile.ZipFile(file, "w") as archive:
        for name in list(arrays):
            packed = np.asarray(arrays.pop(name), order="C")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                npy.write_array_header_1_0(entry, npy.header_data_from_array_1_0(packed))
                entry.write(packed.ravel().view(np.uint8).data)


class MemoryFile:
    """One file of named arrays, in numpy's .npz format, whose checksums reveal damage.

    Call `load` once under the site's lock, `keep` in every cycle, and `close` at the end. The disk is used
    only in a thread, and its faults become alarms. Without a `state_dir`, nothing is kept.
    """

    def __init__(
        self,
        state_dir: Path | None,
        name: str,
        version: int,
        alarms: AlarmBoard,
        *,
        gather: Callable[[bool], Arrays | None],
        restore: Callable[[Arrays], None],
    ) -> None:
        """`gather` gives what is to be saved, and those arrays must stay as they are.

        It is told whether the disk has what it gave last, and may then give None if nothing is new.
        `restore` gets what an earlier run saved. If it raises, the file counts as damaged.
        """
        self._path = (state_dir or Path()) / f"{name}.npz"
        self._version, self._alarms, self._gather, self._restore = version, alarms, gather, restore
        # The alarms are keyed by the file's name, so that one file's success does not clear another's alarm.
        self._subject = self._path.name
        self._is_enabled = state_dir is not None
        self._loaded_at_s = self._due_at_s = math.inf
        self._saving: asyncio.Task[None] | None = None
        self._is_saved = True

    async def load(self) -> None:
        if not self._is_enabled:
            return
        try:
            if (arrays := await asyncio.to_thread(self._read)) is not None:
                self._restore(arrays)
        except NewerVersionError:
            self._leave_alone("is from a later edge-ctrl. Upgrade, or move it away and restart")
        except OSError as error:
            self._leave_alone(f"cannot be read ({error.strerror}). Mend that, and restart")
        except Exception:  # Damaged bytes can raise nearly anything in zipfile, in numpy or in `restore`.
            await self._set_aside()
        await self._report_damaged()
        if self._is_enabled:
            self._loaded_at_s = asyncio.get_running_loop().time()
            self._due_at_s = self._loaded_at_s + _SHORTEST_PAUSE_S

    def keep(self, now_s: float) -> None:
        """Begin a save if one is due. It returns at once."""
        if now_s < self._due_at_s or (self._saving and not self._saving.done()):
            return
        arrays = self._gather(self._is_saved)
        pause_s = min(max(now_s - self._loaded_at_s, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
        if arrays is not None:
            pause_s = max(pause_s, sum(each.nbytes for each in arrays.values()) / _MOST_BYTES_PER_S)
            self._saving = asyncio.create_task(self._save(dict(arrays)), name=f"saving {self._subject}")
        self._due_at_s = now_s + pause_s

    async def close(self) -> None:
        """Save once more. The disk gets a few seconds at most."""
        if self._loaded_at_s == math.inf:
            return
        self._loaded_at_s = self._due_at_s = math.inf
        try:
            async with asyncio.timeout(_CLOSE_WITHIN_S):
                if self._saving:
                    await self._saving
                if (arrays := self._gather(self._is_saved)) is not None:
                    await self._save(dict(arrays))
        except TimeoutError:
            self._report_unsaved("the disk did not answer in time")

    def _read(self) -> Arrays | None:
        for draft in self._path.parent.glob(f".{self._path.name}.*.tmp"):
            draft.unlink()
        try:
            return read_arrays(self._path, self._version)
        except FileNotFoundError:
            return None

    def _write(self, arrays: dict[str, NDArray[Any]]) -> None:
        arrays["version"] = np.array(self._version)
        with replacing_durably(self._path) as file:
            _write_arrays(file, arrays)

    async def _save(self, arrays: dict[str, NDArray[Any]]) -> None:
        try:
            await asyncio.to_thread(self._write, arrays)
        except OSError as error:
            self._is_saved = False
            self._report_unsaved(str(error.strerror))
        else:
            self._is_saved = True
            self._alarms.clear("memory", "is being saved again", self._subject)
        await self._report_damaged()

    async def _set_aside(self) -> None:
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        try:
            await asyncio.to_thread(self._path.rename, self._path.with_suffix(f".damaged-{stamp}.npz"))
        except OSError as error:
            self._leave_alone(f"is damaged, and cannot be moved ({error.strerror}). Move it, and restart")

    async def _report_damaged(self) -> None:
        if kept := await asyncio.to_thread(self._damaged_files):
            text = f"was damaged, so learning began afresh. It is kept as {kept[-1]}"
            self._alarms.set("memory_damaged", f"{text}; move it away to end this alarm", self._subject)
        else:
            self._alarms.clear("memory_damaged", "the damaged file has been moved away", self._subject)

    def _damaged_files(self) -> list[Path]:
        try:
            return sorted(self._path.parent.glob(f"{self._path.stem}.damaged-*.npz"))
        except OSError:
            return []

    def _leave_alone(self, cause: str) -> None:
        self._is_enabled = False
        self._alarms.set("memory", f"is neither used nor replaced, because it {cause}", self._subject)

    def _report_unsaved(self, cause: str) -> None:
        text = f"cannot be saved ({cause}), so a restart would forget what was learned since. Control goes on"
        self._alarms.set("memory", text, self._subject)
