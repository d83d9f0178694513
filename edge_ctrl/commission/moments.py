"""Sums of products of recorded movements, freed of drift, in memory that does not grow with the record.

The relation v = H u + drift holds row by row, so it survives any filter along time. Each window of rows
is split into cosines; the constant is dropped, and each band of the rest counts by how quiet it is.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from edge_ctrl.control.signals import Floats

WINDOW_ROWS = 32
# As shares of the highest frequency.
_BAND_EDGES = (0.1, 0.25, 0.5)
# No meter resolves less, and a simulated record with no noise must not divide by zero.
_QUIETEST_PU = 1e-6


@dataclass(frozen=True, slots=True, eq=False)
class Moments:
    """With U the inputs' movements in MW and Mvar, and V the voltages' in p.u., a row per sample."""

    uu: Floats
    vu: Floats
    vv: Floats
    noise: Floats
    """The covariance of what the inputs do not explain in one row of V."""
    rows: int


class MomentSums:
    """Takes rows of voltages, then inputs, then any instruments.

    Instruments are moves that were planned blind. Only the part of the inputs' movement that they explain
    is then used, so whatever else moves with the sun cannot pass for the inverters' doing.
    """

    def __init__(self, voltages: int, inputs: int, instruments: int = 0) -> None:
        width = voltages + inputs + instruments
        self._v = slice(0, voltages)
        self._u = slice(voltages, voltages + inputs)
        self._z = slice(voltages + inputs, width)
        self._sums = np.zeros((len(_BAND_EDGES) + 1, width, width))
        self._counts = np.zeros(len(self._sums))
        self._pending = np.empty((0, width))

    @property
    def rows(self) -> int:
        """Independent rows so far: one less than was added, for each window."""
        return int(self._counts.sum())

    def add(self, rows: Floats) -> None:
        rows = np.concatenate([self._pending, rows])
        whole = len(rows) - len(rows) % WINDOW_ROWS
        self._add_windows(rows[:whole].reshape(-1, WINDOW_ROWS, rows.shape[1]))
        self._pending = rows[whole:]

    def end_stretch(self) -> None:
        """The next row does not follow the last in time, or there is none."""
        if len(self._pending) > 1:
            self._add_windows(self._pending[None])
        self._pending = self._pending[:0]

    def _add_windows(self, windows: Floats) -> None:
        # Subtracting a row first leaves a column that never moves at exactly zero.
        windows = windows - windows[:, :1]
        for band, cosines in enumerate(_cosines(windows.shape[1]) if len(windows) else ()):
            filtered = (cosines @ windows).reshape(-1, windows.shape[2])
            self._sums[band] += filtered.T @ filtered
            self._counts[band] += len(filtered)

    def moments(self) -> Moments:
        v, u, z = self._v, self._u, self._z
        weights = np.ones(len(self._sums))
        for _ in range(2):
            weights = self._quietness(np.tensordot(weights, self._sums, 1))
        total = np.tensordot(weights, self._sums, 1)
        fit, rank = _least_squares(total[v, u], total[u, u])
        spare_rows = max(self.rows - rank, 1)
        noise = (total[v, v] - fit @ total[u, v]) / spare_rows
        # With few rows, the smallest eigenvalues of a sample covariance come out far too small.
        trust = spare_rows / (spare_rows + len(noise))
        noise = trust * noise + np.diag((1 - trust) * np.abs(np.diag(noise)) + _QUIETEST_PU**2)
        uu, vu = total[u, u], total[v, u]
        if z.start < z.stop:
            explained, _ = _least_squares(total[u, z], total[z, z])
            uu, vu = explained @ total[z, u], total[v, z] @ explained.T
        return Moments(uu, vu, total[v, v], noise, self.rows)

    def _quietness(self, total: Floats) -> Floats:
        v, u = self._v, self._u
        fit, _ = _least_squares(total[v, u], total[u, u])
        left = np.array(
            [np.trace(s[v, v]) + np.sum(fit * (fit @ s[u, u] - 2 * s[v, u])) for s in self._sums]
        ) / np.maximum(self._counts, 1)
        # Drift only adds to the slower bands. One that seems quieter than a faster one was overfitted.
        left = np.maximum.accumulate(np.maximum(left, _QUIETEST_PU**2)[::-1])[::-1]
        weights: Floats = left.min() / left
        return weights


def _least_squares(yx: Floats, xx: Floats) -> tuple[Floats, int]:
    """The coefficients, and how many independent directions the regressors moved in."""
    size = np.sqrt(np.diag(xx))
    size[size == 0] = 1
    values, vectors = np.linalg.eigh(xx / np.outer(size, size))
    moved = values > 1e-10 * len(values)
    basis = vectors[:, moved] / size[:, None]
    return (yx @ basis / values[moved]) @ basis.T, int(moved.sum())


@cache
def _cosines(length: int) -> list[Floats]:
    frequency = np.arange(1, length) / length
    cosines = np.sqrt(2 / length) * np.cos(np.pi * np.outer(frequency, np.arange(length) + 0.5))
    band = np.searchsorted(_BAND_EDGES, frequency, side="right")
    return [cosines[band == at] for at in range(len(_BAND_EDGES) + 1)]
