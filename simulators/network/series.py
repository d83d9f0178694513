"""Named quantities over time."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

# A clock that adds up steps of 0.1 s must not miss a time by a rounding error.
TIME_TOLERANCE_S = 1e-6


class Series:
    """Linear between its times, which must rise, and constant before the first and after the last."""

    def __init__(self, times_s: ArrayLike, columns: Mapping[str, ArrayLike]) -> None:
        self.times_s: list[float] = np.asarray(times_s, dtype=float).tolist()
        self.names = tuple(columns)
        # An extra column of ones serves the loads and inverters that have no column of their own.
        self._values = np.column_stack([*map(np.asarray, columns.values()), np.ones(len(self.times_s))])

    def positions(self, names: Sequence[str | None]) -> NDArray[np.intp]:
        """Return the index of each name in the row that `at` gives. None stands for a constant 1."""
        position = {name: index for index, name in enumerate((*self.names, None))}
        return np.array([position[name] for name in names], dtype=np.intp)

    def at(self, time_s: float) -> NDArray[np.float64]:
        after = bisect_right(self.times_s, time_s)
        row: NDArray[np.float64] = self._values[max(after - 1, 0)]
        if 0 < after < len(self.times_s):
            start_s, end_s = self.times_s[after - 1], self.times_s[after]
            row = row + (self._values[after] - row) * ((time_s - start_s) / (end_s - start_s))
        return row

    def highest(self, from_s: float, until_s: float) -> NDArray[np.float64]:
        """Like `at`, with each column's highest value between two times."""
        between = self._values[bisect_right(self.times_s, from_s) : bisect_right(self.times_s, until_s)]
        row: NDArray[np.float64] = np.vstack([self.at(from_s), between, self.at(until_s)]).max(axis=0)
        return row


CONSTANT = Series([0.0], {})
