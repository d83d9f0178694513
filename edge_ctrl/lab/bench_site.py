"""The text of a site file, from its tables."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

Keys = dict[str, object]

_HEADING = "# Written by edge-ctrl bench. To use a real inverter, change its entry and keep its name.\n"


def site_text(keys: Mapping[str, object]) -> str:
    """A mapping among the values is a table, and a list an array of tables. None is left out."""
    return _HEADING + "".join(f"{line}\n" for line in _lines(keys))


def _lines(keys: Mapping[str, object]) -> Iterator[str]:
    for key, value in keys.items():
        if isinstance(value, str | Path):
            yield f"{key} = {json.dumps(str(value), ensure_ascii=False)}"
        elif isinstance(value, int | float):
            yield f"{key} = {json.dumps(value)}"
    for key, value in keys.items():
        if isinstance(value, Mapping) and value:
            yield f"\n[{key}]"
            yield from _lines(value)
    for key, value in keys.items():
        if isinstance(value, Sequence) and not isinstance(value, str):
            for table in value:
                yield f"\n[[{key}]]"
                yield from _lines(table)
