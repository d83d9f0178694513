"""Writes TOML: the site files and lines that commands draft."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

Keys = dict[str, object]


def toml_line(key: str, value: object) -> str:
    """One `key = value` line. The value may be a string, a path, a finite number or a boolean."""
    text = json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)
    # DEL is the only character that JSON leaves unescaped and TOML forbids.
    return f"{key} = {text}".replace("\x7f", r"\u007f")


def toml_lines(keys: Mapping[str, object]) -> Iterator[str]:
    """The lines of a TOML file.

    A mapping becomes a table, a list an array of tables, and None is left out.
    """
    for key, value in keys.items():
        if isinstance(value, str | Path | int | float):
            yield toml_line(key, value)
    for key, value in keys.items():
        if isinstance(value, Mapping) and value:
            yield f"\n[{key}]"
            yield from toml_lines(value)
    for key, value in keys.items():
        if isinstance(value, Sequence) and not isinstance(value, str):
            for table in value:
                yield f"\n[[{key}]]"
                yield from toml_lines(table)


def toml_text(keys: Mapping[str, object]) -> str:
    return "".join(f"{line}\n" for line in toml_lines(keys))
