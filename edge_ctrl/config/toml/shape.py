"""Matches a parsed TOML file to its model before validation.

It finds each table, and corrects harmless differences of spelling, such as letter case or "-" for "_".
"""

from collections.abc import Iterator
from functools import cache
from types import UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from edge_ctrl.config.section import Section

Location = tuple[str | int, ...]

# Unknown keys beyond this number are dropped, to keep validation quick. Far fewer are ever shown to the user.
_MOST_UNKNOWN_KEYS = 1000


class TomlTable(NamedTuple):
    model: type[Section]
    data: dict[str, Any]
    place: str


class TomlShape:
    """Holds the file's `data` in the model's own spelling, and each of its `tables` by location."""

    def __init__(self, model: type[Section], data: dict[str, Any], at: Location) -> None:
        self.model = model
        self.at = at
        self.tables: dict[Location, TomlTable] = {}
        self.repeats: list[tuple[str, str, str]] = []
        """The place, the cause and the remedy for each key that is given twice in different spellings."""
        self._unknown_keys = 0
        self.data = self._table(model, data, at, within=((), ""))

    def _table(
        self, model: type[Section], given: dict[str, Any], location: Location, within: tuple[Location, str]
    ) -> dict[str, Any]:
        known = _keys_by_folded(model)
        data: dict[str, Any] = {}
        name = next((value for key, value in given.items() if _fold(key) == "name"), None)
        place = place_of(location, name if "name" in known else None, within)
        self.tables[location] = TomlTable(model, data, place)
        for spelt, value in given.items():
            key = known.get(_fold(spelt), spelt)
            if key in data:
                self.repeats.append((place, f"{key} is given twice, in two spellings", "Keep one."))
            if key not in kinds_of(model):
                self._unknown_keys += 1
                if self._unknown_keys <= _MOST_UNKNOWN_KEYS:
                    data[key] = value
            elif isinstance(value, list) and len(value) > _longest_lists(model).get(key, len(value)):
                # Validation refuses the list as a whole, so its entries need no work.
                data[key] = value
            else:
                data[key] = self._value(kinds_of(model)[key], value, (*location, key), (location, place))
        return data

    def _value(self, kinds: tuple[Any, ...], value: Any, at: Location, within: tuple[Location, str]) -> Any:
        if isinstance(value, str):
            return _as_choice(kinds, value)
        if isinstance(value, float) and value.is_integer() and int in kinds and float not in kinds:
            return int(value)
        if isinstance(value, list):
            for kind in kinds:
                if get_origin(kind) in (list, tuple):
                    inner = _item_kinds(kind)
                    items = (self._value(inner, item, (*at, i), within) for i, item in enumerate(value))
                    return get_origin(kind)(items)
        if isinstance(value, dict):
            return self._mapping(kinds, value, at, within)
        return value

    def _mapping(
        self, kinds: tuple[Any, ...], value: dict[str, Any], at: Location, within: tuple[Location, str]
    ) -> dict[str, Any]:
        if models := [kind for kind in kinds if is_section(kind)]:
            given = set(map(_fold, value))
            closest = max(models, key=lambda model: len(given & _keys_by_folded(model).keys()))
            return self._table(closest, value, at, within)
        for kind in kinds:
            if get_origin(kind) is dict:
                key_kinds, inner = (tuple(_alternatives(part)) for part in get_args(kind))
                keys = [_as_choice(key_kinds, key) for key in value]
                pairs = zip(keys if len(set(keys)) == len(keys) else value, value.values(), strict=True)
                return {key: self._value(inner, item, (*at, key), within) for key, item in pairs}
        return value


def place_of(location: Location, name: object, within: tuple[Location, str] = ((), "")) -> str:
    """Name a table for an error message, such as `[control]`, `inverter "pv07"` or `event 2`."""
    outer_location, outer_place = within
    in_a_list = any(isinstance(part, int) for part in outer_location)
    parts = location[len(outer_location) :] if in_a_list else location
    if not parts:
        return ""
    if isinstance(parts[-1], int):
        label = f'"{name.strip()[:64]}"' if isinstance(name, str) and name.strip() else parts[-1] + 1
        place = f"{'.'.join(map(str, parts[:-1]))} {label}"
    else:
        place = f"[{'.'.join(map(str, parts))}]"
    return f"{outer_place}, {place}" if in_a_list else place


@cache
def field_keys(model: type[Section]) -> dict[str, str]:
    """Each key of the table, and the attribute that holds it."""
    return {
        field.validation_alias if isinstance(field.validation_alias, str) else name: name
        for name, field in model.model_fields.items()
    }


@cache
def kinds_of(model: type[Section]) -> dict[str, tuple[Any, ...]]:
    """The types that each key may take."""
    model.model_rebuild()
    fields = model.model_fields
    return {key: tuple(_alternatives(fields[name].annotation)) for key, name in field_keys(model).items()}


@cache
def _longest_lists(model: type[Section]) -> dict[str, int]:
    return {
        key: rule.max_length
        for key, name in field_keys(model).items()
        for rule in model.model_fields[name].metadata
        if hasattr(rule, "max_length") and any(get_origin(kind) is list for kind in kinds_of(model)[key])
    }


def homes(model: type[Section], path: str = "", heading: str = "") -> Iterator[tuple[str, type[Section]]]:
    """The heading and the model of every table that a file may hold. The top level's heading is empty."""
    yield heading, model
    for key, kinds in kinds_of(model).items():
        for kind in kinds:
            if is_section(kind):
                yield from homes(kind, f"{path}{key}.", f"[{path}{key}]")
            for inner in filter(is_section, _item_kinds(kind)):
                if get_origin(kind) is dict:
                    yield from homes(inner, f"{path}{key}.NAME.", f"[{path}{key}.NAME]")
                else:
                    yield from homes(inner, f"{path}{key}.", f"[[{path}{key}]]")


def is_section(kind: object) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, Section)


@cache
def _keys_by_folded(model: type[Section]) -> dict[str, str]:
    return {_fold(key): key for key in field_keys(model)}


def _fold(word: str) -> str:
    return word.strip().casefold().replace("-", "_")


def _as_choice(kinds: tuple[Any, ...], text: str) -> str:
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    if not choices or text in choices:
        return text
    return next((word for word in choices if isinstance(word, str) and _fold(word) == _fold(text)), text)


def _item_kinds(container: Any) -> tuple[Any, ...]:
    return tuple(kind for part in get_args(container) for kind in _alternatives(part))


def _alternatives(annotation: Any) -> Iterator[Any]:
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from _alternatives(get_args(annotation)[0])
    elif origin in (Union, UnionType):
        for member in get_args(annotation):
            yield from _alternatives(member)
    else:
        yield annotation
