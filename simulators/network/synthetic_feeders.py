"""Makes plausible radial feeders with rooftop or field PV, of any size, from a seed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from simulators.network.feeder import Branch, Bus, Feeder
from simulators.network.grid import Grid
from simulators.network.loads import PHASES, Load
from simulators.network.powerflow import PowerFlowError
from simulators.plant.setup import Inverter, Meter, PlantSetup

SOURCE_BUS = 1
_MV_KV, _LV_KV = 11.0, 0.4
_OVERHEAD_OHM_PER_KM = 0.40 + 0.35j
_CABLE_OHM_PER_KM = 0.32 + 0.08j
_TRANSFORMER_PU = 0.011 + 0.038j
_MV_FLEET_KW = 10_000
_LARGEST_MV_SITE_KW = 1000
_HOUSES_PER_TRANSFORMER = 30
HOUSES_PER_STREET = 12
_Q_SHARE = 0.3
_LOAD_KVAR_PER_KW = 0.3
# A four-core cable's neutral is as thick as a phase, and carries the sum of the three.
_ZERO_SEQUENCE_RATIO = 4.0
_CABLE_RATED_KVA = 170.0
_THREE_PHASE_SHARE = 0.12


def radial_feeder(
    count: int, level: Literal["mv", "lv"] = "mv", *, seed: int = 0, v_peak_pu: float = 1.10
) -> PlantSetup:
    """`count` unequal inverters, pv01 onwards, in full sun, with loads of about a sixth of their power.

    "mv" is an 11 kV trunk with spurs; "lv" is 400 V streets behind transformers. The lines are as long
    as it takes for the highest uncontrolled voltage to be `v_peak_pu`, which reactive power alone does
    not quite cure. The source is bus 1, with one line to bus 2; on "mv" that line can be moved to any
    inverter's bus. Add series, events, lag and noise with `dataclasses.replace`.
    """
    draft = _Draft(count, seed)
    head = draft.add_line(SOURCE_BUS, _MV_KV, _OVERHEAD_OHM_PER_KM * 1.0)
    (_add_trunk if level == "mv" else _add_villages)(draft, head, count)
    return _stretched(draft.setup, v_peak_pu)


def unbalanced_feeder(count: int, *, seed: int = 0, v_peak_pu: float = 1.10) -> PlantSetup:
    """`count` houses with unequal roofs, pv01 onwards, most of them on one phase, in full sun.

    They stand along 400 V streets behind one Dyn transformer, from bus 2 to bus 3. The meter "head" measures
    its flow at bus 3. Each house has a load on one phase. The rest is as for `radial_feeder`.
    """
    random, digits = np.random.default_rng(seed), max(len(str(count)), 2)
    buses = [Bus(SOURCE_BUS, _MV_KV), Bus(2, _MV_KV), Bus(3, _LV_KV)]
    cables: list[tuple[int, int, complex]] = []
    inverters, loads = [], []
    for house in range(count):
        bus, name = len(buses) + 1, f"{house + 1:0{digits}}"
        buses.append(Bus(bus, _LV_KV))
        ohm = _CABLE_OHM_PER_KM * float(random.uniform(0.03, 0.09))
        cables.append((bus - 1 if house % HOUSES_PER_STREET else 3, bus, ohm / _LV_KV**2))
        phase = PHASES[random.integers(3)]
        is_large = random.random() < _THREE_PHASE_SHARE
        rated_kw = float(random.choice([10, 12, 15] if is_large else [3.6, 4.6, 5, 6]))
        q_max_kvar = round(_Q_SHARE * rated_kw, 1)
        inverters.append(
            Inverter(f"pv{name}", bus, rated_kw, q_max_kvar, phases=PHASES if is_large else phase)
        )
        load_kw = float(random.uniform(0.3, 1.2))
        loads.append(Load(f"house{name}", bus, load_kw, load_kw * _LOAD_KVAR_PER_KW, phase))
    rated_kva = 50.0 * math.ceil(1.5 * sum(each.rated_kw for each in inverters) / 50)
    supply = _branch(SOURCE_BUS, 2, _OVERHEAD_OHM_PER_KM / _MV_KV**2, 1.0)
    transformer = replace(
        _branch(2, 3, _TRANSFORMER_PU * 1e3 / rated_kva, 1.0),
        shift_deg=150.0,
        is_transformer=True,
        rated_kva=rated_kva,
        earthed="to",
    )

    def setup(stretch: float) -> PlantSetup:
        streets = [
            replace(_branch(start, end, z_pu * stretch, _ZERO_SEQUENCE_RATIO), rated_kva=_CABLE_RATED_KVA)
            for start, end, z_pu in cables
        ]
        feeder = Feeder(tuple(buses), (supply, transformer, *streets), SOURCE_BUS, loads=tuple(loads))
        return PlantSetup(feeder, tuple(inverters), (Meter("head", 3, branch=(2, 3)),))

    return _stretched(setup, v_peak_pu)


def _branch(from_bus: int, to_bus: int, z_pu: complex, zero_sequence_ratio: float) -> Branch:
    z0_pu = z_pu * zero_sequence_ratio
    return Branch(from_bus, to_bus, z_pu.real, z_pu.imag, r0_pu=z0_pu.real, x0_pu=z0_pu.imag)


def _stretched(setup: Callable[[float], PlantSetup], v_peak_pu: float) -> PlantSetup:
    """Find the factor on the lines' length at which the highest voltage is `v_peak_pu`."""
    shortest, longest = 1e-3, 1e3
    for _ in range(20):
        stretch = math.sqrt(shortest * longest)
        if _peak_pu(setup(stretch)) < v_peak_pu:
            shortest = stretch
        else:
            longest = stretch
    return setup(shortest)


