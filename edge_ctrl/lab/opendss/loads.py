"""The loads of a circuit that OpenDSS has built, with their models and their shapes."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
from dss import ICircuit, LoadModels, LoadStatus, SolutionLoadModels, SolveModes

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
_INTERPOLATED_STEPS = 1440


def bus_name(terminal: str) -> str:
    """Without its nodes: "650" for "650.1.2"."""
    return terminal.partition(".")[0].lower()


def read_loads(circuit: ICircuit, buses: Mapping[str, Bus]) -> Iterator[Load]:
    """As they are in a snapshot, where no shape applies."""
    element, solution = circuit.ActiveCktElement, circuit.Solution
    growth = (1 + solution.pctGrowth / 100) ** (solution.Year - 1) if solution.Year else 1.0
    for load in circuit.Loads:
        bus, legs = buses[bus_name(element.BusNames[0])], _legs(circuit, is_delta=load.IsDelta)
        leg_kv = load.kV if load.IsDelta or load.Phases == 1 else load.kV / math.sqrt(3)
        model = _model(circuit, leg_kv * math.sqrt(3) / bus.base_kv)
        multiplier = growth * (solution.LoadMult if load.Status == LoadStatus.Variable else 1.0)
        kvar = load.kvar * (1.0 if _kind(circuit) in _FIXED_Q else multiplier)
        yield Load(load.Name, bus.number, load.kW * multiplier, kvar, legs=legs, model=model)


def with_shapes(circuit: ICircuit, loads: Iterable[Load], mode: SolveModes) -> Iterator[Load]:
    """`loads` are those of `read_loads`. `mode` is the script's own, which chooses among a load's shapes."""
    shape_named = cache(partial(_shape, circuit))
    for load, own in zip(loads, circuit.Loads, strict=True):
        preferred = {SolveModes.Daily: own.daily, SolveModes.DutyCycle: own.duty}.get(mode)
        name = "" if own.Status == LoadStatus.Fixed else preferred or own.Yearly or own.daily or own.duty
        if not (name and (found := shape_named(name))):
            yield load
            continue
        shape, peak_kva = found
        kw, kvar = load.kw, load.kvar
        if peak_kva is not None:
            kw, kvar = peak_kva.real, peak_kva.imag
            if shape.q is shape.p:
                kvar = kw * (load.kvar / load.kw if load.kw else math.tan(math.acos(own.PF)))
        if _kind(circuit) in _FIXED_Q:
            kvar, shape = load.kvar, replace(shape, q=np.ones(len(shape.p)))
        yield replace(load, kw=kw, kvar=kvar, shape=shape)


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


def _kind(circuit: ICircuit) -> LoadModels:
    """The active load's model, which `set loadmodel=admittance` overrides."""
    is_admittance = circuit.Solution.LoadModel == SolutionLoadModels.Admittance
    return LoadModels.ConstZ if is_admittance else circuit.Loads.Model


def _model(circuit: ICircuit, nominal_pu: float) -> LoadModel:
    load, kind = circuit.Loads, _kind(circuit)
    p, q = _DEPENDENCES.get(kind, (_POWER, _POWER))
    if kind == LoadModels.CVR:
        p, q = Dependence(exponent=load.CVRwatts), Dependence(exponent=load.CVRvars)
    elif kind == LoadModels.ZIPV:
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
        restarts_at_nominal=kind in (LoadModels.Motor, LoadModels.CVR),
    )


def _shape(circuit: ICircuit, name: str) -> tuple[LoadShape, complex | None] | None:
    """A shape in kW and kvar is given as shares of its peaks, which come with it."""
    shape = circuit.LoadShapes
    shape.Name = name
    if not shape.Npts:
        return None
    p, q = np.array(shape.Pmult, dtype=float), np.array(shape.Qmult, dtype=float)
    # A shape without qmult reads as a single 0.
    has_own_q = len(q) == len(p) and (len(q) > 1 or q.any())
    rows = np.array([p, q] if has_own_q else [p])
    peak_kva = None
    if shape.UseActual:
        peaks = np.abs(rows).max(axis=1)
        rows, peak_kva = rows / np.where(peaks > 0, peaks, 1.0)[:, np.newaxis], complex(*peaks.tolist())
    if shape.sInterval > 0:
        starts_s, period_s = np.arange(len(p)) * shape.sInterval, len(p) * shape.sInterval
    else:
        times_s = np.array(shape.TimeArray, dtype=float) * 3600
        if (period_s := times_s[-1]) <= 0:
            return None
        # OpenDSS interpolates between points that have their own hours.
        starts_s = np.union1d(times_s[:-1], np.linspace(0, period_s, _INTERPOLATED_STEPS, endpoint=False))
        rows = np.array([np.interp(starts_s, times_s, row) for row in rows])
    p = rows[0]
    return LoadShape(starts_s, period_s, p, rows[1] if has_own_q else p), peak_kva
