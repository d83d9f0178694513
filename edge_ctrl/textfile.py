"""Reads text as people save it, and replaces files whole or not at all."""

import codecs
import os
import stat
from pathlib import Path

from edge_ctrl.problems import InputError, Problem

MIB = 1024 * 1024

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, *, max_bytes: int) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(Problem(path, "", "this is a folder", "Name a file."))
        if status.st_size <= max_bytes:
            with path.open("rb") as file:
                # A pipe has no size, so the read is bounded too.
                content = file.read(status.st_size or max_bytes + 1)
            if len(content) <= max_bytes:
                return content
    except FileNotFoundError:
        raise InputError(Problem(path, "", "there is no such file", "Check the path.")) from None
    except (OSError, ValueError) as error:
        cause = f"cannot be read ({getattr(error, 'strerror', None) or error})"
        raise InputError(Problem(path, "", cause, "Check the path and its permissions.")) from None
    cause = f"is larger than the limit of {max_bytes // MIB} MiB"
    raise InputError(Problem(path, "", cause, "Check that it is the right file, or shorten it."))


def read_text(path: Path, *, max_bytes: int) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed."""
    content = read_bytes(path, max_bytes=max_bytes)
    for encoding in _likely_encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(Problem(path, "", "is not a text file", "Save it as plain text in UTF-8."))


def _likely_encodings(content: bytes) -> tuple[str, ...]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return (encoding,)
    start = content[:256]
    if start.count(0) > len(start) // 4:
        return ("utf-16-le",) if start[1::2].count(0) > start[::2].count(0) else ("utf-16-be",)
    return ("utf-8", "cp1252")


def replace_durably(path: Path, content: bytes) -> None:
    """Write `path` so that a failure or a power cut leaves the old file or the new one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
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


def write_output(path: Path, text: str) -> None:
    """Save a command's result, making its folder. A failure leaves an existing file whole."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_char_device() or path.is_fifo():
            path.write_text(text, encoding="utf-8")
        else:
            replace_durably(path.resolve(), text.encode())
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        raise InputError(Problem(path, "", cause, "Choose another path, or mend this one.")) from None
