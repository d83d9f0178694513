"""Reads a TOML file into a Section, and reports every problem at once."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from edge_ctrl.config.section import Section
from edge_ctrl.config.toml.messages import explain, without_secrets
from edge_ctrl.config.toml.shape import Location, TomlShape, TomlTable, field_keys, place_of
from edge_ctrl.config.toml.syntax import parse_toml
from edge_ctrl.problems import InputError, Problem

S = TypeVar("S", bound=Section)

_MOST_PROBLEMS = 50


def read_toml(path: Path, model: type[S]) -> S:
    """Validate the file, and call `conflicts()` of every table in it that is valid by itself."""
    return validate_toml(parse_toml(path), model, path)


def validate_toml(data: dict[str, Any], model: type[S], path: Path, at: Location = ()) -> S:
    """Like `read_toml`, for one parsed table. `at` is its place in the file, such as ("compare", "ridge")."""
    layout = TomlShape(model, data, at)
    context = {"folder": path.parent}
    try:
        section = model.model_validate(layout.data, context=context)
    except ValidationError as error:
        found = chain(
            layout.repeats,
            explain(error.errors(include_url=False), layout),
            _conflicts_of_valid_tables(layout, context),
        )
        raise InputError(*_first_problems(path, found)) from None
    if problems := _first_problems(path, chain(layout.repeats, _conflicts(section, at, place_of(at, None)))):
        raise InputError(*problems)
    return section


def _first_problems(path: Path, found: Iterable[tuple[str, str, str]]) -> list[Problem]:
    """The first few distinct problems.

    It stops early, because working out a remedy is slow and a wrong file can have any number of problems.
    """
    problems: dict[tuple[str, str, str], Problem] = {}
    for texts in found:
        if len(problems) == _MOST_PROBLEMS:
            return [
                *problems.values(),
                Problem(path, "", "has more problems", "Mend those above to see them."),
            ]
        if texts not in problems:
            problems[texts] = Problem(path, *map(without_secrets, texts))
    return list(problems.values())


def _conflicts_of_valid_tables(layout: TomlShape, context: dict[str, Path]) -> Iterator[tuple[str, str, str]]:
    for location, table in layout.tables.items():
        try:
            section = table.model.model_validate(table.data, context=context)
        except ValidationError as error:
            bad_keys = {str(each["loc"][0]) for each in error.errors() if each["loc"]}
            yield from _conflicts_of_good_keys(table, bad_keys, context)
        else:
            yield from _conflicts(section, location, table.place)


def _conflicts_of_good_keys(
    table: TomlTable, bad_keys: set[str], context: dict[str, Path]
) -> Iterator[tuple[str, str, str]]:
    """The conflicts among the valid keys of a table that also has invalid ones.

    Defaults replace the invalid keys, and could cause false conflicts. A conflict is therefore reported only
    if all the keys that it names are in the file and valid.
    """
    good = {key: value for key, value in table.data.items() if key not in bad_keys}
    try:
        section = table.model.model_validate(good, context=context)
    except ValidationError:
        return
    for _, cause, mend in section.conflicts():
        named = set(re.findall(r"\w+", cause)) & field_keys(table.model).keys()
        if len(named) > 1 and named <= good.keys():
            yield table.place, cause, mend


def _conflicts(section: Section, location: Location, place: str) -> Iterator[tuple[str, str, str]]:
    for key, cause, mend in section.conflicts():
        # The key is added to the place only if the cause does not name it already.
        yield (place if key in cause else ": ".join(filter(None, (place, key)))), cause, mend
    for key, name in field_keys(type(section)).items():
        for inner_location, inner in _sections_in(getattr(section, name), (*location, key)):
            inner_place = place_of(inner_location, getattr(inner, "name", None), within=(location, place))
            yield from _conflicts(inner, inner_location, inner_place)


def _sections_in(value: object, location: Location) -> Iterator[tuple[Location, Section]]:
    if isinstance(value, Section):
        yield location, value
    elif isinstance(value, list | tuple | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _sections_in(item, (*location, key))
