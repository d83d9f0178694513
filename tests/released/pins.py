"""Reads the pins, and finds what today's product lacks of them."""

import json
from pathlib import Path

OFFERED = Path(__file__).with_name("offered")
STORED = Path(__file__).with_name("stored")


def pinned(name):
    return json.loads((OFFERED / f"{name}.json").read_text(encoding="utf-8"))


def losses(old, new, place=""):
    """Each way in which `new` does not hold all of `old`. A table may gain keys; nothing else may change."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from losses(value, new[key], f"{place}/{key}") if key in new else [f"{place}/{key} is gone"]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for number, pair in enumerate(zip(old, new, strict=True)):
            yield from losses(*pair, f"{place}/{number}")
    elif isinstance(old, float) and isinstance(new, int | float):
        if abs(new - old) > 1e-6 * abs(old):
            yield f"{place} was {old}, and is {new}"
    elif old != new:
        yield f"{place} was {old!r}, and is {new!r}"


def shape(document):
    """The path of every key in a JSON document, with the types of its values. Null has no type."""
    types = {}

    def visit(value, path):
        kinds = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "table"}
        types.setdefault(path, set()).update([] if value is None else [kinds[type(value)]])
        if isinstance(value, list):
            for item in value:
                visit(item, f"{path}[]")
        # The keys of these tables are the alarms and the reasons that happened to occur.
        elif isinstance(value, dict) and not path.endswith((".alarms_s", "_by_reason")):
            for key, item in value.items():
                visit(item, f"{path}.{key}")

    visit(document, "")
    # A list of plain values, such as warnings, may well be empty another time.
    return {path: sorted(kinds) for path, kinds in types.items() if path and not path.endswith("[]")}


def shape_losses(old, new):
    for path, kinds in old.items():
        if path not in new:
            yield f"{path} is gone"
        elif kinds and not set(new[path]) <= set(kinds):
            yield f"{path} was {kinds}, and is {new[path]}"
