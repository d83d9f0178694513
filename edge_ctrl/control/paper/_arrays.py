"""Checks on a caller's arrays, and weights that stay in the cheapest form they were given in."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

_ROUNDING = 1e-10


def finite(name: str, values: ArrayLike) -> Array:
    """A read-only copy, so that what was checked cannot change afterwards."""
    array = np.array(values, dtype=np.float64)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    array.flags.writeable = False
    return array


def matrix(name: str, values: ArrayLike) -> Array:
    array = finite(name, values)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be a matrix with a row and a column, not of shape {array.shape}")
    return array


def vector(name: str, values: ArrayLike, size: int) -> Array:
    """`size` values, given one by one or as one number for all."""
    array = finite(name, values)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a number or {size} numbers, not of shape {array.shape}")
    return np.broadcast_to(array, size)


def non_negative(name: str, values: ArrayLike) -> Array:
    array = finite(name, values)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative")
    return array


def amount(name: str, value: float) -> float:
    array = non_negative(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number")
    return float(array)


def amounts(name: str, values: ArrayLike, size: int) -> Array:
    return vector(name, non_negative(name, values), size)


def box(names: str, lower: ArrayLike, upper: ArrayLike, size: int) -> tuple[Array, Array]:
    limits = [np.array(limit, dtype=np.float64) for limit in (lower, upper)]
    if any(limit.shape not in ((), (size,)) for limit in limits):
        raise ValueError(f"{names} must each be a number or {size} numbers")
    low, high = (np.broadcast_to(limit, size) for limit in limits)
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"{names} must leave room between them")
    return low, high


def weight(name: str, values: ArrayLike, size: int) -> Array:
    """A positive semidefinite matrix, given as a number, as its diagonal or in full."""
    array = finite(name, values)
    if array.shape not in ((), (size,), (size, size)):
        forms = f"a number, {size} numbers or a {size} x {size} matrix"
        raise ValueError(f"{name} must be {forms}, not of shape {array.shape}")
    if array.ndim < 2:
        return non_negative(name, array)
    tolerance = _ROUNDING * np.abs(array).max()
    if np.abs(array - array.T).max() > tolerance or np.linalg.eigvalsh(array)[0] < -tolerance:
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    return array


def weigh(weights: Array, values: Array) -> Array:
    return weights @ values if weights.ndim == 2 else weights * values


def in_full(weights: Array, size: int) -> Array:
    return weights if weights.ndim == 2 else np.eye(size) * weights


def norm(values: Array) -> float:
    """The length of a vector, or the largest singular value of a matrix."""
    return float(np.linalg.norm(values, 2))