class _Draft:
    def __init__(self, count: int, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self._digits = max(len(str(count)), 2)
        self._buses = [Bus(SOURCE_BUS, _MV_KV)]
        self._lines: list[Branch] = []
        self._transformers: list[Branch] = []
        self._inverters: list[Inverter] = []

    def add_line(self, from_bus: int, base_kv: float, ohm: complex) -> int:
        return self._add_bus(self._lines, from_bus, base_kv, ohm / base_kv**2)

    def add_transformer(self, from_bus: int, rated_kva: float) -> int:
        return self._add_bus(self._transformers, from_bus, _LV_KV, _TRANSFORMER_PU * 1e3 / rated_kva)

    def add_site(self, bus: int, rated_kw: float) -> None:
        name = f"pv{len(self._inverters) + 1:0{self._digits}}"
        self._inverters.append(Inverter(name, bus, rated_kw, round(_Q_SHARE * rated_kw, 1)))
        load_kw = rated_kw * float(self.random.uniform(0.08, 0.25))
        loaded = replace(self._buses[bus - 1], load_kw=load_kw, load_kvar=load_kw * _LOAD_KVAR_PER_KW)
        self._buses[bus - 1] = loaded

    def setup(self, stretch: float) -> PlantSetup:
        lines = [replace(line, r_pu=line.r_pu * stretch, x_pu=line.x_pu * stretch) for line in self._lines]
        feeder = Feeder(tuple(self._buses), (*lines, *self._transformers), SOURCE_BUS)
        return PlantSetup(feeder, tuple(self._inverters))

    def _add_bus(self, branches: list[Branch], from_bus: int, base_kv: float, z_pu: complex) -> int:
        number = len(self._buses) + 1
        self._buses.append(Bus(number, base_kv))
        branches.append(Branch(from_bus, number, z_pu.real, z_pu.imag))
        return number


def _add_trunk(draft: _Draft, head: int, count: int) -> None:
    usual_kw = min(_MV_FLEET_KW / count, _LARGEST_MV_SITE_KW)
    trunk = spur = head
    for _ in range(count):
        ohm = _OVERHEAD_OHM_PER_KM * float(draft.random.uniform(4, 12)) / count
        if draft.random.random() < 0.55:
            trunk = spur = draft.add_line(trunk, _MV_KV, ohm)
        else:
            spur = draft.add_line(spur, _MV_KV, 2 * ohm)
        draft.add_site(spur, float(round(usual_kw * draft.random.choice([0.5, 0.75, 1.0, 1.25, 1.5]))))


def _add_villages(draft: _Draft, head: int, count: int) -> None:
    trunk = busbar = street = head
    for house in range(count):
        position = house % _HOUSES_PER_TRANSFORMER
        if position == 0:
            trunk = draft.add_line(trunk, _MV_KV, _OVERHEAD_OHM_PER_KM * 0.1)
            busbar = draft.add_transformer(trunk, rated_kva=400)
        if position % HOUSES_PER_STREET == 0:
            street = busbar
        street = draft.add_line(street, _LV_KV, _CABLE_OHM_PER_KM * float(draft.random.uniform(0.03, 0.09)))
        draft.add_site(street, float(draft.random.choice([4, 5, 6, 8, 10, 12, 15, 20])))


def _peak_pu(setup: PlantSetup) -> float:
    grid = Grid(setup)
    try:
        return float(np.nanmax(grid.read(grid.p_available_kw, np.zeros(len(setup.inverters))).phase_v_pu))
    except PowerFlowError:
        return math.inf
