"""A stable linear plant with drifting disturbances: x ← A x + B u + d_x, and y = C x + d_y."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["LinearPlant", "Run", "drift"]

Array = NDArray[np.float64]
Disturbance = ArrayLike | Callable[[int], ArrayLike]
"""Fixed, or a function of the step."""


def drift(
    start: ArrayLike, *, per_step: ArrayLike = 0.0, swing: ArrayLike = 0.0, period_steps: float = 100.0
) -> Callable[[int], Array]:
    """The disturbance start + per_step k + swing sin(2π k / period_steps)."""
    if not period_steps > 0:
        raise ValueError("period_steps must be positive")
    offset, slope, amplitude = (np.array(part, dtype=np.float64) for part in (start, per_step, swing))
    return lambda k: offset + slope * k + amplitude * math.sin(math.tau * k / period_steps)


@dataclass(frozen=True, eq=False)
class Run:
    """A closed loop's history. Row k of each array belongs to step k."""

    u: Array
    x: Array
    y: Array
    d_x: Array
    d_y: Array


class LinearPlant:
    def __init__(
        self, a: ArrayLike, b: ArrayLike, c: ArrayLike, *, d_x: Disturbance = 0.0, d_y: Disturbance = 0.0
    ) -> None:
        self.a, self.b, self.c = _matrix("a", a), _matrix("b", b), _matrix("c", c)
        states = len(self.a)
        if (self.a.shape[1], len(self.b), self.c.shape[1]) != (states,) * 3:
            shapes = f"{self.a.shape}, {self.b.shape} and {self.c.shape}"
            raise ValueError(f"a, b and c must be n x n, n x m and p x n, not {shapes}")
        radius = np.abs(np.linalg.eigvals(self.a)).max()
        if radius >= 1:
            raise ValueError(f"the plant must be stable, but the spectral radius of a is {radius:.6g}")
        self._d_x, self._d_y = d_x, d_y
        self._settle = np.linalg.inv(np.eye(states) - self.a)
        self.sensitivity: Array = self.c @ self._settle @ self.b
        """H = C (I - A)⁻¹ B"""

    def disturbance(self, k: int = 0) -> Array:
        """d = C (I - A)⁻¹ d_x + d_y at step k, so that the output settles at H u + d."""
        d_x, d_y = self._disturbances(k)
        return self.c @ self._settle @ d_x + d_y

    def run(
        self,
        controller: Callable[[int, Array, Array], ArrayLike],
        steps: int,
        *,
        u: ArrayLike = 0.0,
        x: ArrayLike | None = None,
    ) -> Run:
        """Close the loop: `controller(k, u, y)` returns the input for step k + 1.

        The run starts from `u` and `x`. Without `x`, the plant starts at rest under `u`.
        """
        if steps < 1:
            raise ValueError("steps must be 1 or more")
        states, inputs = self.b.shape
        u_k = _vector("u", u, inputs)
        at_rest = self._settle @ (self.b @ u_k + self._disturbances(0)[0])
        x_k = at_rest if x is None else _vector("x", x, states)
        history = []
        for k in range(steps):
            d_x, d_y = self._disturbances(k)
            y_k = self.c @ x_k + d_y
            history.append((u_k, x_k, y_k, d_x, d_y))
            x_k = self.a @ x_k + self.b @ u_k + d_x
            u_k = _vector(
                f"the controller's answer at step {k}", controller(k, u_k.copy(), y_k.copy()), inputs
            )
        return Run(*map(np.array, zip(*history, strict=True)))

    def _disturbances(self, k: int) -> tuple[Array, Array]:
        d_x, d_y = (given(k) if callable(given) else given for given in (self._d_x, self._d_y))
        return _vector("d_x", d_x, len(self.a)), _vector("d_y", d_y, len(self.c))


def _matrix(name: str, values: ArrayLike) -> Array:
    array = np.array(values, dtype=np.float64)
    if array.ndim != 2 or array.size == 0 or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a matrix of finite numbers")
    array.flags.writeable = False
    return array


def _vector(name: str, values: ArrayLike, size: int) -> Array:
    array = np.asarray(values, dtype=np.float64)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a number or {size} numbers, not of shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return np.full(size, array)
