"""Turns a pandapower network into a feeder, and refuses by name what a feeder cannot hold."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from edge_ctrl.lab.pandapower import branches
from edge_ctrl.lab.pandapower.tables import Row, Tables
from edge_ctrl.problems import InputError, Problem, first_few
from edge_ctrl.tables.names import fold
from simulators.network.feeder import Branch, Bus, Element, Feeder
from simulators.network.loads import PHASES, Dependence, Load, LoadModel
from simulators.network.nodal import source_element

_UNSUPPORTED = (
    *("trafo3w", "xward", "motor", "dcline", "svc", "tcsc", "ssc"),
    *("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc"),
)
_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}
_SWITCHED = {"l": "line", "t": "trafo"}
_DELTA_LEGS = ((1, 2), (2, 3), (3, 1))
# IEC 60909's voltage factor, by which a short-circuit power gives an impedance.
_VOLTAGE_FACTOR = 1.1


def read_pandapower(path: Path, notes: list[str]) -> Feeder:
    """Adds a sentence to `notes` for whatever the network holds that the simulation leaves out."""
    network = _Network(Tables(path))
    feeder = network.feeder()
    notes += [f"{path}: {note}" for note in network.notes]
    return feeder


def without_zero_sequence(feeder: Feeder) -> str:
    """The branches for whose sake it is taken as balanced. It is empty if they have no names."""
    return first_few([each.name for each in feeder.branches if each.name and each.r0_pu is None])


class _Network:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.notes: list[str] = []
        rows = tables["bus"]
        self._buses = {
            row.index: Bus(row.index, row.positive("vn_kv"), name=name)
            for row, name in zip(rows, _names(rows), strict=True)
        }
        self._dead = {row.index for row in rows if not row.in_service}
        if any(row.text("name") != self._buses[row.index].name for row in rows):
            self.notes.append("a bus without a name of its own goes by its index.")

    def feeder(self) -> Feeder:
        for table in _UNSUPPORTED:
            for row in self._tables.in_service(table):
                raise row.refusal("this kind of element cannot be simulated", "Replace it, or switch it off.")
        if self._tables.in_service("controller"):
            self.notes.append("its controllers are not run, so taps and setpoints stay as they were saved.")
        if self._tables.options:
            self.notes.append(f"its power flow options are not applied: {first_few(self._tables.options)}.")
        source = self._source()
        self._add_shunts()
        parts = (*self._branches(), *self._bus_switches())
        feeder = Feeder(tuple(self._buses.values()), parts, self._bus(source).number, source.number("vm_pu"))
        loads = tuple(self._loads())
        if feeder.knows_phases:
            if any(row.text("et") == "b" and row.number("z_ohm", 0) > 0 for row in self._tables["switch"]):
                self.notes.append(
                    "a switch between buses has its whole z_ohm, as in runpp. "
                    "pandapower's runpp_3ph gives it only a third, so its voltages will differ."
                )
            return replace(feeder, loads=loads, elements=self._source_impedance(source))
        if any(load.phases != PHASES for load in loads):
            self.notes.append(
                f"there is no usable zero-sequence data for {without_zero_sequence(feeder)}, "
                "so its asymmetric loads are spread over all phases."
            )
        return replace(feeder, loads=tuple(replace(load, phases=PHASES, legs=()) for load in loads))

    def _bus(self, row: Row, column: str = "bus") -> Bus:
        if (number := row.number(column)) not in self._buses:
            raise row.refusal(f"the bus table has no bus {number:g}", "Correct its index.")
        return self._buses[int(number)]

    def _source(self) -> Row:
        rows = [row for row in self._tables.in_service("ext_grid") if self._bus(row).number not in self._dead]
        if len(rows) != 1:
            mend = "Keep one in service, or split the network into one for each."
            cause = f"{len(rows)} external grids are in service, and a feeder has one source"
            raise InputError(Problem(self._tables.path, "ext_grid", cause, mend))
        if not 0.5 <= rows[0].number("vm_pu") <= 1.5:
            raise rows[0].refusal(f"vm_pu is {rows[0].number('vm_pu'):g}", "Give it in per unit, near 1.")
        return rows[0]

    def _source_impedance(self, row: Row) -> tuple[Element, ...]:
        """As in pandapower, it holds the positive sequence, and opposes only the other two."""
        if not all(map(row.has, ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"))):
            return ()
        r_to_x = row.number("rx_max")
        x_pu = _VOLTAGE_FACTOR / row.positive("s_sc_max_mva") / math.hypot(r_to_x, 1)
        zero_pu = x_pu * row.positive("x0x_max") * complex(row.number("r0x0_max"), 1)
        return (source_element(self._bus(row).number, 1 / zero_pu, 1 / (x_pu * complex(r_to_x, 1))),)

    def _add_shunts(self) -> None:
        for row in (*self._tables.in_service("shunt"), *self._tables.in_service("ward")):
            bus = self._bus(row)
            if row.number("step_dependency_table", 0):
                raise row.refusal("a table of steps cannot be simulated", "Give its present p_mw and q_mvar.")
            kva = _kva(row, "pz_mw", "qz_mvar") if row.table == "ward" else _kva(row) * row.number("step", 1)
            kva *= (bus.base_kv / row.positive("vn_kv", bus.base_kv)) ** 2
            self._buses[bus.number] = replace(
                bus, shunt_kw=bus.shunt_kw + kva.real, shunt_kvar=bus.shunt_kvar - kva.imag
            )

    def _branches(self) -> Iterator[Branch]:
        opened = {
            (_SWITCHED.get(row.text("et")), row.number("element"), row.number("bus")): row
            for row in self._tables["switch"]
            if not row.number("closed")
        }
        for table, columns in _ENDS.items():
            rows = self._tables[table]
            for row, name in zip(rows, _names(rows), strict=True):
                ends = [self._bus(row, column) for column in columns]
                in_service = row.in_service and self._dead.isdisjoint(end.number for end in ends)
                # A cable that is open at one end still charges, so that end gets a bus of its own. The switch
                # shares the cable's name, and an event on that name closes both.
                for at, end in enumerate(ends):
                    if switch := opened.get((table, row.index, end.number)):
                        ends[at] = self._new_bus(end, f"open end {at + 1} of {table}.{name}")
                        yield replace(
                            branches.switch(switch, ends[at], end), name=f"{table}.{name}", closed=False
                        )
                yield replace(self._branch(row, *ends), name=f"{table}.{name}", closed=in_service)

    def _branch(self, row: Row, start: Bus, end: Bus) -> Branch:
        if start is end:
            raise row.refusal("both ends are at the same bus", "Remove it.")
        if row.table == "line":
            branch = branches.line(row, start, end, self._tables.frequency_hz)
        else:
            branch = (branches.transformer if row.table == "trafo" else branches.impedance)(row, start, end)
        return branch if branch.r_pu or branch.x_pu else replace(branch, r_pu=branches.SWITCH_PU)

    def _new_bus(self, beside: Bus, name: str) -> Bus:
        bus = Bus(max(self._buses) + 1, beside.base_kv, name=name)
        self._buses[bus.number] = bus
        return bus

    def _bus_switches(self) -> Iterator[Branch]:
        rows = self._tables["switch"]
        for row, name in zip(rows, _names(rows), strict=True):
            if row.text("et") == "b" and (start := self._bus(row)) is not (end := self._bus(row, "element")):
                closed = bool(row.number("closed")) and self._dead.isdisjoint((start.number, end.number))
                yield replace(branches.switch(row, start, end), name=f"switch.{name}", closed=closed)

    def _loads(self) -> Iterator[Load]:
        drawing, giving = ("load", "asymmetric_load", "ward"), ("sgen", "asymmetric_sgen", "gen", "storage")
        rows = [row for table in (*drawing, *giving) for row in self._tables.in_service(table)]
        names = _names(rows, with_table=True)
        solved_kvar = {row.index: row.number("q_mvar", 0) * 1e3 for row in self._tables["res_gen"]}
        for row, name in zip(rows, names, strict=True):
            factor = row.number("scaling", 1) * (-1 if row.table.endswith("gen") else 1)
            for suffix, phases, kva in _shares(row):
                kva = kva * factor - 1j * (solved_kvar.get(row.index, 0.0) if row.table == "gen" else 0.0)
                is_delta = row.text("type") == "delta"
                yield Load(
                    name + suffix,
                    self._bus(row).number,
                    kva.real,
                    kva.imag,
                    phases,
                    legs=tuple(_DELTA_LEGS[PHASES.index(phase)] for phase in phases) if is_delta else (),
                    model=_model(row),
                    is_generator=row.table in giving,
                )
        if held := [name for row, name in zip(rows, names, strict=True) if row.table in giving]:
            self.notes.append(
                f"{first_few(held)} keep the power that was saved, and control no voltage. "
                "Remove those that the inverter table lists, or they count twice."
            )


def _names(rows: Sequence[Row], *, with_table: bool = False) -> list[str]:
    """Each row's name, or its index where the name is missing or shared."""
    uses = Counter(fold(row.text("name")) for row in rows)
    own = [row.text("name") if uses[fold(row.text("name"))] == 1 else "" for row in rows]
    taken = set(map(fold, own))
    indices = [f"{row.table}.{row.index}" if with_table else str(row.index) for row in rows]
    return [name or (f"#{at}" if fold(at) in taken else at) for name, at in zip(own, indices, strict=True)]


def _kva(row: Row, p_column: str = "p_mw", q_column: str = "q_mvar") -> complex:
    return complex(row.number(p_column), row.number(q_column, 0)) * 1e3


def _shares(row: Row) -> list[tuple[str, str, complex]]:
    """For each part of the element: what its name adds, its phases, and its power."""
    if not row.table.startswith("asymmetric"):
        return [("", PHASES, _kva(row, "ps_mw", "qs_mvar") if row.table == "ward" else _kva(row))]
    powers = {phase: _kva(row, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in PHASES}
    used = [phase for phase in PHASES if powers[phase]]
    return [(f".{phase}" if used[1:] else "", phase, powers[phase]) for phase in used] or [("", PHASES, 0j)]


def _model(row: Row) -> LoadModel | None:
    """pandapower 2 has one pair of shares for P and Q."""
    dependences = []
    for power in "pq":
        z, i = (
            row.number(f"const_{kind}_{power}_percent", row.number(f"const_{kind}_percent", 0))
            for kind in "zi"
        )
        dependences.append(Dependence(z / 100, i / 100, 1 - (z + i) / 100))
    p, q = dependences
    return None if p == q == Dependence() else LoadModel(p, q)
