"""Sums of products of recorded movements, freed of drift, in memory that does not grow with the record.

The relation v = H u + drift holds row by row, so it survives any filter along time. Each window of rows
is split into cosines; the constant is dropped, and each band of the rest counts by how quiet it is.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from edge_ctrl.control.arrays import Floats

WINDOW_ROWS = 32
_ROWS_BETWEEN_FACTORINGS = 1000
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


class _Band:
    """Keeps rows while they are few, and then their triangular factor, whose sums of products are equal."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self._pieces: list[Floats] = [np.empty((0, width))]
        self._held = 0

    def add(self, rows: Floats) -> None:
        if len(rows):
            self._pieces.append(rows)
            self.count += len(rows)
            self._held += len(rows)
        if self._held > rows.shape[1] + _ROWS_BETWEEN_FACTORINGS:
            self._pieces = [np.asarray(np.linalg.qr(self.rows(), mode="r"))]
            self._held = len(self._pieces[0])

    def rows(self) -> Floats:
        return np.concatenate(self._pieces)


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
        self._bands = [_Band(width) for _ in range(len(_BAND_EDGES) + 1)]
        self._pending = np.empty((0, width))

    @property
    def rows(self) -> int:
        """Independent rows so far: one less than was added, for each window."""
        return sum(band.count for band in self._bands)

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
        for band, cosines in zip(self._bands, _cosines(windows.shape[1]), strict=True):
            band.add((cosines @ windows).reshape(-1, windows.shape[2]))

    def moments(self) -> Moments:
        v, u, z = self._v, self._u, self._z
        weights = np.ones(len(self._bands))
        for _ in range(2):
            weights = self._quietness(self._total(weights, u.stop))
        total = self._total(weights, z.stop)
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

    def _total(self, weights: Floats, width: int) -> Floats:
        rows = np.concatenate(
            [w**0.5 * band.rows()[:, :width] for w, band in zip(weights, self._bands, strict=True)]
        )
        total: Floats = rows.T @ rows
        return total

    def _quietness(self, total: Floats) -> Floats:
        v, u = self._v, self._u
        fit, _ = _least_squares(total[v, u], total[u, u])
        squares = [np.sum((rows[:, v] - rows[:, u] @ fit.T) ** 2) for rows in map(_Band.rows, self._bands)]
        left = np.array(squares) / [band.count or 1 for band in self._bands]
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
