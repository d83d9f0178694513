"""Loads as plain data, and how their power depends on the voltage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

PHASES = "abc"


class Dependence(NamedTuple):
    """P or Q as a share of its nominal value: (impedance v² + current v + power) v^exponent."""

    impedance: float = 0.0
    current: float = 0.0
    power: float = 1.0
    exponent: float = 0.0


class LoadModel(NamedTuple):
    """OpenDSS's family of models. Voltages are in per unit of the load's own nominal voltage."""

    p: Dependence = Dependence()
    q: Dependence = Dependence()
    nominal_pu: float = 1.0
    """The nominal voltage across each leg, in per unit of the bus's phase voltage."""
    v_max_pu: float = 1e3
    """Above this, the load is a constant impedance."""
    v_min_pu: float = 2e-3
    v_low_pu: float = 1e-3
    """From `v_min_pu` down to this, the current falls in a straight line to the nominal impedance's."""
    restarts_at_nominal: bool = False
    """Whether it draws its nominal power just outside `v_min_pu` and `v_max_pu`, whatever it drew inside."""


@dataclass(frozen=True, slots=True, eq=False)
class LoadShape:
    """Multipliers that each hold until the next one starts, and repeat after `period_s`."""

    starts_s: NDArray[np.float64]
    period_s: float
    p: NDArray[np.float64]
    q: NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Load:
    name: str
    bus: int
    kw: float
    kvar: float
    phases: str = PHASES
    """It draws equal shares between each of these and the bus's neutral, unless `legs` says otherwise."""
    legs: tuple[tuple[int, int], ...] = ()
    """The pairs of nodes between which it draws equal shares."""
    model: LoadModel | None = None
    """None for constant power."""
    shape: LoadShape | None = None
    is_generator: bool = False
    """Whether it stands for a generator or a battery, which multipliers on the loads leave alone."""


class VoltageResponse:
    """Applies many load models at once. Arrays have a row for each model."""

    def __init__(self, models: Sequence[LoadModel]) -> None:
        self._p = np.array([model.p for model in models]).T[..., np.newaxis]
        self._q = np.array([model.q for model in models]).T[..., np.newaxis]
        others = np.array([model[2:] for model in models], dtype=float).T[..., np.newaxis]
        self._nominal, self._max, self._min, self._low, self._restarts = others
        # Most loads draw constant power within a range, and stay in it.
        self._is_plain = all(model.p == model.q == Dependence() for model in models)

    def drawn(self, nominal: NDArray[np.complex128], bus_pu: NDArray[np.float64]) -> NDArray[np.complex128]:
        """The power drawn at these voltages."""
        v_pu = bus_pu / self._nominal
        inside_pu = np.minimum(np.maximum(v_pu, self._min), self._max)
        if self._is_plain and (inside_pu == v_pu).all():
            return nominal
        p, q = self._share(self._p, v_pu, inside_pu), self._share(self._q, v_pu, inside_pu)
        return np.asarray(nominal.real * p + 1j * nominal.imag * q, dtype=complex)

    def _share(
        self, terms: NDArray[np.float64], v_pu: NDArray[np.float64], inside_pu: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        impedance, current, power, exponent = terms
        share = ((impedance * inside_pu + current) * inside_pu + power) * inside_pu**exponent
        share = np.where((self._restarts > 0) & (inside_pu != v_pu), 1.0, share)
        along = (v_pu - self._low) / (self._min - self._low)
        sagging = v_pu * np.where(along > 0, self._low + (share / self._min - self._low) * along, v_pu)
        return np.where(v_pu < self._min, sagging, share * (v_pu / inside_pu) ** 2)
