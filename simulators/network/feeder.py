"""A balanced network as plain data, and the switching that can be done to it."""

from collections import defaultdict
from dataclasses import dataclass, replace


class SwitchingError(ValueError):
    """A change that this feeder does not allow. The message gives the cause."""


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


@dataclass(frozen=True, slots=True)
class Branch:
    """A pi section in per unit of 1 MVA, with an ideal transformer at its `from_bus` end."""

    from_bus: int
    to_bus: int
    r_pu: float
    x_pu: float
    b_pu: float = 0.0
    g_pu: float = 0.0
    tap: float = 1.0
    shift_deg: float = 0.0
    closed: bool = True


@dataclass(frozen=True, slots=True)
class Feeder:
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    source_bus: int
    source_v_pu: float = 1.0

    def energised_buses(self) -> set[int]:
        neighbours = defaultdict(list)
        for branch in self.branches:
            if branch.closed:
                neighbours[branch.from_bus].append(branch.to_bus)
                neighbours[branch.to_bus].append(branch.from_bus)
        reached, frontier = {self.source_bus}, [self.source_bus]
        while frontier:
            fresh = set(neighbours[frontier.pop()]) - reached
            reached |= fresh
            frontier.extend(fresh)
        return reached

    def with_source_moved(self, bus: int) -> "Feeder":
        """Reconnect the source's one line to `bus`."""
        base_kv = {each.number: each.base_kv for each in self.buses}
        if bus not in base_kv:
            raise SwitchingError(f"the feeder has no bus {bus}")
        if bus == self.source_bus:
            raise SwitchingError(f"bus {bus} is the source itself")
        lines = [b for b in self.branches if b.closed and self.source_bus in (b.from_bus, b.to_bus)]
        if len(lines) != 1:
            raise SwitchingError(f"the source has {len(lines)} closed branches, and only one can be moved")
        line = lines[0]
        leaves_source = line.from_bus == self.source_bus
        old_kv = base_kv[line.to_bus if leaves_source else line.from_bus]
        if base_kv[bus] != old_kv:
            raise SwitchingError(f"bus {bus} is at {base_kv[bus]:g} kV, but the source feeds {old_kv:g} kV")
        moved = replace(line, to_bus=bus) if leaves_source else replace(line, from_bus=bus)
        return replace(self, branches=tuple(moved if b is line else b for b in self.branches))

    def with_branch_switched(self, ends: tuple[int, int], *, closed: bool) -> "Feeder":
        """Open or close every branch between two buses."""
        between = [{b.from_bus, b.to_bus} == set(ends) for b in self.branches]
        if not any(between):
            raise SwitchingError(f"no branch joins buses {ends[0]} and {ends[1]}")
        pairs = zip(self.branches, between, strict=True)
        return replace(self, branches=tuple(replace(b, closed=closed) if hit else b for b, hit in pairs))
