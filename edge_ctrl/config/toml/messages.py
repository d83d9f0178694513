"""Turns each of pydantic's errors into a place, a cause and a remedy, none of which shows a secret."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pydantic_core import ErrorDetails

from edge_ctrl.config.toml.shape import Location, TomlShape, TomlTable, field_keys, homes
from edge_ctrl.problems import nearest_word, suggest

# Only this many errors are looked at, which is far more than are ever shown to the user.
_MOST_ERRORS = 5000
_WANTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "finite_number": "a finite number",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list",
    "model_type": "a table",
    "string_type": "text in quotes",
    "tuple_type": "a list",
}
_BOUNDS = {
    "greater_than": "above",
    "greater_than_equal": "at least",
    "less_than": "below",
    "less_than_equal": "at most",
}
_LENGTHS = {
    "too_short": ("at least", "min_length", "entries"),
    "too_long": ("at most", "max_length", "entries"),
    "string_too_short": ("at least", "min_length", "characters"),
    "string_too_long": ("at most", "max_length", "characters"),
}


def explain(errors: list[ErrorDetails], layout: TomlShape) -> Iterator[tuple[str, str, str]]:
    by_location: dict[Location, list[ErrorDetails]] = {}
    for error in errors[:_MOST_ERRORS]:
        by_location.setdefault(_locate(error, layout), []).append(error)
    for location, group in by_location.items():
        depth = max(n for n in range(len(location) + 1) if location[:n] in layout.tables)
        table, inner = layout.tables[location[:depth]], location[depth:]
        key = "".join(f" (entry {part + 1})" if isinstance(part, int) else f".{part}" for part in inner)[1:]
        if group[0]["type"] == "extra_forbidden":
            if key not in field_keys(table.model):
                yield table.place, f'unknown key "{key[:64]}"', _mend_unknown(key, table, layout)
        elif group[0]["type"] == "missing":
            if not _misspelt(key, table):
                yield table.place, f"{key} is missing", "Add it."
        elif not _short_by_invalid_entries(group[0]):
            yield table.place, *_describe(key, group, layout)


def without_secrets(text: str) -> str:
    return re.sub(r"(://[^:/@\s]*:)\S*@", r"\1***@", text)


def _locate(error: ErrorDetails, layout: TomlShape) -> Location:
    """The error's place in the data, without the names that pydantic gives a union's members."""
    location = layout.at
    value: Any = layout.data
    for part in error["loc"]:
        if (isinstance(value, dict) and part in value) or (
            isinstance(value, list | tuple) and isinstance(part, int) and part < len(value)
        ):
            location, value = (*location, part), value[part]  # type: ignore[index]
    return (*location, error["loc"][-1]) if error["type"] == "missing" else location


def _short_by_invalid_entries(error: ErrorDetails) -> bool:
    return error["type"] == "too_short" and len(error["input"]) >= error["ctx"]["min_length"]


def _misspelt(missing_key: str, table: TomlTable) -> bool:
    known = field_keys(table.model)
    return any(_nearest(key, table) == missing_key for key in table.data if key not in known)


def _nearest(key: str, table: TomlTable) -> str | None:
    known = list(field_keys(table.model))
    lacking_unit = [name for name in known if name.rpartition("_")[0] == key.casefold()]
    return lacking_unit[0] if lacking_unit else nearest_word(key.casefold(), known)


def _mend_unknown(key: str, table: TomlTable, layout: TomlShape) -> str:
    homes_of: dict[str, dict[str, None]] = defaultdict(dict)
    for heading, model in homes(layout.model):
        where = f"in {heading}" if heading else "at the top of the file, above the first table"
        for each in field_keys(model):
            homes_of[each][where] = None
    elsewhere = {each: " or ".join(places) for each, places in homes_of.items()}
    if key.casefold() in elsewhere:
        return f"It belongs {elsewhere[key.casefold()]}."
    nearest = nearest_word(key.casefold(), elsewhere, 0.8)
    here = nearest_word(key.casefold(), field_keys(table.model), 0.8)
    if nearest and not here and nearest not in field_keys(table.model):
        return f'Did you mean "{nearest}", which belongs {elsewhere[nearest]}?'
    if nearest := _nearest(key, table):
        return f'Did you mean "{nearest}"?'
    return f"Remove it. The keys here are {', '.join(field_keys(table.model))}."


def _describe(key: str, group: list[ErrorDetails], layout: TomlShape) -> tuple[str, str]:
    # A key with several allowed types has an error for each. The most useful is one that is not about the
    # type.
    error = next((error for error in group if error["type"] not in _WANTED), group[0])
    kind, context, value = error["type"], error.get("ctx", {}), error["input"]
    given = f"{key} is {_shown(key, value)}"
    if kind in _WANTED:
        wanted = " or ".join(dict.fromkeys(_WANTED[error["type"]] for error in group))
        return f"{given}, but must be {wanted}", _mend_type(key, kind, value, layout)
    if kind in _BOUNDS:
        (bound,) = context.values()
        return f"{given}, but must be {_BOUNDS[kind]} {bound:.10g}", "Check the value and its unit."
    if kind in _LENGTHS:
        side, limit, things = _LENGTHS[kind]
        return f"{key} has {len(value)} {things}, but must have {side} {context[limit]}", "Correct it."
    if kind == "literal_error":
        expected = context["expected"].replace("'", '"')
        mend = suggest(str(value), re.findall(r'"([^"]*)"', expected), "Choose one of these.")
        return f"{given}, but must be {expected}", mend
    reason, _, mend = error["msg"].removeprefix("Value error, ").partition(". ")
    reason = re.sub(r"^(Input|String|Value) should", "must", reason)
    if key and not reason.startswith(key):
        reason = f"{key} {reason}" if reason.startswith(("must", "is ", "has ")) else f"{key}: {reason}"
    return reason, mend or "Correct it."


def _mend_type(key: str, kind: str, value: object, layout: TomlShape) -> str:
    for heading, _ in homes(layout.model):
        if heading.strip("[]").removesuffix(".NAME").rpartition(".")[2] == key:
            return f"Write it as {heading}, with its keys on the lines below."
    if kind == "string_type" and not isinstance(value, dict | list):
        return "Put it in double quotes."
    if kind in ("list_type", "tuple_type"):
        return "Put it in square brackets."
    if isinstance(value, str) and re.fullmatch(r"\s*([-+]?[\d.]+(e[-+]?\d+)?|true|false)\s*", value):
        return "Remove the quotes."
    return "Correct it."


def _shown(key: str, value: object) -> str:
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    if re.search("password|secret|token", key) or (isinstance(value, str) and re.search("@|https?:", value)):
        return "given"
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
