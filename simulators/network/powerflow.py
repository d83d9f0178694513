"""The balanced AC power flow of one feeder, on power-grid-model."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from power_grid_model import (
    CalculationMethod,
    ComponentType,
    DatasetType,
    LoadGenType,
    PowerGridModel,
    initialize_array,
)
from power_grid_model.errors import PowerGridError  # type: ignore[attr-defined]

from simulators.network.feeder import Feeder, Phasors
from simulators.network.superposition import Superposition

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# The library takes ohms. Every bus is rated at 1 kV, where one per unit of 1 MVA is exactly one ohm.
_RATED_V = 1e3
_IDEAL_SOURCE_VA = 1e30
_PROBE_KW = 1.0
# With more buses, our dense impedance matrix is slower than the library's sparse solver.
_MOST_DENSE_BUSES = 200


class PowerFlowError(Exception):
    """The feeder has no operating point for these powers."""


class PowerFlow:
    """Arrays follow the order of `feeder.buses`. A bus that is cut off from the source has 0 p.u."""

    def __init__(self, feeder: Feeder) -> None:
        tables = _tables(feeder)
        self._model = PowerGridModel(tables)
        self._injections = initialize_array(DatasetType.update, ComponentType.sym_gen, len(feeder.buses))
        self._injections["id"] = tables[ComponentType.sym_gen]["id"]
        self._shortcut = self._superposition() if len(feeder.buses) <= _MOST_DENSE_BUSES else None

    def phasors(self, net_kva: Phasors) -> Phasors:
        """The voltages in p.u., for the net power injected at each bus."""
        v_pu = self._shortcut.solve(net_kva) if self._shortcut else None
        return self.phasors_from_library(net_kva) if v_pu is None else v_pu

    def phasors_from_library(self, net_kva: Phasors) -> Phasors:
        """Like `phasors`, but always with power-grid-model's own solver."""
        self._injections["p_specified"] = net_kva.real * 1e3
        self._injections["q_specified"] = net_kva.imag * 1e3
        self._model.update(update_data={ComponentType.sym_gen: self._injections})
        try:
            # This method is faster, since it keeps its factorisation, but it fails sooner under heavy load.
            return self._voltages(CalculationMethod.iterative_current)
        except PowerFlowError:
            return self._voltages(CalculationMethod.newton_raphson)

    def nudged(self, net_kva: Phasors, buses: Indices, nudge_kw: float) -> Phasors:
        """A column of voltages with P raised at each of `buses`, then with Q raised, and then as given."""
        self.phasors_from_library(net_kva)
        count = len(buses)
        nudged = self._injections[np.concatenate([buses, buses, buses[:1]])]
        nudged["p_specified"][:count] += nudge_kw * 1e3
        nudged["q_specified"][count:-1] += nudge_kw * 1e3
        return self._voltages(CalculationMethod.newton_raphson, nudged[:, np.newaxis]).T

    def _superposition(self) -> Superposition | None:
        """Build the fast solver from the library's solutions, so that the network is modelled only once."""
        count = len(self._injections)
        nudged = np.tile(self._injections, (count + 1, 1))
        nudged["p_specified"], nudged["q_specified"] = np.eye(count + 1, count) * _PROBE_KW * 1e3, 0.0
        try:
            v_pu = self._voltages(CalculationMethod.newton_raphson, nudged)
        except PowerFlowError:
            return None
        return Superposition(v_pu[-1], v_pu[:-1], _PROBE_KW)

    def _voltages(self, method: CalculationMethod, batch: NDArray[Any] | None = None) -> Phasors:
        try:
            if batch is None:
                result: Any = self._model.calculate_power_flow(
                    calculation_method=method, max_iterations=50, output_component_types=[ComponentType.node]
                )
            else:
                result = self._model.calculate_power_flow(
                    calculation_method=method,
                    max_iterations=50,
                    update_data={ComponentType.sym_gen: batch},
                    output_component_types={ComponentType.node: ["u_pu", "u_angle"]},
                )
        except PowerGridError as error:
            raise PowerFlowError("the power flow does not converge") from error
        nodes = result[ComponentType.node]
        v_pu: Phasors = nodes["u_pu"] * np.exp(1j * nodes["u_angle"])
        # The library reports convergence even when its result is NaN.
        if not np.isfinite(v_pu.sum()):
            raise PowerFlowError("the power flow does not converge")
        return v_pu


def _tables(feeder: Feeder) -> dict[ComponentType, Any]:
    node = {bus.number: index for index, bus in enumerate(feeder.buses)}
    buses, branches = feeder.buses, [branch for branch in feeder.branches if branch.closed]
    tables: dict[ComponentType, Any] = {}

    def add(component: ComponentType, count: int, **columns: object) -> None:
        table = initialize_array(DatasetType.input, component, count)
        table["id"] = sum(map(len, tables.values())) + np.arange(count)
        for name, values in columns.items():
            table[name] = values
        tables[component] = table

    at_each_bus = {"node": np.arange(len(buses)), "status": 1}
    add(ComponentType.node, len(buses), u_rated=_RATED_V)
    add(
        ComponentType.generic_branch,
        len(branches),
        from_node=[node[branch.from_bus] for branch in branches],
        to_node=[node[branch.to_bus] for branch in branches],
        from_status=1,
        to_status=1,
        r1=[branch.r_pu for branch in branches],
        x1=[branch.x_pu for branch in branches],
        g1=[branch.g_pu for branch in branches],
        b1=[branch.b_pu for branch in branches],
        k=[branch.tap for branch in branches],
        theta=[math.radians(branch.shift_deg) for branch in branches],
        sn=0.0,
    )
    shunted = [bus for bus in buses if bus.shunt_kw or bus.shunt_kvar]
    add(
        ComponentType.shunt,
        len(shunted),
        node=[node[bus.number] for bus in shunted],
        status=1,
        g1=[bus.shunt_kw / 1e3 for bus in shunted],
        b1=[bus.shunt_kvar / 1e3 for bus in shunted],
    )
    add(ComponentType.sym_gen, len(buses), **at_each_bus, type=LoadGenType.const_power)
    source = {"node": node[feeder.source_bus], "u_ref": feeder.source_v_pu, "sk": _IDEAL_SOURCE_VA}
    add(ComponentType.source, 1, **source, status=1)
    return tables
