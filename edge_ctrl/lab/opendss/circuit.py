"""Turns the circuit that OpenDSS has built and solved into a feeder, and checks the one against the other."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from dss import DSSException, YMatrixModes
from numpy.typing import ArrayLike

from edge_ctrl.lab.opendss.loads import bus_name, held_as_solved, read_loads, with_shapes
from edge_ctrl.lab.opendss.script import Script
from edge_ctrl.problems import InputError, Problem, first_few
from simulators.network.feeder import BASE_KVA, Branch, Bus, Element, Feeder, Phasors
from simulators.network.grid import Grid
from simulators.network.loads import PHASES, Load
from simulators.network.powerflow import Floats, PowerFlowError
from simulators.plant.setup import Meter, PlantSetup

_PASSIVE = ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor", "Fault")
_GENERATING = ("Generator", "PVSystem", "Storage", "IndMach012")
_UNSUPPORTED = ("Isource", "VCCS", "UPFC", "VSConverter", "GICsource", "GICLine", "GICTransformer")
_PHASE_VA = BASE_KVA * 1e3 / 3
_NEUTRAL_NODE = 4
_DEFAULT_RATING_A = 400.0
_DEFAULT_BASES_KV = [0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0]
_AGREEMENT_PU = 0.0005
# Rounding keeps a large circuit from settling to the first of these. The last is OpenDSS's default.
_TOLERANCES_PU = (1e-8, 1e-6, 1e-5, 1e-4)


def read_opendss(path: Path, notes: list[str]) -> Feeder:
    """Regulators and capacitors stay as the script's own solution leaves them."""
    script = Script(path, notes)
    if not script.engine.NumCircuits:
        mend = 'Name the master file, which has the line "New Circuit".'
        raise InputError(Problem(path, "", "builds no circuit", mend))
    try:
        reader = _Reader(path, script)
        feeder = reader.feeder()
    except DSSException as error:
        cause = f"OpenDSS cannot solve it: {' '.join(str(error.args[-1]).split())[:300]}"
        raise InputError(Problem(path, "", cause, "Mend it until it solves in OpenDSS.")) from None
    reader.check(feeder)
    notes += [f"{path}: {note}" for note in reader.notes]
    return feeder


