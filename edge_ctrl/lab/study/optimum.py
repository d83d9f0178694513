"""The least curtailment that holds the band and the meters' limits, given perfect knowledge and no lag.

Each instant is a linear program on the AC power flow's sensitivity, solved again around its own
answer until the power flow agrees. Where not everything can be held, the worst excess is made least,
and the meters' limits come first.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from edge_ctrl.control.arrays import Floats, Indices, Mask
from edge_ctrl.lab.study.excesses import INSET_PU, Excesses
from edge_ctrl.problems import RunError
from simulators.network.feeder import Feeder
from simulators.network.grid import Grid
from simulators.network.metering import Readings
from simulators.network.powerflow import PowerFlowError
from simulators.plant.sample import Sample, sample_of
from simulators.plant.setup import PlantSetup

_MOST_ROUNDS = 30
_ROUNDS_THAT_RELINEARISE = 3
_MOVE_THAT_RELINEARISES = 0.05
"""As a share of the fleet's rating."""
_ROWS_ADDED_AT_ONCE = 5
_CHORDS = 12
# Costs, against 1 for curtailing an average inverter fully. Q's only breaks ties.
_Q_COST = 1e-4
# For each kind of excess, in the order of `Excesses.kinds`.
_EXCESS_COSTS_PER_MILLI_PU = (1e4, 1e4, 1e6)


class Optimum:
    def __init__(self, setup: PlantSetup) -> None:
        self.grid = Grid(setup)
        self._program = _Program(setup)
        self._rated_kva = np.array([each.rated_kva or np.inf for each in setup.inverters], dtype=float)
        self._rated_kw = sum(each.rated_kw for each in setup.inverters)
        self._limit_kw, self._q_kvar = self._rated_kva, np.zeros(len(setup.inverters))
        self._excesses = Excesses(setup)
        self._linearised_at: tuple[Feeder, Floats] | None = None
        self._pu_per_kw: Floats = np.zeros((0, 0))
        self._binding = np.zeros(len(self._excesses.kinds), dtype=bool)

    def at(self, time_s: float) -> Sample:
        """Times must not fall from one call to the next."""
        self.grid.move_to(time_s)
        free_kw = np.minimum(self.grid.p_available_kw, self._rated_kva)
        powers = np.concatenate([free_kw, np.zeros(len(free_kw))])
        read = self._read_if_solvable(powers)
        if read is None or self._excesses.of(read).max() > INSET_PU:
            start = np.concatenate([np.minimum(free_kw, self._limit_kw), self._q_kvar])
            powers, read = self._optimise(free_kw, start)
        p_kw, self._q_kvar = np.split(powers, 2)
        self._limit_kw = np.where(p_kw < free_kw, p_kw, np.inf)
        return sample_of(time_s, read, p_kw, self._q_kvar, self.grid.p_available_kw)

    def _read_if_solvable(self, powers: Floats) -> Readings | None:
        try:
            return self.grid.read(*np.split(powers, 2))
        except PowerFlowError:
            return None

    def _optimise(self, free_kw: Floats, powers: Floats) -> tuple[Floats, Readings]:
        read = self._read_if_solvable(powers)
        if read is None:
            powers = np.zeros(len(powers))
            read = self.grid.read(*np.split(powers, 2))
        rows, excess_pu = self._binding, self._excesses.of(read)
        for done in range(_MOST_ROUNDS):
            moved = done < _ROUNDS_THAT_RELINEARISE and self._relinearise(powers, read)
            idle_pu = excess_pu - self._pu_per_kw @ powers
            powers = self._solve_linear(free_kw, idle_pu, rows)
            read = self.grid.read(*np.split(powers, 2))
            excess_pu = self._excesses.of(read)
            error_pu = np.abs(excess_pu - idle_pu - self._pu_per_kw @ powers)
            near_limit = excess_pu > -error_pu - INSET_PU
            if not moved and error_pu.max(where=near_limit | rows, initial=0.0) < INSET_PU:
                break
        self._binding = rows & (excess_pu > -100 * INSET_PU)
        return powers, read

    def _relinearise(self, powers: Floats, read: Readings) -> bool:
        if self._linearised_at is not None:
            feeder, then = self._linearised_at
            is_near = np.abs(powers - then).sum() < _MOVE_THAT_RELINEARISES * self._rated_kw
            if feeder is self.grid.feeder and is_near:
                return False
        self._pu_per_kw = self._excesses.per_kw(read, self.grid.linearise(*np.split(powers, 2)))
        self._linearised_at = self.grid.feeder, powers
        return True

    def _solve_linear(self, free_kw: Floats, idle_pu: Floats, rows: Mask) -> Floats:
        """Few rows ever bind, so the program takes only `rows`, and adds to them those that it breaks."""
        live, kinds = self.grid.energised[: len(free_kw)], self._excesses.kinds
        while True:
            powers = self._program.solve(free_kw, live, self._pu_per_kw[rows], -idle_pu[rows], kinds[rows])
            excess_pu = np.where(rows, 0.0, idle_pu + self._pu_per_kw @ powers)
            worst = np.argsort(excess_pu)[-_ROWS_ADDED_AT_ONCE:]
            if excess_pu[worst[-1]] <= 0:
                return powers
            rows[worst[excess_pu[worst] > 0]] = True


