"""A feeder as a linear circuit with a node for every conductor of every bus."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from simulators.network.feeder import BASE_KVA, Branch, Bus, Element, Feeder, Phasors
from simulators.network.loads import PHASES
from simulators.network.powerflow import PowerFlowError

Node = tuple[int, int]
"""A bus, and a node of it."""

_TURN = np.exp(2j * np.pi / 3)
_FROM_SEQUENCES = np.array([[1, 1, 1], [1, _TURN**2, _TURN], [1, _TURN, _TURN**2]])
POSITIVE_SEQUENCE = _FROM_SEQUENCES[:, 1]
# The coupling between the phases that an admittance of 1 gives, in the zero, positive and negative sequence.
_COUPLINGS = [np.outer(sequence, sequence.conj()) / 3 for sequence in _FROM_SEQUENCES.T]
_IDEAL_SOURCE_PU = 1e9
# Gives a conductor that touches nothing a voltage of 0, where it would otherwise have none.
_LEAKAGE_PU = 1e-12
# With more nodes, a sparse factorisation is quicker than the inverse, but it needs scipy.
_MOST_DENSE_NODES = 600
# On an earthed network, the path back through the neutral has a few times the impedance of a phase.
_UNEARTHED_IMPEDANCE_RATIO = 100


class WeightedSums:
    """Linear functions of the node voltages, each of a few nodes."""

    def __init__(self, sums: Sequence[Sequence[tuple[int, complex]]]) -> None:
        width = max(map(len, sums), default=0)
        self._nodes = np.zeros((len(sums), width), dtype=np.intp)
        self._weights = np.zeros((len(sums), 1, width), dtype=complex)
        for row, terms in enumerate(sums):
            if terms:
                self._nodes[row, : len(terms)], self._weights[row, 0, : len(terms)] = zip(*terms, strict=True)

    def of(self, v_pu: Phasors) -> Phasors:
        """`v_pu` has a row for each node, and the result one for each sum. Both have a column per case."""
        sums: Phasors = np.einsum("sn,snc->sc", self._weights[:, 0], v_pu[self._nodes])
        return sums


class Circuit:
    """Holds the energised part. Node 0 is earth, and stands also for every node that is cut off."""

    def __init__(self, feeder: Feeder) -> None:
        live = feeder.energised_buses()
        branches = [element_of(each) for each in feeder.branches if each.closed and each.from_bus in live]
        branches += [each.when_open for each in feeder.branches if each.when_open and not each.closed]
        shunts = [each for each in _shunts(feeder) if each.nodes[0][0] in live]
        elements = branches + shunts
        nodes = dict.fromkeys(node for each in elements for node in each.nodes if node[1])
        self._index = {node: at for at, node in enumerate(nodes, 1)}
        self.size = len(nodes) + 1
        self._solve = self._factorised(elements)
        injected = np.zeros((self.size, 1), dtype=complex)
        for each in shunts:
            if each.injected_pu is not None:
                np.add.at(injected[:, 0], self.indices(each.nodes), each.injected_pu * feeder.source_v_pu)
        self.idle_pu = self.response(injected)
        """The voltages with no load."""

    def indices(self, nodes: Sequence[Node]) -> list[int]:
        return [self._index.get(node, 0) for node in nodes]

    def response(self, injected_pu: Phasors) -> Phasors:
        """How far these currents raise the voltages. Both have a row per node, and a column per case."""
        v_pu = np.zeros_like(injected_pu)
        v_pu[1:] = self._solve(injected_pu[1:])
        return v_pu

    def is_unearthed(self, bus: Bus) -> bool:
        """Whether current can hardly return from its phases to its neutral, as behind a delta winding."""
        *phases, neutral = self.indices(
            [(bus.number, PHASES.index(phase) + 1) for phase in bus.phases] + [(bus.number, bus.neutral)]
        )
        if len(phases) < 2:
            return False
        injected = np.zeros((self.size, 2), dtype=complex)
        injected[phases, 0], injected[neutral, 0] = 1 / len(phases), -1
        injected[phases[:2], 1] = 1, -1
        common_pu, between_pu = np.abs((injected * self.response(injected)).sum(axis=0))
        return bool(common_pu > _UNEARTHED_IMPEDANCE_RATIO * between_pu / 2)

    def current_into(self, element: Element, conductor: int, factor: float) -> list[tuple[int, complex]]:
        """A multiple of one conductor's current, as terms for `WeightedSums`."""
        weights = (element.admittance_pu[conductor] * factor).tolist()
        return list(zip(self.indices(element.nodes), weights, strict=True))

    def _factorised(self, elements: Sequence[Element]) -> Callable[[Phasors], Phasors]:
        indices = [np.array(self.indices(each.nodes)) for each in elements]
        diagonal = np.arange(self.size)
        rows = np.concatenate([diagonal, *(at.repeat(len(at)) for at in indices)])
        columns = np.concatenate([diagonal, *(np.tile(at, len(at)) for at in indices)])
        entries = np.concatenate(
            [np.full(self.size, _LEAKAGE_PU), *(each.admittance_pu.ravel() for each in elements)]
        )
        try:
            if self.size <= _MOST_DENSE_NODES:
                admittance = np.zeros((self.size, self.size), dtype=complex)
                np.add.at(admittance, (rows, columns), entries)
                return partial(np.dot, np.linalg.inv(admittance[1:, 1:]))
            from scipy.sparse import csc_array
            from scipy.sparse.linalg import splu

            return splu(csc_array((entries, (rows, columns)))[1:, 1:]).solve
        except (np.linalg.LinAlgError, RuntimeError) as error:
            raise PowerFlowError("the feeder's admittance matrix is singular") from error


