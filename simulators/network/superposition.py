"""Solves a small feeder many times over from its impedance matrix.

The network is linear in currents, so V = V0 + Z conj(S / V) is the whole AC power flow. Repeating that
takes a fraction of the time that one call into power-grid-model spends in its Python binding. Each
solution starts the next, since a feeder changes little from step to step.
"""

import numpy as np

from simulators.network.feeder import Phasors

_TOLERANCE_PU = 1e-9
_ROUNDS_PER_CHECK = 4
_MOST_CHECKS = 6


class Superposition:
    def __init__(self, idle_pu: Phasors, nudged_pu: Phasors, nudge_kw: float) -> None:
        """`idle_pu` are the voltages at no load. Row i of `nudged_pu` has `nudge_kw` injected at bus i."""
        self._is_live = idle_pu != 0
        # A bus that is cut off affects no other. It gets 1 p.u. here only to avoid a division by zero.
        self._idle_pu = np.where(self._is_live, idle_pu, 1.0)
        self._pu_per_kva = (nudged_pu - idle_pu).T * nudged_pu.diagonal().conj() / nudge_kw
        self._latest_pu = self._idle_pu

    def solve(self, s_kva: Phasors) -> Phasors | None:
        """The voltages, or None where the feeder is too near collapse for this method."""
        idle_pu, impedance = self._idle_pu, self._pu_per_kva
        before_pu = v_pu = self._latest_pu
        with np.errstate(all="ignore"):
            for _ in range(_MOST_CHECKS):
                for _ in range(_ROUNDS_PER_CHECK):
                    before_pu, v_pu = v_pu, idle_pu + impedance.dot((s_kva / v_pu).conj())
                move_pu = v_pu - before_pu
                if np.vdot(move_pu, move_pu).real < _TOLERANCE_PU**2 * len(v_pu):
                    self._latest_pu = v_pu
                    return np.where(self._is_live, v_pu, 0.0)
        return None
