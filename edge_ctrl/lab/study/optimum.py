"""The least curtailment that holds the band, given perfect knowledge and instant inverters.

Each instant is a linear program on the AC power flow's sensitivity, solved again around its own
answer until the power flow agrees. Where the band cannot be held, the worst excess is made least.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from edge_ctrl.control.arrays import Floats, Mask
from edge_ctrl.problems import RunError
from simulators.network.feeder import Feeder
from simulators.network.grid import Grid
from simulators.network.powerflow import PowerFlowError
from simulators.plant.setup import PlantSetup
from simulators.plant.simulation import Sample

# The score has no tolerance, so the answer stays this far inside the band.
_INSET_PU = 1e-5
_MOST_ROUNDS = 30
_ROUNDS_THAT_RELINEARISE = 3
_MOVE_THAT_RELINEARISES = 0.05
"""As a share of the fleet's rating."""
_ROWS_ADDED_AT_ONCE = 5
_CHORDS = 12
# Costs, against 1 for curtailing an average inverter fully. Q's only breaks ties.
_Q_COST = 1e-4
_EXCESS_COST_PER_MILLI_PU = 1e4


class Optimum:
    def __init__(self, setup: PlantSetup) -> None:
        self._grid = Grid(setup)
        self._low_pu, self._high_pu = setup.v_min_pu + _INSET_PU, setup.v_max_pu - _INSET_PU
        self._program = _Program(setup)
        self._rated_kva = np.array([each.rated_kva or np.inf for each in setup.inverters], dtype=float)
        self._rated_kw = sum(each.rated_kw for each in setup.inverters)
        self._limit_kw, self._q_kvar = self._rated_kva, np.zeros(len(setup.inverters))
        self._linearised_at: tuple[Feeder, Floats] | None = None
        self._pu_per_kw: Floats = np.zeros((0, 0))
        self._binding = np.zeros(len(self._grid.energised), dtype=bool)

    def at(self, time_s: float) -> Sample:
        """Times must not fall from one call to the next."""
        grid = self._grid
        grid.move_to(time_s)
        free_kw = np.minimum(grid.p_available_kw, self._rated_kva)
        powers = np.concatenate([free_kw, np.zeros(len(free_kw))])
        v_pu = self._voltages_if_any(powers)
        if v_pu is None or self._excess_pu(v_pu).max() > _INSET_PU:
            start = np.concatenate([np.minimum(free_kw, self._limit_kw), self._q_kvar])
            powers, v_pu = self._optimise(free_kw, start)
        p_kw, self._q_kvar = np.split(powers, 2)
        self._limit_kw = np.where(p_kw < free_kw, p_kw, np.inf)
        return Sample(time_s, v_pu, p_kw, self._q_kvar, grid.p_available_kw)

    def _voltages_if_any(self, powers: Floats) -> Floats | None:
        try:
            return self._grid.voltages(*np.split(powers, 2))
        except PowerFlowError:
            return None

    def _optimise(self, free_kw: Floats, powers: Floats) -> tuple[Floats, Floats]:
        v_pu = self._voltages_if_any(powers)
        if v_pu is None:
            powers = np.zeros(len(powers))
            v_pu = self._grid.voltages(*np.split(powers, 2))
        rows = self._binding & self._grid.energised
        for done in range(_MOST_ROUNDS):
            moved = done < _ROUNDS_THAT_RELINEARISE and self._relinearise(powers)
            idle_pu = v_pu - self._pu_per_kw @ powers
            powers = self._solve_linear(free_kw, idle_pu, rows)
            v_pu = self._grid.voltages(*np.split(powers, 2))
            error_pu = np.abs(v_pu - idle_pu - self._pu_per_kw @ powers)
            near_limit = self._excess_pu(v_pu) > -error_pu - _INSET_PU
            if not moved and error_pu.max(where=near_limit | rows, initial=0.0) < _INSET_PU:
                break
        self._binding = rows & (self._excess_pu(v_pu) > -100 * _INSET_PU)
        return powers, v_pu

    def _relinearise(self, powers: Floats) -> bool:
        if self._linearised_at is not None:
            feeder, then = self._linearised_at
            is_near = np.abs(powers - then).sum() < _MOVE_THAT_RELINEARISES * self._rated_kw
            if feeder is self._grid.feeder and is_near:
                return False
        self._pu_per_kw = self._grid.sensitivity(*np.split(powers, 2)) / 1e3
        self._linearised_at = self._grid.feeder, powers
        return True

    def _solve_linear(self, free_kw: Floats, idle_pu: Floats, rows: Mask) -> Floats:
        """Few voltages ever bind, so the program takes only `rows`, and adds to them those that it breaks."""
        live = self._grid.energised[: len(free_kw)]
        while True:
            room_pu = (self._low_pu - idle_pu[rows], self._high_pu - idle_pu[rows])
            powers = self._program.solve(free_kw, live, self._pu_per_kw[rows], *room_pu)
            excess_pu = np.where(rows, 0.0, self._excess_pu(idle_pu + self._pu_per_kw @ powers))
            worst = np.argsort(excess_pu)[-_ROWS_ADDED_AT_ONCE:]
            if excess_pu[worst[-1]] <= 0:
                return powers
            rows[worst[excess_pu[worst] > 0]] = True

    def _excess_pu(self, v_pu: Floats) -> Floats:
        return np.where(self._grid.energised, np.maximum(v_pu - self._high_pu, self._low_pu - v_pu), -1.0)


class _Program:
    """Its variables are P, injected Q and absorbed Q, in units of the mean rating, and then two excesses."""

    def __init__(self, setup: PlantSetup) -> None:
        inverters, count = setup.inverters, len(setup.inverters)
        self._unit_kw = float(np.mean([each.rated_kw for each in inverters]))
        self._q_max = np.array([each.q_max_kvar for each in inverters]) / self._unit_kw
        self._cost = np.repeat([-1.0, _Q_COST, _EXCESS_COST_PER_MILLI_PU], [count, 2 * count, 2])
        self._circles = self._chords(
            np.array([each.rated_kva or np.inf for each in inverters]) / self._unit_kw
        )

    def solve(
        self, free_kw: Floats, live: Mask, pu_per_kw: Floats, low_pu: Floats, high_pu: Floats
    ) -> Floats:
        """P and then Q, such that `pu_per_kw` times them lies between `low_pu` and `high_pu`."""
        by_p, by_q = np.hsplit(pu_per_kw * (self._unit_kw * 1e3), 2)
        rise, excess = np.hstack([by_p, by_q, -by_q]), np.repeat(-np.eye(2), len(by_p), axis=0)
        band = LinearConstraint(
            np.hstack([np.vstack([rise, -rise]), excess]), ub=np.concatenate([high_pu, -low_pu]) * 1e3
        )
        highest = np.concatenate([free_kw / self._unit_kw, np.tile(self._q_max * live, 2), [np.inf, np.inf]])
        # Without integer variables, this is scipy's shortest way to the HiGHS solver.
        result = milp(self._cost, constraints=[band, *self._circles], bounds=Bounds(0, highest))
        if result.x is None:
            raise RunError(f"The optimum's linear program failed: {result.message}")
        p, injected, absorbed = np.split(result.x[:-2], 3)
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