class _Reader:
    def __init__(self, path: Path, script: Script) -> None:
        self._path, self._text, self._circuit = path, script.engine.Text, script.engine.ActiveCircuit
        self.notes: list[str] = []
        self._unrated_lines = 0
        self._mode = self._circuit.Solution.Mode
        self._set_voltage_bases(has_own=script.sets_a_bus_base)
        self._solve(needs_controls=not script.ends_solved)
        self._buses: dict[str, Bus] = {}
        self._solved_pu = np.full((self._circuit.NumBuses, 3), np.nan)
        self._read_buses()
        self._phase_v = [bus.base_kv * 1e3 / math.sqrt(3) for bus in self._buses.values()]

    def feeder(self) -> Feeder:
        if unsupported := [*self._each(*_UNSUPPORTED)]:
            raise self._refusal(f"{first_few(unsupported)} cannot be simulated", "Replace them with loads.")
        if self._circuit.Solution.Year and (
            own := [each.Name for each in self._circuit.Loads if each.Growth]
        ):
            cause = f'with "set year", the growth shape of load {first_few(own)} cannot be simulated'
            raise self._refusal(cause, "Set %growth or loadmult instead, or give the grown kW.")
        sources = [self._source() for _ in self._each("Vsource")]
        source_buses = {bus for each in sources for bus, _ in each.nodes}
        if len(source_buses) != 1:
            cause = f"its sources are at {len(source_buses)} buses"
            raise self._refusal(cause, "Keep one source, or split the circuit into one for each.")
        generators = self._generators()
        plain = [*read_loads(self._circuit, self._buses)]
        self._solved_loads = (*plain, *generators)
        loads = (*with_shapes(self._circuit, plain, self._mode), *generators)
        self._note_held_controls()
        # This comes last, because it closes switches and so changes the solution.
        parts = [part for name in self._each(*_PASSIVE, disabled_lines=True) for part in self._parts(name)]
        if self._unrated_lines:
            self.notes.append(
                f"OpenDSS's default rating of {_DEFAULT_RATING_A:g} A stands for {self._unrated_lines:,} of "
                "its lines. "
                "Give their normamps, so that their loading means something."
            )
        return Feeder(
            buses=self._wired_buses([*sources, *parts]),
            branches=tuple(part for part in parts if isinstance(part, Branch)),
            source_bus=source_buses.pop(),
            source_v_pu=self._source_pu,
            loads=loads,
            elements=(*sources, *(part for part in parts if isinstance(part, Element))),
        )

    def check(self, feeder: Feeder) -> None:
        """Refuse a circuit on which our power flow differs from OpenDSS's, whatever the reason."""
        as_solved = replace(feeder, loads=self._solved_loads)
        meters = tuple(Meter(bus.name, bus.number, phases=bus.phases) for bus in feeder.buses)
        try:
            ours_pu = Grid(PlantSetup(as_solved, (), meters)).read(np.zeros(0), np.zeros(0)).phase_v_pu
        except PowerFlowError as error:
            raise self._refusal(str(error), "Check its loads, and that every part is earthed.") from None
        errors_pu = np.nan_to_num(np.abs(ours_pu - self._solved_pu)).max(axis=1)
        if errors_pu.max() > _AGREEMENT_PU:
            bus = feeder.buses[int(errors_pu.argmax())].name
            cause = f"at bus {bus}, the simulation would differ from OpenDSS by {errors_pu.max():.4f} p.u."
            raise self._refusal(cause, "Look for an unusual load or generator there, and simplify it.")

    def _refusal(self, cause: str, mend: str) -> InputError:
        return InputError(Problem(self._path, "", cause, mend))

    def _solve(self, *, needs_controls: bool) -> None:
        circuit, text = self._circuit, self._text
        controls = circuit.Solution.ControlMode
        text.Command = "set mode=snapshot maxiterations=500"
        if needs_controls:
            circuit.Solution.ControlMode = controls
            text.Command = "solve"
        for tolerance_pu in _TOLERANCES_PU:
            text.Command = f"set controlmode=off tolerance={tolerance_pu}"
            text.Command = "solve"
            if circuit.Solution.Converged:
                return
        raise self._refusal("OpenDSS finds no solution", "Check its loads and its impedances.")

    def _set_voltage_bases(self, *, has_own: bool) -> None:
        """Offer OpenDSS the rated voltages of the source and of every winding, unless the script gave any.

        OpenDSS's defaults are American, and would measure a 400 V bus against 480 V.
        """
        circuit = self._circuit
        self._text.Command = "makebuslist"
        if not has_own and list(circuit.Settings.VoltageBases) == _DEFAULT_BASES_KV:
            bases_kv = {
                source.BasekV * (1 if source.Phases > 1 else math.sqrt(3)) for source in circuit.Vsources
            }
            for transformer in circuit.Transformers:
                for winding in range(1, transformer.NumWindings + 1):
                    transformer.Wdg = winding
                    to_earth = circuit.ActiveCktElement.NumPhases == 1 and not transformer.IsDelta
                    bases_kv.add(transformer.kV * (math.sqrt(3) if to_earth else 1))
            circuit.Settings.VoltageBases = sorted(bases_kv)
            self.notes.append("it sets no voltage bases, so those of its source and transformers are used.")
        elif all(bus.kVBase for bus in circuit.Buses):
            return
        self._text.Command = "calcvoltagebases"

    def _read_buses(self) -> None:
        base_kv = {}
        for number, bus in enumerate(self._circuit.Buses):
            volts = dict(zip(map(int, bus.Nodes), _phasors(bus.Voltages).tolist(), strict=True))
            neutral = _NEUTRAL_NODE if _NEUTRAL_NODE in volts else 0
            phases = "".join(phase for node, phase in enumerate(PHASES, 1) if node in volts)
            self._buses[bus.Name] = Bus(number, 0.0, name=bus.Name, phases=phases, neutral=neutral)
            if any(abs(each) > 1 for each in volts.values()):
                base_kv[bus.Name] = bus.kVBase * math.sqrt(3)
                phase_v = np.array([volts.get(node, math.nan) for node in (1, 2, 3)]) - volts.get(neutral, 0)
                self._solved_pu[number] = np.abs(phase_v) / (bus.kVBase * 1e3)
        # OpenDSS can only guess the base of a dead bus. A line to a live one tells it.
        lines = [[*map(bus_name, self._circuit.ActiveCktElement.BusNames)] for _ in self._each("Line")]
        while fresh := {
            dead: base_kv[live]
            for ends in lines
            for dead, live in (ends, ends[::-1])
            if live in base_kv and dead not in base_kv
        }:
            base_kv |= fresh
        for name, known in self._buses.items():
            own_kv = base_kv.get(name) or self._circuit.Buses[name].kVBase * math.sqrt(3) or 1.0
            self._buses[name] = replace(known, base_kv=own_kv)

    def _each(self, *classes: str, disabled_lines: bool = False) -> Iterator[str]:
        """Make each element of these classes the active one in turn, and yield its name."""
        circuit, element = self._circuit, self._circuit.ActiveCktElement
        for name in circuit.AllElementNames:
            if name.partition(".")[0] in classes:
                circuit.SetActiveElement(name)
                is_tie = disabled_lines and name.startswith("Line.")
                if element.Enabled or (
                    is_tie and all(bus_name(at) in self._buses for at in element.BusNames)
                ):
                    yield name

    def _generators(self) -> list[Load]:
        loads = [held_as_solved(self._circuit, self._buses) for _ in self._each(*_GENERATING)]
        if loads:
            self.notes.append(
                f"{first_few([load.name for load in loads])} keep the power of the script's solution. "
                "Remove those that the inverter table lists, or they count twice."
            )
        return loads

    def _note_held_controls(self) -> None:
        if controls := [*self._each("RegControl", "CapControl")]:
            self.notes.append(
                f"taps and capacitors stay as the script's solution leaves them: {first_few(controls)}."
            )

    def _wired_buses(self, parts: Sequence[Branch | Element]) -> tuple[Bus, ...]:
        """OpenDSS gives a bus every node that a load names, even if no conductor leads there."""
        elements = [part.element if isinstance(part, Branch) else part for part in parts]
        wired = {node for element in elements if element for node in element.nodes}
        buses = [*self._buses.values()]
        fed, lacking = {bus for bus, _ in wired}, []
        for at, bus in enumerate(buses):
            phases = "".join(each for each in bus.phases if (bus.number, PHASES.index(each) + 1) in wired)
            if bus.number in fed and phases != bus.phases:
                buses[at] = replace(bus, phases=phases)
                lacking.append(bus.name)
        if lacking:
            self.notes.append(f"a load at bus {first_few(lacking)} is on a phase that does not lead there.")
        return tuple(buses)

    def _source(self) -> Element:
        element, source = self._circuit.ActiveCktElement, self._element()
        base_v = self._base_v(source.nodes)
        into_pu = _phasors(element.Currents) * base_v / _PHASE_VA
        driven_pu = source.admittance_pu @ (_phasors(element.Voltages) / base_v) - into_pu
        self._source_pu = float(element.Properties["pu"].Val)
        if self._source_pu <= 0:
            raise self._refusal(f"{element.Name} has no voltage", "Give it a pu near 1.")
        if any(element.Properties[shape].Val for shape in ("yearly", "daily", "duty")):
            self.notes.append(
                f"{element.Name} keeps its voltage, and follows no shape. Use events with source_v_pu."
            )
        return source._replace(injected_pu=driven_pu / self._source_pu)

    def _parts(self, name: str) -> Iterator[Branch | Element]:
        """The active element. If it joins three buses, a second branch without admittance shows that."""
        as_found = self._element() if self._circuit.ActiveCktElement.Enabled else None
        was_closed = self._close()
        element = self._element()
        first, *others = dict.fromkeys(bus for bus, _ in element.nodes)
        if not others and was_closed:
            yield element
        element = element._replace(rated_pu=self._ratings_pu(name, element))
        for other in others:
            is_transformer = name.startswith(("Transformer.", "AutoTrans."))
            yield Branch(
                first,
                other,
                0,
                0,
                closed=was_closed,
                name=name,
                is_transformer=is_transformer,
                element=element,
                when_open=None if was_closed else as_found,
            )
            element = Element(((first, 0),), np.zeros((1, 1), dtype=complex))

    def _close(self) -> bool:
        """Close the active element if it is open, so that an event can do so later. Say if it was closed."""
        element = self._circuit.ActiveCktElement
        phases, terminals = range(1, element.NumPhases + 1), range(1, element.NumTerminals + 1)
        opened = [at for at in terminals if all(element.IsOpen(at, phase) for phase in phases)]
        if element.Enabled and (not opened or len(terminals) > 2):
            return True
        name, element.Enabled = element.Name, True
        for terminal in opened:
            element.Close(terminal, 0)
        self._circuit.Solution.BuildYMatrix(YMatrixModes.WholeMatrix, False)
        self._circuit.SetActiveElement(name)
        return False

    def _element(self) -> Element:
        element = self._circuit.ActiveCktElement
        buses = np.repeat(
            [self._buses[bus_name(at)].number for at in element.BusNames], element.NumConductors
        )
        nodes = tuple(zip(buses.tolist(), map(int, element.NodeOrder), strict=True))
        siemens = _phasors(element.Yprim).reshape(len(nodes), len(nodes), order="F")
        base_v = self._base_v(nodes)
        return Element(nodes, siemens * np.outer(base_v, base_v) / _PHASE_VA)

    def _base_v(self, nodes: tuple[tuple[int, int], ...]) -> Floats:
        return np.array([self._phase_v[bus] for bus, _ in nodes])

    def _ratings_pu(self, name: str, element: Element) -> tuple[float, ...]:
        circuit, active = self._circuit, self._circuit.ActiveCktElement
        phases, rated_a = active.NumPhases, np.zeros((active.NumTerminals, active.NumConductors))
        kind, _, own_name = name.partition(".")
        if kind == "Line" and not active.Properties["switch"].Val.lower().startswith(("y", "t")):
            rated_a[0, :phases] = active.NormalAmps
            self._unrated_lines += active.NormalAmps == _DEFAULT_RATING_A
        elif kind == "Transformer":
            transformer = circuit.Transformers
            transformer.Name = own_name
            for at, winding_a in enumerate(rated_a):
                transformer.Wdg = at + 1
                winding_a[:phases] = transformer.kVA / transformer.kV / (math.sqrt(3) if phases > 1 else 1)
        return tuple((rated_a.ravel() * self._base_v(element.nodes) / _PHASE_VA).tolist())


def _phasors(parts: ArrayLike) -> Phasors:
    """OpenDSS gives real and imaginary parts in turn."""
    return np.array(parts, dtype=float).view(complex)
