"""Replaces files whole or not at all."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from edge_ctrl.problems import InputError, Problem


def replace_durably(path: Path, content: bytes | Iterable[bytes]) -> None:
    with replacing_durably(path) as file:
        file.writelines([content] if isinstance(content, bytes) else content)


@contextmanager
def replacing_durably(path: Path) -> Iterator[BinaryIO]:
    """Give a file that will replace `path`. A failure or a power cut leaves the old file or the new one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            if path.exists():
                os.fchmod(file.fileno(), path.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Make the names in a folder survive a power cut."""
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def write_output(path: Path, text: str | Iterable[str]) -> None:
    """Save a command's result, making its folder. A failure leaves an existing file whole."""
    pieces = (piece.encode() for piece in ([text] if isinstance(text, str) else text))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_char_device() or path.is_fifo():
            with path.open("wb") as file:
                file.writelines(pieces)
        else:
            replace_durably(path.resolve(), pieces)
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        raise InputError(Problem(path, "", cause, "Choose another path, or mend this one.")) from None


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before long work starts, a path that cannot be written or that is one of the inputs."""
    try:
        folder = next(folder for folder in path.resolve().parents if folder.exists())
        if path.is_dir():
            cause = "this is a folder"
        elif path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            cause = "is an input of this command, and would be overwritten"
        elif path.is_char_device() or path.is_fifo() or (folder.is_dir() and os.access(folder, os.W_OK)):
            return
        else:
            cause = f"cannot be written, since {folder} is not a folder that you may write in"
    except (OSError, RuntimeError, StopIteration):
        cause = "cannot be written"
    raise InputError(Problem(path, "", cause, "Choose another path."))
