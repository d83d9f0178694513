"""Reads text as people save it."""

import codecs
import io
import os
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from edge_ctrl.problems import InputError, Problem

MIB = 1024 * 1024

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


_LONGEST_LINE = MIB
_NOT_TEXT = "is not a text file", "Save it as plain text in UTF-8; from a spreadsheet, as CSV."


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


# Decided byte by byte, because a stream cannot go back when its first accent comes late.
codecs.register_error("windows-1252", _as_windows_1252)


@contextmanager
def _opened(path: Path, max_bytes: int) -> Iterator[io.BufferedReader]:
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_size > max_bytes:
                raise _too_large(path, max_bytes)
            yield file
    except IsADirectoryError:
        raise InputError(Problem(path, "", "this is a folder", "Name a file.")) from None
    except FileNotFoundError:
        raise InputError(Problem(path, "", "there is no such file", "Check the path.")) from None
    except (OSError, ValueError) as error:
        cause = f"cannot be read ({getattr(error, 'strerror', None) or error})"
        raise InputError(Problem(path, "", cause, "Check the path and its permissions.")) from None


def _too_large(path: Path, max_bytes: int) -> InputError:
    cause = f"is larger than the limit of {max_bytes // MIB} MiB"
    return InputError(Problem(path, "", cause, "Check that it is the right file, or shorten it."))


def read_bytes(path: Path, *, max_bytes: int) -> bytes:
    with _opened(path, max_bytes) as file:
        # A pipe has no size, so the read is bounded too.
        content = file.read(os.fstat(file.fileno()).st_size or max_bytes + 1)
    if len(content) > max_bytes:
        raise _too_large(path, max_bytes)
    return content


def read_text(path: Path, *, max_bytes: int) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed."""
    content = read_bytes(path, max_bytes=max_bytes)
    try:
        text = content.decode(*_likely_encoding(content))
    except UnicodeDecodeError:
        raise InputError(Problem(path, "", *_NOT_TEXT)) from None
    if "\0" in text:
        raise InputError(Problem(path, "", *_NOT_TEXT))
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_lines(path: Path, *, max_bytes: int, max_lines: int) -> Generator[str, None, None]:
    """As `read_text`, a line at a time and without the line ends, for files too large to hold."""
    too_long = Problem(path, "", f"has more than the limit of {max_lines:,} rows", "Shorten it.")
    with _opened(path, max_bytes) as file:
        encoding, errors = _likely_encoding(file.peek(256))
        if errors != "strict" and _has_more_lines(file, max_lines):
            raise InputError(too_long)
        with io.TextIOWrapper(file, encoding, errors) as text:
            for number, line in _checked_lines(path, text, max_bytes):
                if number > max_lines:
                    raise InputError(too_long)
                yield line


def _checked_lines(path: Path, text: TextIO, max_bytes: int) -> Iterator[tuple[int, str]]:
    size = 0
    try:
        for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), start=1):
            size += len(line)
            if "\0" in line:
                raise InputError(Problem(path, f"row {number}" if number > 1 else "", *_NOT_TEXT))
            if len(line) == _LONGEST_LINE:
                cause = f"is longer than the limit of {_LONGEST_LINE // MIB} MiB"
                raise InputError(Problem(path, f"row {number}", cause, "Check that it is the right file."))
            if size > max_bytes:
                raise _too_large(path, max_bytes)
            yield number, line.strip("\n\ufeff\x1a")
    except UnicodeDecodeError:
        raise InputError(Problem(path, "", *_NOT_TEXT)) from None


def _has_more_lines(file: io.BufferedReader, max_lines: int) -> bool:
    """Counting first costs little, and spares the wait for a refusal at the very end."""
    if os.fstat(file.fileno()).st_size <= max_lines:
        return False
    lines = 0
    while lines <= max_lines and (chunk := file.read(MIB)):
        lines += chunk.count(b"\n")
    file.seek(0)
    return lines > max_lines


def _likely_encoding(content: bytes) -> tuple[str, str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding, "strict"
    start = content[:256]
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be", "strict"
    return "utf-8", "windows-1252"
