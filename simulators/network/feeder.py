"""A network as plain data, and the switching that can be done to it.

Impedances and currents are in per unit of 1 MVA and of each bus's `base_kv`.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simulators.network.loads import PHASES, Load

Phasors = NDArray[np.complex128]
BranchKey = str | tuple[int, int]
"""A branch's name, or two buses for every branch between them."""

BASE_KVA = 1000.0


class SwitchingError(ValueError):
    """A branch that this feeder lacks, or a change that it does not allow. The message gives the cause."""


@dataclass(frozen=True, slots=True)
class Bus:
    number: int
    base_kv: float
    """The nominal voltage, line to line. It is 0 when unknown."""
    load_kw: float = 0.0
    load_kvar: float = 0.0
    shunt_kw: float = 0.0
    """The active power that the shunt draws at 1 p.u."""
    shunt_kvar: float = 0.0
    """The reactive power that the shunt injects at 1 p.u., so a capacitor is positive."""
    name: str = ""
    phases: str = PHASES
    neutral: int = 0
    """The node against which devices are connected. Node 0 is earth, and 1 to 3 are the phases."""

    @property
    def label(self) -> str:
        return self.name or str(self.number)


class Element(NamedTuple):
    """A part of the network, conductor by conductor."""

    nodes: tuple[tuple[int, int], ...]
    """For each conductor, its bus and its node there."""
    admittance_pu: Phasors
    """Gives the currents into the conductors from their voltages."""
    rated_pu: tuple[float, ...] = ()
    """The rated current of each conductor, or 0 if it has none."""
    injected_pu: Phasors | None = None
    """For a source: the current that it drives into each node when short-circuited, if set to 1 p.u."""


@dataclass(frozen=True, slots=True)
class Branch:
    """A pi section with an ideal transformer at its `from_bus` end, unless `element` describes it."""

    from_bus: int
    to_bus: int
    r_pu: float
    x_pu: float
    b_pu: float = 0.0
    g_pu: float = 0.0
    tap: float = 1.0
    shift_deg: float = 0.0
    closed: bool = True
    name: str = ""
    is_transformer: bool = False
    rated_kva: float = 0.0
    """The rated current, as a power at the nominal voltage. It is 0 when unknown."""
    r0_pu: float | None = None
    x0_pu: float | None = None
    """The zero-sequence impedance. If it is unknown, only balanced powers give true voltages."""
    earthed: Literal["both", "from", "to"] = "both"
    """The ends at which zero-sequence current can flow: "to" for a Dyn transformer."""
    element: Element | None = None
    when_open: Element | None = None
    """What is left of it while it is open, such as the charging of a cable that is open at one end."""

    def pi_section(self) -> Phasors:
        """The matrix that gives the currents into its two ends from their voltages, when balanced."""
        series = 1 / complex(self.r_pu, self.x_pu)
        own = series + complex(self.g_pu, self.b_pu) / 2
        ratio = self.tap * np.exp(1j * np.radians(self.shift_deg))
        return np.array([[own / self.tap**2, -series / ratio.conjugate()], [-series / ratio, own]])


@dataclass(frozen=True, slots=True)
class Feeder:
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    source_bus: int
    source_v_pu: float = 1.0
    loads: tuple[Load, ...] = ()
    """Loads with a name of their own, besides those of the buses."""
    elements: tuple[Element, ...] = ()
    """Capacitors, reactors and sources. Without a source among them, the source is ideal."""

    @property
    def is_balanced(self) -> bool:
        """Whether one phase with loads of constant power stands for all three."""
        return (
            not self.elements
            and all(branch.element is None for branch in self.branches)
            and all(load.phases == PHASES and load.model is None for load in self.loads)
        )

    @property
    def knows_phases(self) -> bool:
        """Whether it holds what is needed to find the effect of power on a single phase."""
        return all(branch.element is not None or branch.r0_pu is not None for branch in self.branches)

    def all_loads(self) -> tuple[Load, ...]:
        loaded = [bus for bus in self.buses if bus.load_kw or bus.load_kvar]
        return (*(Load(bus.label, bus.number, bus.load_kw, bus.load_kvar) for bus in loaded), *self.loads)

    def bus_label(self, number: int) -> str:
        return next((bus.label for bus in self.buses if bus.number == number), str(number))

    def branch_label(self, position: int) -> str:
        branch = self.branches[position]
        return branch.name or f"{self.bus_label(branch.from_bus)} to {self.bus_label(branch.to_bus)}"

    def hops_from_source(self) -> dict[int, int]:
        """For each energised bus, the number of branches on the shortest way to it."""
        neighbours = defaultdict(list)
        for branch in self.branches:
            if branch.closed:
                neighbours[branch.from_bus].append(branch.to_bus)
                neighbours[branch.to_bus].append(branch.from_bus)
        hops, frontier = {self.source_bus: 0}, deque([self.source_bus])
        while frontier:
            bus = frontier.popleft()
            for fresh in neighbours[bus]:
                if fresh not in hops:
                    hops[fresh] = hops[bus] + 1
                    frontier.append(fresh)
        return hops

    def energised_buses(self) -> set[int]:
        return set(self.hops_from_source())

    def find_branches(self, key: BranchKey) -> list[int]:
        """Their positions in `branches`."""
        if isinstance(key, str):
            found = [at for at, each in enumerate(self.branches) if each.name.casefold() == key.casefold()]
            cause = f'the feeder has no branch "{key}"'
        else:
            found = [at for at, each in enumerate(self.branches) if {each.from_bus, each.to_bus} == set(key)]
            cause = f"no branch joins buses {self.bus_label(key[0])} and {self.bus_label(key[1])}"
        if not found:
            raise SwitchingError(cause)
        return found

    def with_source_moved(self, bus: int) -> "Feeder":
        """Reconnect the source's one line to `bus`."""
        base_kv, label = {each.number: each.base_kv for each in self.buses}, self.bus_label(bus)
        if bus not in base_kv:
            raise SwitchingError(f"the feeder has no bus {label}")
        if bus == self.source_bus:
            raise SwitchingError(f"bus {label} is the source itself")
        lines = [b for b in self.branches if b.closed and self.source_bus in (b.from_bus, b.to_bus)]
        if len(lines) != 1:
            raise SwitchingError(f"the source has {len(lines)} closed branches, and only one can be moved")
        line = lines[0]
        leaves_source = line.from_bus == self.source_bus
        old = line.to_bus if leaves_source else line.from_bus
        if base_kv[bus] != base_kv[old]:
            cause = f"bus {label} is at {base_kv[bus]:g} kV, but the source feeds {base_kv[old]:g} kV"
            raise SwitchingError(cause)
        moved = replace(line, to_bus=bus) if leaves_source else replace(line, from_bus=bus)
        if line.element is not None:
            nodes = tuple((bus if at == old else at, node) for at, node in line.element.nodes)
            moved = replace(moved, element=line.element._replace(nodes=nodes))
        return replace(self, branches=tuple(moved if b is line else b for b in self.branches))

    def with_branch_switched(self, key: BranchKey, *, closed: bool) -> "Feeder":
        branches = list(self.branches)
        for at in self.find_branches(key):
            branches[at] = replace(branches[at], closed=closed)
        return replace(self, branches=tuple(branches))
