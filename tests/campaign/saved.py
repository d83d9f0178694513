"""Scripts as files. A seed means something else whenever the generator changes, and a file does not."""

import json
from dataclasses import fields, is_dataclass
from pathlib import Path

from edge_ctrl.lab.bench.config import BenchConfig
from simulators.devices.faults import Fault, ScheduledFault
from simulators.network.feeder import Branch, Bus, Feeder
from simulators.network.loads import Load
from simulators.plant.setup import GridEvent, Inverter, Meter, PlantSetup
from tests.campaign.script import Action, ScheduledOrder, Script
from tests.campaign.terms import Terms

FOLDER = Path(__file__).with_name("scripts")


def save_script(script, path):
    path.write_text(_laid_out(_plain(script)) + "\n")


def load_script(path):
    keys = json.loads(path.read_text())
    terms = first_terms = Terms(**keys["terms"])
    actions = []
    for action in keys["actions"]:
        # The witness tells site files apart by identity, so only a reload may bring a new one.
        terms = Terms(**action["terms"]) if action["kind"] == "reload" else terms
        actions.append(Action(**action | {"terms": terms}))
    return Script(
        **keys
        | {
            "setup": _setup(keys["setup"]),
            "bench": BenchConfig(**keys["bench"]),
            "curves_on": tuple(keys["curves_on"]),
            "terms": first_terms,
            "faults": tuple(
                ScheduledFault(**each | {"fault": Fault(**each["fault"])}) for each in keys["faults"]
            ),
            "actions": tuple(actions),
            "orders": _each(ScheduledOrder, keys.get("orders", ())),
        }
    )


def _setup(keys):
    feeder = keys["feeder"]
    lists = {"buses": _each(Bus, feeder["buses"]), "branches": _each(Branch, feeder["branches"])}
    lists["loads"] = _each(Load, feeder.get("loads", ()))
    return PlantSetup(
        **keys
        | {
            "feeder": Feeder(**feeder | lists),
            "inverters": _each(Inverter, keys["inverters"]),
            "meters": _each(Meter, keys.get("meters", ())),
            "events": _each(GridEvent, keys.get("events", ())),
        }
    )


def _each(kind, entries):
    return tuple(
        kind(**{key: tuple(value) if isinstance(value, list) else value for key, value in entry.items()})
        for entry in entries
    )


def _plain(value):
    """As JSON's own types, without the fields that have their default."""
    if isinstance(value, BenchConfig):
        return value.model_dump(exclude_unset=True)
    if isinstance(value, Action) and value.kind != "reload":
        return {key: item for key, item in value._asdict().items() if key != "terms"}
    if is_dataclass(value):
        given = [(each, getattr(value, each.name)) for each in fields(value)]
        return {each.name: _plain(item) for each, item in given if item != _default_of(each)}
    if hasattr(value, "_asdict"):
        return {key: _plain(item) for key, item in value._asdict().items()}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _default_of(field):
    return field.default_factory() if callable(field.default_factory) else field.default


def _laid_out(value, indent=""):
    """JSON with one device, fault or action on each line."""
    line, inner = json.dumps(value), indent + " "
    if len(line) < 200 or not isinstance(value, dict | list):
        return line
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    entries = (f"{inner}{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items())
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"
