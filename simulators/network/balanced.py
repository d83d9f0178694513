"""A balanced feeder with its devices: one phase is solved, and stands for all three."""

from collections.abc import Sequence

import numpy as np

from simulators.network.feeder import BASE_KVA, Feeder, Phasors
from simulators.network.metering import MeteredEnd, Solution, source_ends
from simulators.network.powerflow import Floats, PowerFlow
from simulators.plant.setup import PlantSetup


class BalancedNetwork:
    """One switching state."""

    def __init__(self, feeder: Feeder, setup: PlantSetup, metered: Sequence[list[MeteredEnd]]) -> None:
        index = {bus.number: position for position, bus in enumerate(feeder.buses)}
        self._flow = PowerFlow(feeder)
        self._watched = np.array([index[each.bus] for each in setup.devices], dtype=np.intp)
        self._feeding = self._watched[: len(setup.inverters)]
        drawing = np.array([index[load.bus] for load in feeder.all_loads()], dtype=np.intp)
        self._injecting = np.concatenate([self._feeding, drawing])

        branches = feeder.branches
        self._ends = np.array([(index[each.from_bus], index[each.to_bus]) for each in branches], np.intp)
        sections = [each.pi_section() if each.closed else np.zeros((2, 2)) for each in branches]
        self._loading_pct = np.array(
            [
                section * (100 * BASE_KVA / each.rated_kva if each.rated_kva else 0.0)
                for section, each in zip(sections, branches, strict=True)
            ]
        )
        self._meter_bus = self._watched[len(setup.inverters) :].copy()
        self._meter_admittance = np.zeros((len(metered), len(index)), dtype=complex)
        for meter, ends in enumerate(metered):
            for at, is_to_end, sign in ends:
                self._meter_bus[meter] = self._ends[at, int(is_to_end)]
                self._meter_admittance[meter, self._ends[at]] += sign * sections[at][int(is_to_end)]
        self._source, self._source_admittance = index[feeder.source_bus], np.zeros(len(index), dtype=complex)
        for at, is_to_end, sign in source_ends(feeder):
            self._source_admittance[self._ends[at]] += sign * sections[at][int(is_to_end)]
        self._v_pu: Phasors = np.zeros(len(index), dtype=complex)

    def solve(self, load_kva: Phasors, inverter_kva: Phasors) -> Solution:
        self._v_pu = self._flow.phasors(self._net_kva(load_kva, inverter_kva))
        return self._solution(self._v_pu[:, np.newaxis])

    def solve_nudged(self, load_kva: Phasors, inverter_kva: Phasors, nudge_kw: float) -> Solution:
        """The cases of `metering.nudged`."""
        return self._solution(
            self._flow.nudged(self._net_kva(load_kva, inverter_kva), self._feeding, nudge_kw)
        )

    def loading_pct(self) -> Floats:
        """For each branch, its highest current in the last `solve` against its rating, or 0 without one."""
        loading: Floats = np.abs((self._loading_pct * self._v_pu[self._ends][:, np.newaxis]).sum(2)).max(1)
        return loading

    def into_source_kw(self) -> float:
        """What the branches delivered to the source's bus in the last `solve`."""
        return float(
            (self._v_pu[self._source] * self._source_admittance.dot(self._v_pu).conj()).real * BASE_KVA
        )

    def _net_kva(self, load_kva: Phasors, inverter_kva: Phasors) -> Phasors:
        net_kva = np.zeros(len(self._v_pu), dtype=complex)
        np.add.at(net_kva, self._injecting, np.concatenate([inverter_kva, -load_kva]))
        return net_kva

    def _solution(self, v_pu: Phasors) -> Solution:
        current_pu = self._meter_admittance.dot(v_pu)
        flow_kva = v_pu[self._meter_bus] * current_pu.conj() * (BASE_KVA / 3)
        return Solution(
            np.abs(v_pu[self._watched])[:, np.newaxis],
            flow_kva[:, np.newaxis],
            np.abs(current_pu)[:, np.newaxis],
        )
