"""The loads of a circuit that OpenDSS has built, with their models and their shapes."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from dss import ICircuit, LoadModels, LoadStatus, SolveModes

from simulators.network.feeder import Bus
from simulators.network.loads import Dependence, Load, LoadModel, LoadShape

_POWER, _CURRENT, _IMPEDANCE = Dependence(), Dependence(0, 1, 0), Dependence(1, 0, 0)
_DEPENDENCES = {
    LoadModels.ConstZ: (_IMPEDANCE, _IMPEDANCE),
    LoadModels.Motor: (_POWER, _IMPEDANCE),
    LoadModels.ConstI: (_CURRENT, _CURRENT),
    LoadModels.ConstPFixedX: (_POWER, _IMPEDANCE),
}
_FIXED_Q = (LoadModels.ConstPFixedQ, LoadModels.ConstPFixedX)


def bus_name(terminal: str) -> str:
    """Without its nodes: "650" for "650.1.2"."""
    return terminal.partition(".")[0].lower()


def read_loads(circuit: ICircuit, buses: Mapping[str, Bus], mode: SolveModes) -> Iterator[Load]:
    """`mode` is that of the script's own solution, which chooses among a load's shapes."""
    shapes: dict[tuple[str, complex, bool], LoadShape | None] = {}
    element = circuit.ActiveCktElement
    for load in circuit.Loads:
        bus, legs = buses[bus_name(element.BusNames[0])], _legs(circuit, is_delta=load.IsDelta)
        leg_kv = load.kV if load.IsDelta or load.Phases == 1 else load.kV / math.sqrt(3)
        model = _model(circuit, leg_kv * math.sqrt(3) / bus.base_kv)
        multiplier = circuit.Solution.LoadMult if load.Status == LoadStatus.Variable else 1.0
        has_fixed_q = load.Model in _FIXED_Q
        kva = complex(load.kW * multiplier, load.kvar * (1.0 if has_fixed_q else multiplier))
        preferred = {SolveModes.Daily: load.daily, SolveModes.DutyCycle: load.duty}.get(mode)
        name = "" if load.Status == LoadStatus.Fixed else preferred or load.Yearly or load.daily or load.duty
        if name and (key := (name, kva, has_fixed_q)) not in shapes:
            shapes[key] = _shape(circuit, *key)
        shape = shapes[name, kva, has_fixed_q] if name else None
        yield Load(load.Name, bus.number, kva.real, kva.imag, legs=legs, model=model, shape=shape)


def held_as_solved(circuit: ICircuit, buses: Mapping[str, Bus]) -> Load:
    """The active element, such as a generator, as a load that draws what it does in the present solution."""
    element = circuit.ActiveCktElement
    bus = buses[bus_name(element.BusNames[0])]
    legs = _legs(circuit, is_delta=element.Properties["conn"].Val.lower().startswith("d"))
    kw, kvar = np.reshape(element.Powers, (-1, 2)).sum(axis=0).tolist()
    return Load(element.Name, bus.number, kw, kvar, legs=legs, is_generator=True)


def _legs(circuit: ICircuit, *, is_delta: bool) -> tuple[tuple[int, int], ...]:
    nodes, phases = list(map(int, circuit.ActiveCktElement.NodeOrder)), circuit.ActiveCktElement.NumPhases
    return tuple((nodes[at], nodes[(at + 1) % len(nodes) if is_delta else -1]) for at in range(phases))


def _model(circuit: ICircuit, nominal_pu: float) -> LoadModel:
    load = circuit.Loads
    p, q = _DEPENDENCES.get(load.Model, (_POWER, _POWER))
    if load.Model == LoadModels.CVR:
        p, q = Dependence(exponent=load.CVRwatts), Dependence(exponent=load.CVRvars)
    elif load.Model == LoadModels.ZIPV:
        p, q = Dependence(*load.ZIPV[:3]), Dependence(*load.ZIPV[3:6])
    least = LoadModel()
    v_min_pu = max(load.Vminpu, least.v_min_pu)
    v_low_pu = float(circuit.ActiveCktElement.Properties["vlowpu"].Val)
    return LoadModel(
        p,
        q,
        nominal_pu,
        v_max_pu=max(load.Vmaxpu, v_min_pu),
        v_min_pu=max(v_min_pu, v_low_pu),
        v_low_pu=min(v_low_pu, max(v_min_pu, v_low_pu) - least.v_low_pu),
        restarts_at_nominal=load.Model in (LoadModels.Motor, LoadModels.CVR),
    )


def _shape(circuit: ICircuit, name: str, kva: complex, has_fixed_q: bool) -> LoadShape | None:
    shape = circuit.LoadShapes
    shape.Name = name
    if not shape.Npts:
        return None
    p, q = np.array(shape.Pmult, dtype=float), np.array(shape.Qmult, dtype=float)
    has_own_q = len(q) == len(p) and q.any()
    if shape.UseActual:
        p, q = p / (kva.real or 1.0), q / (kva.imag or 1.0)
    q = np.ones(len(p)) if has_fixed_q else q if has_own_q else p
    if shape.sInterval > 0:
        return LoadShape(np.arange(len(p)) * shape.sInterval, len(p) * shape.sInterval, p, q)
    starts_s = np.array(shape.TimeArray, dtype=float) * 3600
    return LoadShape(starts_s, starts_s[-1], p, q) if starts_s[-1] > 0 else None
