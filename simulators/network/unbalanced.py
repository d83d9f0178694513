"""The power flow of an unbalanced feeder with its devices.

Every load and inverter is one or more ports: pairs of nodes, between which it draws or injects power.
The rest is linear, so V = V0 + Z conj(S / V) on the ports is the whole AC power flow. That is repeated until
it settles, starting from the last solution.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from simulators.network.feeder import BASE_KVA, Bus, Feeder, Phasors
from simulators.network.loads import PHASES, Load, LoadModel, VoltageResponse
from simulators.network.metering import MeteredEnd, Solution, nudged, source_ends
from simulators.network.nodal import Circuit, Node, WeightedSums, element_of
from simulators.network.powerflow import Floats, PowerFlowError
from simulators.plant.setup import Inverter, PlantSetup

_Port = tuple[Node, Node]
_PHASE_KVA = BASE_KVA / 3
_TOLERANCE_PU = 1e-9
# A sensitivity is the difference of two solutions, so it needs them to more digits.
_NUDGED_TOLERANCE_PU = 1e-12
_MOST_ROUNDS = 500
# With more ports, solving the sparse circuit in every round is quicker than their impedance matrix.
_MOST_DENSE_PORTS = 500
# The same for reading the results, which have a row for every conductor.
_MOST_PORTS_READ_DIRECTLY = 200
_DEAD_PU = 1e-3


class UnbalancedNetwork:
    """One switching state."""

    def __init__(self, feeder: Feeder, setup: PlantSetup, metered: Sequence[list[MeteredEnd]]) -> None:
        self._circuit = circuit = Circuit(feeder)
        buses, loads = {bus.number: bus for bus in feeder.buses}, feeder.all_loads()
        ports = [
            [((load.bus, one), (load.bus, other)) for one, other in load.legs]
            or _star(buses[load.bus], load.phases)
            for load in loads
        ] + [_star(buses[each.bus], each.phases) for each in setup.inverters]
        owners: list[Load | Inverter] = [*loads, *setup.inverters]
        for at, each in enumerate(owners):
            generates = not isinstance(each, Load) or each.is_generator
            is_star = all(other[1] not in (1, 2, 3) for _, other in ports[at])
            if generates and is_star and circuit.is_unearthed(buses[each.bus]):
                ports[at] = _between_phases(each.name, buses[each.bus], ports[at])
        self._connect(ports, [load.model for load in loads] + [None] * len(setup.inverters))

        # The source is read like one more meter.
        watched = [*(each.bus for each in setup.devices), feeder.source_bus]
        voltages = self._across([port for bus in watched for port in _star(buses[bus], PHASES)])
        flows = [terms for ends in (*metered, source_ends(feeder)) for terms in self._metered(feeder, ends)]
        self._meters = slice(len(setup.inverters), None)

        rated = [
            (at, circuit.current_into(element, conductor, 100 / rated_pu))
            for at, branch in enumerate(feeder.branches)
            if branch.closed and (branch.rated_kva or branch.element)
            for element in [element_of(branch)]
            for conductor, rated_pu in enumerate(element.rated_pu)
            if rated_pu
        ]
        self._branch_count = len(feeder.branches)
        self._rated, self._first_conductor = np.unique([at for at, _ in rated], return_index=True)
        self._sums = (voltages, WeightedSums(flows), WeightedSums([terms for _, terms in rated]))

        self._last = self._idle = [each.of(circuit.idle_pu) for each in self._sums]
        self._per_port: list[Phasors] | None = None
        if len(self._owner) <= _MOST_PORTS_READ_DIRECTLY:
            drop_pu = self._node_drop_pu(np.eye(len(self._owner), dtype=complex))
            self._per_port = [each.of(drop_pu) for each in self._sums]

    def solve(self, load_kva: Phasors, inverter_kva: Phasors) -> Solution:
        drawn_kva = np.concatenate([load_kva, -inverter_kva])[:, np.newaxis]
        self._port_pu, current_pu = self._settled(drawn_kva, _TOLERANCE_PU)
        self._last = self._read(current_pu)
        return self._solution(self._last)

    def solve_nudged(self, load_kva: Phasors, inverter_kva: Phasors, nudge_kw: float) -> Solution:
        """The cases of `metering.nudged`."""
        cases = nudged(inverter_kva, nudge_kw)
        drawn_kva = np.vstack([np.repeat(load_kva[:, np.newaxis], cases.shape[1], axis=1), -cases])
        return self._solution(self._read(self._settled(drawn_kva, _NUDGED_TOLERANCE_PU)[1], kinds=2))

    def loading_pct(self) -> Floats:
        """For each branch, its highest current in the last `solve` against its rating, or 0 without one."""
        loading = np.zeros(self._branch_count)
        if len(self._rated):
            loading[self._rated] = np.maximum.reduceat(np.abs(self._last[2][:, 0]), self._first_conductor)
        return loading

    def into_source_kw(self) -> float:
        """What the branches delivered to the source's bus in the last `solve`."""
        return float(np.vdot(self._last[1][-3:], self._last[0][-3:]).real * _PHASE_KVA)

    def _connect(self, ports: Sequence[list[_Port]], models: Sequence[LoadModel | None]) -> None:
        """Keep the ports that have a voltage. Both lists have an entry for each load and inverter."""
        circuit = self._circuit
        listed = [(owner, port) for owner, own in enumerate(ports) for port in own]
        idle_pu = self._across([port for _, port in listed]).of(circuit.idle_pu)
        is_live = np.abs(idle_pu[:, 0]) > _DEAD_PU
        live = [pair for pair, keep in zip(listed, is_live, strict=True) if keep]
        self._owner = np.array([owner for owner, _ in live], dtype=np.intp)
        self._pu_per_kva = np.array([1 / len(ports[owner]) for owner, _ in live])[:, np.newaxis] / _PHASE_KVA
        self._plus, self._minus = (
            np.array(circuit.indices([port[end] for _, port in live]), dtype=np.intp) for end in (0, 1)
        )
        own_models = [models[owner] for owner, _ in live]
        self._response = (
            VoltageResponse([model or LoadModel() for model in own_models]) if any(own_models) else None
        )
        self._port_pu = self._idle_pu = idle_pu[is_live]
        self._impedance_pu: Phasors | None = None
        if len(live) <= _MOST_DENSE_PORTS:
            self._impedance_pu = self._port_drop_pu(np.eye(len(live), dtype=complex))

    def _settled(self, drawn_kva: Phasors, tolerance_pu: float) -> tuple[Phasors, Phasors]:
        """The voltages and the currents of the ports, with a column for each column of `drawn_kva`."""
        nominal_pu, v_pu = drawn_kva[self._owner] * self._pu_per_kva, self._port_pu
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                drawn_pu = self._response.drawn(nominal_pu, np.abs(v_pu)) if self._response else nominal_pu
                current_pu = (drawn_pu / v_pu).conj()
                before_pu, v_pu = v_pu, self._idle_pu - self._port_drop_pu(current_pu)
                if np.abs(v_pu - before_pu).max(initial=0.0) < tolerance_pu:
                    return v_pu, current_pu
        raise PowerFlowError("the power flow does not converge")

    def _port_drop_pu(self, current_pu: Phasors) -> Phasors:
        if self._impedance_pu is not None:
            return self._impedance_pu @ current_pu
        drop_pu = self._node_drop_pu(current_pu)
        return drop_pu[self._plus] - drop_pu[self._minus]

    def _node_drop_pu(self, current_pu: Phasors) -> Phasors:
        drawn_pu = np.zeros((self._circuit.size, current_pu.shape[1]), dtype=complex)
        np.add.at(drawn_pu, self._plus, current_pu)
        np.subtract.at(drawn_pu, self._minus, current_pu)
        return self._circuit.response(drawn_pu)

    def _across(self, ports: Sequence[_Port]) -> WeightedSums:
        return WeightedSums([list(zip(self._circuit.indices(port), (1, -1), strict=True)) for port in ports])

    def _metered(self, feeder: Feeder, ends: Sequence[MeteredEnd]) -> list[list[tuple[int, complex]]]:
        """One meter's current on each phase."""
        phases: list[list[tuple[int, complex]]] = [[], [], []]
        for at, is_to_end, sign in ends:
            branch = feeder.branches[at]
            element, metered_bus = element_of(branch), branch.to_bus if is_to_end else branch.from_bus
            for conductor, (bus, node) in enumerate(element.nodes):
                if branch.closed and bus == metered_bus and 1 <= node <= 3:
                    phases[node - 1] += self._circuit.current_into(element, conductor, sign)
        return phases

    def _read(self, current_pu: Phasors, kinds: int = 3) -> list[Phasors]:
        """The first `kinds` of these: the watched voltages, the metered currents, and the loadings."""
        if self._per_port is None:
            v_pu = self._circuit.idle_pu - self._node_drop_pu(current_pu)
            return [each.of(v_pu) for each in self._sums[:kinds]]
        return [self._idle[kind] - self._per_port[kind] @ current_pu for kind in range(kinds)]

    def _solution(self, read: Sequence[Phasors]) -> Solution:
        device_pu, current_pu = (each.reshape(-1, 3, each.shape[1])[:-1] for each in read[:2])
        flow_kva = device_pu[self._meters] * current_pu.conj() * _PHASE_KVA
        return Solution(np.abs(device_pu), flow_kva, np.abs(current_pu))


def _star(bus: Bus, phases: str) -> list[_Port]:
    return [((bus.number, PHASES.index(phase) + 1), (bus.number, bus.neutral)) for phase in phases]


def _between_phases(name: str, bus: Bus, star: Sequence[_Port]) -> list[_Port]:
    """How a generator is connected where there is no neutral to take its current back."""
    if len(star) == 1:
        raise PowerFlowError(f'bus {bus.label} has no earthed neutral, so "{name}" needs two or three phases')
    nodes = [node for node, _ in star]
    return list(pairwise(nodes if len(nodes) == 2 else [*nodes, nodes[0]]))