class _Program:
    """Its variables are P, injected Q and absorbed Q, in units of the mean rating, and then the excesses."""

    def __init__(self, setup: PlantSetup) -> None:
        inverters, count = setup.inverters, len(setup.inverters)
        self._unit_kw = float(np.mean([each.rated_kw for each in inverters]))
        self._q_max = np.array([each.q_max_kvar for each in inverters]) / self._unit_kw
        self._cost = np.append(np.repeat([-1.0, _Q_COST], [count, 2 * count]), _EXCESS_COSTS_PER_MILLI_PU)
        self._circles = self._chords(
            np.array([each.rated_kva or np.inf for each in inverters]) / self._unit_kw
        )

    def solve(
        self, free_kw: Floats, live: Mask, pu_per_kw: Floats, room_pu: Floats, kinds: Indices
    ) -> Floats:
        """P and then Q, such that `pu_per_kw` times them is at most `room_pu`."""
        by_p, by_q = np.hsplit(pu_per_kw * (self._unit_kw * 1e3), 2)
        excesses = len(_EXCESS_COSTS_PER_MILLI_PU)
        band = LinearConstraint(np.hstack([by_p, by_q, -by_q, -np.eye(excesses)[kinds]]), ub=room_pu * 1e3)
        highest = np.concatenate(
            [free_kw / self._unit_kw, np.tile(self._q_max * live, 2), [np.inf] * excesses]
        )
        # Without integer variables, this is scipy's shortest way to the HiGHS solver.
        result = milp(self._cost, constraints=[band, *self._circles], bounds=Bounds(0, highest))
        if result.x is None:
            raise RunError(f"The optimum's linear program failed: {result.message}")
        p, injected, absorbed = np.split(result.x[:-excesses], 3)
        p_kw = np.where(p < highest[: len(p)] - 1e-9, np.maximum(p, 0.0) * self._unit_kw, free_kw)
        return np.concatenate([p_kw, (injected - absorbed) * self._unit_kw])

    def _chords(self, radius: Floats) -> list[LinearConstraint]:
        """Each apparent-power circle as a polygon inside it, over the angles that Q can reach."""
        bounded = np.flatnonzero(np.isfinite(radius))
        if not len(bounded):
            return []
        owner = np.repeat(bounded, _CHORDS)
        span = np.arcsin(np.minimum(self._q_max[owner] / radius[owner], 1.0)) / _CHORDS
        angle = span * (np.tile(np.arange(_CHORDS), len(bounded)) + 0.5)
        rows = np.tile(np.arange(len(owner)), 3)
        columns = np.concatenate([owner + block * len(radius) for block in range(3)])
        entries = np.concatenate([np.cos(angle), np.sin(angle), np.sin(angle)])
        matrix = sparse.csc_array((entries, (rows, columns)), shape=(len(owner), len(self._cost)))
        return [LinearConstraint(matrix, ub=radius[owner] * np.cos(span / 2))]
