"""Finds on the feeder the buses, branches and phases that a scenario names."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from edge_ctrl.lab.pandapower.network import without_zero_sequence
from edge_ctrl.lab.scenario.keys import BranchName, EventConfig, MeterTable, ScenarioFile
from edge_ctrl.lab.scenario.tables import InverterRow
from edge_ctrl.problems import Problem, first_few, suggest
from edge_ctrl.tables.names import NameIndex
from simulators.network.feeder import BranchKey, Bus, Feeder, SwitchingError
from simulators.network.loads import PHASES
from simulators.network.metering import metered_ends
from simulators.plant.setup import GridEvent, Inverter, Meter, low_voltage_v

_USUAL_NOMINAL_V = 230.0
# A nominal voltage further than this from its bus's was meant for another voltage level, or line to line.
_NOMINAL_RATIOS = (0.8, 1.25)


class _Misfit(Exception):  # noqa: N818
    """Its arguments are the key or the column, the cause and the mend."""


class Placement:
    """What does not fit is left out of the results, and added to `problems`."""

    def __init__(self, path: Path, file: ScenarioFile, feeder: Feeder) -> None:
        self._path, self._file, self._feeder = path, file, feeder
        self._labels = [bus.label for bus in feeder.buses]
        self._index = NameIndex(self._labels)
        self._look_it_up = f"Check it against {file.feeder.name}."
        self.problems: list[Problem] = []
        self._ever_live = feeder.energised_buses()
        self.events = self._events()

    def inverters(self, rows: Sequence[InverterRow], pv_columns: dict[str, str]) -> tuple[Inverter, ...]:
        placed = []
        for row in rows:
            try:
                placed.append(self._inverter(row, pv_columns.get(row.name)))
            except _Misfit as misfit:
                column, cause, mend = misfit.args
                place = f'{row.place}, column "{column}"'
                self.problems.append(Problem(self._file.inverters, place, cause, mend))
        return tuple(placed)

    def meters(self) -> tuple[Meter, ...]:
        placed = []
        for table in self._file.meter:
            try:
                placed.append(self._meter(table))
            except (_Misfit, SwitchingError) as error:
                self._refuse(f'meter "{table.name}"', error)
        return tuple(placed)

    def _events(self) -> tuple[GridEvent, ...]:
        feeder, events = self._feeder, {}
        for number, table in sorted(enumerate(self._file.event, 1), key=lambda pair: pair[1].at_s):
            try:
                events[number] = self._event(table)
                feeder = events[number].switched(feeder)
            except (_Misfit, SwitchingError) as error:
                self._refuse(f"event {number}", error)
            self._ever_live |= feeder.energised_buses()
        return tuple(events[number] for number in sorted(events))

    def _refuse(self, place: str, error: Exception) -> None:
        cause, mend = error.args[1:] if isinstance(error, _Misfit) else (str(error), self._look_it_up)
        self.problems.append(Problem(self._path, place, cause, mend))

    def _event(self, table: EventConfig) -> GridEvent:
        moved_to = table.move_source_to_bus
        return GridEvent(
            at_s=table.at_s,
            move_source_to_bus=None if moved_to is None else self._bus(moved_to).number,
            open_branch=self._branch(table.open_branch),
            close_branch=self._branch(table.close_branch),
            source_v_pu=table.source_v_pu,
            load_scale=table.load_scale,
            pv_scale=table.pv_scale,
        )

    def _inverter(self, row: InverterRow, pv_column: str | None) -> Inverter:
        bus = self._live_bus(row.bus)
        phases = row.phases or bus.phases
        if lacking := [phase for phase in phases if phase not in bus.phases]:
            raise _Misfit("phases", f"bus {bus.label} has no phase {lacking[0]}", f'It has "{bus.phases}".')
        if phases != PHASES and not self._feeder.knows_phases:
            cause = f"{self._file.feeder.name} is a balanced model, which understates the rise on one phase"
            mend = "Give the feeder as OpenDSS, or as pandapower with zero-sequence data."
            if lacking_data := without_zero_sequence(self._feeder):
                mend = f"Give usable zero-sequence data for {lacking_data}."
            raise _Misfit("phases", cause, mend)
        return Inverter(
            name=row.name,
            bus=bus.number,
            rated_kw=row.numbers["rated_kw"],
            q_max_kvar=row.numbers["q_max_kvar"],
            rated_kva=row.numbers.get("rated_kva"),
            pv=pv_column,
            v_nominal_v=self._nominal_v(bus, row.numbers.get("v_nominal_v")),
            phases=phases,
        )

    def _meter(self, table: MeterTable) -> Meter:
        bus = self._live_bus(table.bus)
        if table.current_max_a is not None and not bus.base_kv:
            cause = f"bus {bus.label} has no nominal voltage, so its current is unknown"
            raise _Misfit("current_max_a", cause, f"Give its baseKV in {self._file.feeder.name}.")
        meter = Meter(
            name=table.name.strip(),
            bus=bus.number,
            v_nominal_v=self._nominal_v(bus, table.v_nominal_v),
            branch=self._branch(table.branch),
            phases=bus.phases,
            export_max_kw=table.export_max_kw,
            import_max_kw=table.import_max_kw,
            current_max_a=table.current_max_a,
        )
        metered_ends(self._feeder, meter)
        return meter

    def _nominal_v(self, bus: Bus, own_v: float | None) -> float:
        """On a medium-voltage bus, a device is taken to be behind a transformer of its own."""
        bus_v, common_v = low_voltage_v(bus.base_kv), self._file.v_nominal_v
        nominal_v = own_v or common_v or round(bus_v or _USUAL_NOMINAL_V, 1)
        if common_v and bus_v and not _NOMINAL_RATIOS[0] < nominal_v / bus_v < _NOMINAL_RATIOS[1]:
            cause = f"v_nominal_v is {nominal_v:g}, but bus {bus.label} has {bus_v:.0f} V line to neutral"
            is_line_voltage = math.isclose(nominal_v, bus_v * math.sqrt(3), rel_tol=0.2)
            mend = "Give it line to neutral." if is_line_voltage else "Give this device its own v_nominal_v."
            raise _Misfit("bus", cause, mend)
        return nominal_v

    def _bus(self, name: int | str) -> Bus:
        if name == "":
            raise _Misfit("bus", "no bus is given", "Name one.")
        if len(found := self._index.find(str(name))) != 1:
            named = f"Its buses go by their names, such as {first_few(self._labels, 3)}."
            usual = named if self._feeder.buses[0].name else self._look_it_up
            mend = usual if str(name).isdigit() else suggest(str(name), self._labels, usual)
            if (nodes := re.fullmatch(r"(.+?)(\.\d)+", str(name))) and self._index.find(nodes[1]):
                mend = f'Write "{nodes[1]}" without its nodes. An inverter\'s go in the column "phases".'
            raise _Misfit("bus", f"the feeder has no bus {name}", mend)
        return self._feeder.buses[found[0]]

    def _live_bus(self, name: int | str) -> Bus:
        if (bus := self._bus(name)).number not in self._ever_live or not bus.phases:
            cause = f"no closed branch joins bus {bus.label} to the source"
            raise _Misfit("bus", cause, "Close a branch, or choose another bus.")
        return bus

    def _branch(self, name: BranchName | None) -> BranchKey | None:
        if isinstance(name, list):
            return self._bus(name[0]).number, self._bus(name[1]).number
        known = [branch.name for branch in self._feeder.branches if branch.name]
        if name is not None and name.casefold() not in map(str.casefold, known):
            mend = suggest(name, known, "Give the buses at its two ends, as in [4, 5].")
            raise _Misfit("branch", f'the feeder has no branch "{name}"', mend)
        return name
