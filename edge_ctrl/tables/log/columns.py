"""Finds the column or entity of a log that holds each device's voltage, P and Q, and its unit."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from edge_ctrl.problems import InputError, Problem, suggest
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity
from edge_ctrl.tables.names import NameIndex, fold
from edge_ctrl.tables.table import MOST_PROBLEMS, Header, refuse

Unit = Literal["pu", "V", "mega", "kilo", "plain"]
"""Powers are in MW and Mvar ("mega"), in kW and kvar ("kilo"), or in W and var ("plain")."""

# What may follow a device's name, for each quantity. None means that the name does not give the unit.
_ENDINGS: dict[str, dict[str, Unit | None]] = {
    "v_pu": {"v_pu": None, "voltage_pu": "pu", "v_v": "V", "voltage_v": "V", "v": None, "voltage": None},
    "p_kw": {
        **{f"{word}_kw": "kilo" for word in ("p", "power", "active_power")},
        **{f"{word}_w": "plain" for word in ("p", "power", "active_power")},
        **{f"{word}_mw": "mega" for word in ("p", "power", "active_power")},
        **dict.fromkeys(("power", "active_power")),
    },
    "q_kvar": {
        **{f"{word}_kvar": "kilo" for word in ("q", "reactive_power")},
        **{f"{word}_var": "plain" for word in ("q", "reactive_power")},
        **{f"{word}_mvar": "mega" for word in ("q", "reactive_power")},
        "reactive_power": None,
    },
}
_QUANTITY_NAMES = {
    Quantity.VOLTAGE_PU: "v_pu",
    Quantity.POWER_KW: "p_kw",
    Quantity.REACTIVE_POWER_KVAR: "q_kvar",
}


@dataclass(frozen=True, slots=True)
class LogSource:
    """Where a log holds one quantity of one device."""

    device: str
    quantity: str
    heading: str | None
    """The column or entity as the file spells it. It is None if a log of entities has no Q for the device."""
    unit: Unit | None


def logged_as(row: Measurement) -> tuple[str, str]:
    """The two halves of a measurement's name in a log, such as "head.a" and "p_kw"."""
    return Measurement(row.device, phase=row.phase).label, _QUANTITY_NAMES[row.quantity]


def find_measurements(
    offered: Sequence[str],
    inverter_names: Sequence[str],
    meter_names: Sequence[str],
    renamed: Mapping[str, str],
) -> list[Measurement]:
    """Each device's voltages, by phase if the log has them so, and then the flows that it has of meters."""
    names = [*inverter_names, *meter_names]
    possible = [
        Measurement(name, quantity, phase)
        for quantity in _QUANTITY_NAMES
        for name in (names if quantity is Quantity.VOLTAGE_PU else meter_names)
        for phase in Phase
        if phase is Phase.ALL or f"{name}.{phase.value}" not in names
    ]
    powers = [(name, quantity) for name in inverter_names for quantity in ("p_kw", "q_kvar")]
    finder = _Finder(offered, [*map(logged_as, possible), *powers], renamed)
    found: dict[tuple[str, Quantity], list[Measurement]] = {(name, Quantity.VOLTAGE_PU): [] for name in names}
    for row in possible:
        matches, unit = finder.find(*logged_as(row))
        if row.is_voltage:
            is_wanted = row.phase is not Phase.ALL
        else:
            # A meter has no rating by which to tell watts from kilowatts. Nothing uses its total Q.
            is_wanted = unit is not None and row[1:] != (Quantity.REACTIVE_POWER_KVAR, Phase.ALL)
        if matches and is_wanted:
            found.setdefault((row.device, row.quantity), []).append(row)
    return [row for (name, _), rows in found.items() for row in rows or [Measurement(name)]]


def find_sources(
    header: Header,
    offered: Sequence[str],
    wanted: Sequence[tuple[str, str]],
    renamed: Mapping[str, str],
    *,
    are_entities: bool,
) -> list[LogSource]:
    """Find each (device, quantity) of `wanted` among the file's column or entity names in `offered`.

    `renamed` maps our names, such as "pv01.p_w", to the names that the file uses instead.
    """
    ours = {f"{device}.{ending}" for device, quantity in wanted for ending in _ENDINGS[quantity]}
    finder = _Finder(offered, wanted, {name: renamed[name] for name in renamed.keys() & ours})
    sources: list[LogSource] = []
    problems: list[Problem] = []
    for device, quantity in wanted:
        matches, unit = finder.find(device, quantity)
        if len(matches) == 1 or (not matches and are_entities and quantity == "q_kvar"):
            sources.append(LogSource(device, quantity, offered[matches[0]] if matches else None, unit))
        elif len(problems) <= MOST_PROBLEMS:
            problems.append(_problem(header, f"{device}.{quantity}", matches, offered, are_entities))
    refuse(problems)
    return sources


class _Finder:
    def __init__(
        self, offered: Sequence[str], wanted: Sequence[tuple[str, str]], renamed: Mapping[str, str]
    ) -> None:
        self._index = NameIndex(offered)
        self._rivals = frozenset(f"{device}.{quantity}" for device, quantity in wanted)
        self._by_slug: dict[str, list[int]] = {}
        for position, heading in enumerate(offered):
            self._by_slug.setdefault(_slug(heading.removeprefix("sensor.")), []).append(position)
        self._renamed = {ours: self._index.find(theirs) for ours, theirs in renamed.items()}
        known = [f"{device}.{ending}" for device, quantity in wanted for ending in _ENDINGS[quantity]]
        for ours, theirs in renamed.items():
            if ours not in known:
                mend = suggest(
                    ours, known, "Write a device's name and then .v_v, .v_pu, .p_kw, .p_w, .q_kvar or .q_var."
                )
                raise InputError(
                    Problem("--column", "", f'"{ours}" is no quantity of a device of the site', mend)
                )
            if not self._renamed[ours]:
                mend = suggest(theirs, offered, "Give the name as the log spells it.")
                raise InputError(Problem("--column", "", f'the log has no "{theirs}"', mend))
        devices = {device for device, _ in wanted}
        self._slugs_differ = len(set(map(_slug, devices))) == len(devices)

    def find(self, device: str, quantity: str) -> tuple[list[int], Unit | None]:
        """A name that the user gave wins, then our own spelling, and then other programs' spellings."""
        names = {f"{device}.{ending}": unit for ending, unit in _ENDINGS[quantity].items()}
        for name, unit in names.items():
            if name in self._renamed:
                return self._renamed[name], unit
        for name, unit in names.items():
            matches = self._index.find(name, self._rivals)
            if matches or (self._slugs_differ and (matches := self._by_slug.get(_slug(name), []))):
                return matches, unit
        return [], None


def _slug(name: str) -> str:
    """A form of the name that is the same for "Süd 1.voltage" and Home Assistant's "sud_1_voltage"."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    return fold(re.sub(r"[\W_]+", "_", plain))


def _problem(
    header: Header, name: str, matches: list[int], offered: Sequence[str], are_entities: bool
) -> Problem:
    if not are_entities:
        spare = [heading for heading in offered if heading.rpartition(".")[2] not in _ENDINGS]
        problem = header.column_problem(name, matches, spare)
        return problem if matches else replace(problem, mend=f"{problem.mend} {_other_name(name, 'HEADING')}")
    if matches:
        cause = f'"{offered[matches[0]]}" and "{offered[matches[1]]}" could both be {name}'
    else:
        cause = f"no entity is named for {name}"
    return Problem(header.path, "", cause, _other_name(name, "ENTITY"))


def _other_name(name: str, placeholder: str) -> str:
    return f"If the log has another name for it, give --column {name}={placeholder}."
