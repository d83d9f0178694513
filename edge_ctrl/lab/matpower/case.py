"""Turns a MATPOWER case's tables into a feeder, and refuses by name what a feeder cannot hold."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from edge_ctrl.lab.matpower.expression import Matrix
from edge_ctrl.lab.matpower.matfile import read_matfile
from edge_ctrl.lab.matpower.script import read_script
from edge_ctrl.problems import Problems, first_few
from simulators.network.feeder import Branch, Bus, Feeder

# The columns that are read, by MATPOWER's names.
_COLUMNS = {
    "bus": {"bus_i": 0, "type": 1, "Pd": 2, "Qd": 3, "Gs": 4, "Bs": 5, "Vm": 7, "baseKV": 9},
    "branch": {
        "fbus": 0,
        "tbus": 1,
        "r": 2,
        "x": 3,
        "b": 4,
        "rateA": 5,
        "ratio": 8,
        "angle": 9,
        "status": 10,
    },
    "gen": {"bus": 0, "Pg": 1, "Qg": 2, "Vg": 5, "status": 7},
}
_UNSUPPORTED = {
    "dcline": "DC lines",
    "bus_dc": "DC buses",
    "busdc": "DC buses",
    "branch_dc": "DC branches",
    "source_dc": "DC sources",
    "tcsc": "controlled series capacitors",
    "svc": "static var compensators",
    "ssc": "static synchronous compensators",
    "vsc": "voltage source converters",
    "bus3p": "unbalanced three-phase buses",
    "branch_r_asym": "asymmetric branches",
    "branch_x_asym": "asymmetric branches",
    "branch_g_asym": "asymmetric branches",
    "branch_b_asym": "asymmetric branches",
}
_FIELDS = ("baseMVA", "branch_g", *_COLUMNS, *_UNSUPPORTED)
_REFERENCE, _ISOLATED = 3, 4
# Published cases write 9900 or more, as well as 0, for a branch without a rating.
_UNLIMITED_MVA = 9900

Row = dict[str, float]


def read_matpower(path: Path, notes: list[str]) -> Feeder:
    """Adds a sentence to `notes` for whatever the case holds that the simulation leaves out."""
    reader = read_script if path.suffix.lower() == ".m" else read_matfile
    case = _Case(path, reader(path, _FIELDS))
    feeder = case.feeder()
    notes += [f"{path}: {note}" for note in case.notes]
    return feeder


class _Case:
    def __init__(self, path: Path, fields: dict[str, Matrix]) -> None:
        self._path, self._fields = path, fields
        self._problems = Problems()
        self.notes: list[str] = []
        for name, what in _UNSUPPORTED.items():
            if name in fields and fields[name].any():
                self._refuse(
                    name, f"{what} cannot be simulated", "Replace them with loads or plain branches."
                )
        self._base_mva = self._read_base()
        self._buses, self._branches, self._generators = map(self._rows, _COLUMNS)
        self._problems.raise_any()

    def feeder(self) -> Feeder:
        self._check_buses()
        self._check_branches()
        source_bus, source_v_pu = self._source()
        self._problems.raise_any()
        buses = tuple(
            Bus(
                int(row["bus_i"]),
                row["baseKV"],
                row["Pd"] * 1e3,
                row["Qd"] * 1e3,
                row["Gs"] * 1e3,
                row["Bs"] * 1e3,
            )
            for row in self._buses
        )
        branches = self._scaled_branches()
        self._note_generators(source_bus)
        return Feeder(buses, branches, source_bus, source_v_pu)

    def _refuse(self, place: str, cause: str, mend: str) -> None:
        self._problems.add(self._path, place, cause, mend)

    def _refuse_rows(self, table: str, faulty: Iterable[bool], cause: str, mend: str) -> None:
        if rows := [number for number, is_faulty in enumerate(faulty, 1) if is_faulty]:
            self._refuse(f"{table}, {'rows' if len(rows) > 1 else 'row'} {_listed(rows)}", cause, mend)

    def _read_base(self) -> float:
        base = self._fields.get("baseMVA", np.zeros(0))
        if base.size == 1 and 1e-9 < base.item() < 1e9:
            return float(base.item())
        self._refuse("baseMVA", "this is missing, or not a positive number", "Set mpc.baseMVA.")
        return 1.0

    def _rows(self, name: str) -> list[Row]:
        table, columns = self._fields.get(name, np.zeros((0, 0))), _COLUMNS[name]
        width = max(columns.values()) + 1
        if table.size == 0:
            if name != "gen":
                self._refuse(name, "this table is missing or empty", f"A MATPOWER case sets mpc.{name}.")
            return []
        if table.shape[1] < width:
            cause = f"this table has {table.shape[1]} columns, and needs at least {width}"
            self._refuse(name, cause, "See caseformat in MATPOWER's manual.")
            return []
        for column, index in columns.items():
            usable = (np.abs(table[:, index]) < 1e15) | (column == "rateA")
            self._refuse_rows(name, ~usable, f"{column} is not a usable number", "Give it a finite value.")
        return [dict(zip(columns, row, strict=True)) for row in table[:, list(columns.values())].tolist()]

    def _check_buses(self) -> None:
        numbers = [row["bus_i"] for row in self._buses]
        uses = Counter(numbers)
        mend = "Give each bus its own whole number."
        self._refuse_rows("bus", (n < 0 or n % 1 > 0 for n in numbers), "bus_i is not a bus number", mend)
        self._refuse_rows("bus", (uses[n] > 1 for n in numbers), "the bus number is repeated", mend)
        unknown = (row["type"] not in (1, 2, _REFERENCE, _ISOLATED) for row in self._buses)
        self._refuse_rows("bus", unknown, "type is not 1, 2, 3 or 4", "Use 1 for a load bus.")

    def _check_branches(self) -> None:
        rows, known = self._branches, {row["bus_i"] for row in self._buses}
        ends = [{row["fbus"], row["tbus"]} for row in rows]
        strangers = sorted(set().union(*ends) - known)
        cause = f"the bus table has no bus {_listed(strangers)}"
        self._refuse_rows("branch", (not pair <= known for pair in ends), cause, "Correct the number.")
        loops = (len(pair) == 1 for pair in ends)
        self._refuse_rows("branch", loops, "both ends are at the same bus", "Remove the branch.")
        shorts = (row["r"] == row["x"] == 0 and row["status"] > 0 for row in rows)
        mend = "Merge the two buses, or give the branch a small impedance."
        self._refuse_rows("branch", shorts, "a branch without impedance cannot be simulated", mend)
        negative = (row["ratio"] < 0 for row in rows)
        self._refuse_rows("branch", negative, "ratio is negative", "Use 0 for a line.")

    def _source(self) -> tuple[int, float]:
        sources = [row for row in self._buses if row["type"] == _REFERENCE]
        if not sources:
            self._refuse("bus", "there is no source (a bus of type 3)", "Give the feed point type 3.")
            return 0, 1.0
        if len(sources) > 1:
            cause = (
                f"several sources (buses {_listed([row['bus_i'] for row in sources])}) cannot be simulated"
            )
            self._refuse("bus", cause, "Keep one bus of type 3, or split the case into one for each.")
        bus = sources[0]["bus_i"]
        setpoints = [row["Vg"] for row in self._generators if row["bus"] == bus and row["status"] > 0]
        v_pu = setpoints[0] if setpoints else sources[0]["Vm"]
        if not 0.5 <= v_pu <= 1.5:
            cause = f"the source's voltage is {v_pu:g} p.u."
            self._refuse("gen" if setpoints else "bus", cause, "Give it in per unit, near 1.")
        return int(bus), v_pu

    def _scaled_branches(self) -> tuple[Branch, ...]:
        isolated = {row["bus_i"] for row in self._buses if row["type"] == _ISOLATED}
        base, base_kv = self._base_mva, {row["bus_i"]: row["baseKV"] for row in self._buses}
        return tuple(
            Branch(
                from_bus=int(row["fbus"]),
                to_bus=int(row["tbus"]),
                r_pu=row["r"] / base,
                x_pu=row["x"] / base,
                b_pu=row["b"] * base,
                g_pu=conductance * base,
                tap=row["ratio"] or 1.0,
                shift_deg=row["angle"],
                closed=row["status"] > 0 and isolated.isdisjoint((row["fbus"], row["tbus"])),
                is_transformer=row["ratio"] not in (0, 1) or base_kv[row["fbus"]] != base_kv[row["tbus"]],
                rated_kva=row["rateA"] * 1e3 if 0 < row["rateA"] < _UNLIMITED_MVA else 0.0,
            )
            for row, conductance in zip(self._branches, self._conductances(), strict=True)
        )

    def _conductances(self) -> list[float]:
        """pandapower's extra field for iron losses, which also lists branches that it did not export."""
        given = self._fields.get("branch_g", np.zeros(0)).ravel()
        if len(given) == len(self._branches) and np.isfinite(given).all():
            return [float(value) for value in given]
        if given.any():
            self.notes.append("branch_g does not match the branch table, so iron losses are left out.")
        return [0.0] * len(self._branches)

    def _note_generators(self, source_bus: int) -> None:
        regulating = {row["bus_i"] for row in self._buses if row["type"] == 2}
        others = [row for row in self._generators if row["bus"] != source_bus and row["status"] > 0]
        if buses := sorted(
            {row["bus"] for row in others if row["Pg"] or row["Qg"] or row["bus"] in regulating}
        ):
            self.notes.append(
                f"generators other than the source are ignored (bus {_listed(buses)}). "
                "List them as inverters, or enter them as negative loads."
            )


def _listed(numbers: list[int] | list[float]) -> str:
    return first_few([f"{number:.15g}" for number in numbers])