def element_of(branch: Branch) -> Element:
    if branch.element is not None:
        return branch.element
    positive = branch.pi_section()
    r0_pu = branch.r_pu if branch.r0_pu is None else branch.r0_pu
    x0_pu = branch.x_pu if branch.x0_pu is None else branch.x0_pu
    ends = np.array([(branch.earthed != "to") / branch.tap, -float(branch.earthed != "from")])
    zero = np.outer(ends, ends) / complex(r0_pu, x0_pu)
    nodes = tuple((bus, node) for bus in (branch.from_bus, branch.to_bus) for node in (1, 2, 3))
    # A transformer turns the negative sequence the other way, which transposes its matrix.
    return Element(nodes, from_sequences(zero, positive, positive.T), (branch.rated_kva / BASE_KVA,) * 6)


def from_sequences(zero: Phasors, positive: Phasors, negative: Phasors) -> Phasors:
    """The admittances between conductors, from those between terminals in each symmetrical component."""
    parts = zip((zero, positive, negative), _COUPLINGS, strict=True)
    admittance: Phasors = np.sum([np.kron(sequence, coupling) for sequence, coupling in parts], axis=0)
    return admittance


def source_element(bus: int, zero_pu: complex | None = None, negative_pu: complex | None = None) -> Element:
    """A source that holds the positive sequence, with these admittances for the others, or else ideal."""
    given = (zero_pu or _IDEAL_SOURCE_PU, _IDEAL_SOURCE_PU, negative_pu or _IDEAL_SOURCE_PU)
    admittance = from_sequences(*(np.array([[each]], dtype=complex) for each in given))
    return Element(_phase_nodes(bus), admittance, injected_pu=_IDEAL_SOURCE_PU * POSITIVE_SEQUENCE)


def _shunts(feeder: Feeder) -> Iterator[Element]:
    yield from feeder.elements
    if all(each.injected_pu is None for each in feeder.elements):
        yield source_element(feeder.source_bus)
    for bus in feeder.buses:
        if bus.shunt_kw or bus.shunt_kvar:
            admittance = np.eye(3, dtype=complex) * complex(bus.shunt_kw, bus.shunt_kvar) / BASE_KVA
            yield Element(_phase_nodes(bus.number), admittance)


def _phase_nodes(bus: int) -> tuple[Node, ...]:
    return (bus, 1), (bus, 2), (bus, 3)
