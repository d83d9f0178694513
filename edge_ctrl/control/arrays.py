"""The array types of the controller. An array is never changed after it has been handed to someone else."""

from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Codes = NDArray[np.int8]
Indices = NDArray[np.intp]

_ENTRIES_IN_A_BLOCK = 32_768


def clamp(values: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
    """Like np.clip, which takes several times as long on short vectors. NaN stays NaN."""
    return np.minimum(np.maximum(values, lower), upper)


def any_of(mask: Mask) -> bool:
    """Like np.any, which takes ten times as long on short vectors."""
    return 1 in mask.tobytes()


def all_of(mask: Mask) -> bool:
    return 0 not in mask.tobytes()


def median(values: Floats) -> float:
    """Like np.median, which imports numpy's masked arrays and so takes over 1 MiB."""
    ordered: list[float] = sorted(values.tolist())
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def places(names: Sequence[Hashable], among: Sequence[Hashable]) -> Indices:
    """Where each name stands among the others, or -1 if it is not there."""
    place = {name: index for index, name in enumerate(among)}
    return np.array([place.get(name, -1) for name in names], dtype=np.intp)


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """A few rows at a time, so that work on a large site's matrix needs no copy of the whole."""
    height = max(_ENTRIES_IN_A_BLOCK // columns, 1)
    return (slice(start, start + height) for start in range(0, rows, height))


def by_blocks(function: Callable[[Floats], Floats], matrix: Floats) -> Floats:
    """Apply a function of rows to each of the matrix's `blocks`."""
    return np.concatenate([function(matrix[rows]) for rows in blocks(*matrix.shape)])
