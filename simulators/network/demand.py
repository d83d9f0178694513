"""What each load would draw at its nominal voltage, as time passes."""

import math

import numpy as np

from simulators.network.feeder import Phasors
from simulators.network.series import TIME_TOLERANCE_S
from simulators.plant.setup import PlantSetup


class Demand:
    """Arrays follow the order of `Feeder.all_loads`."""

    def __init__(self, setup: PlantSetup) -> None:
        loads = setup.feeder.all_loads()
        self._setup = setup
        self._nominal_kva = np.array([complex(load.kw, load.kvar) for load in loads], dtype=complex)
        self._shaped_kva, self._shaped_until_s = self._nominal_kva, -math.inf
        self._shapes = [(at, load.shape) for at, load in enumerate(loads) if load.shape is not None]

        varying = {int(name): name for name in setup.load.names}
        self._multipliers = setup.load.positions(
            [None if load.is_generator else varying.get(load.bus) for load in loads]
        )
        self._is_generator = np.array([load.is_generator for load in loads], dtype=bool)
        self._kvar_per_kw = np.array([load.kvar / load.kw if load.kw else 0.0 for load in loads])
        position = {load.name: at for at, load in enumerate(loads)}
        self._with_kw = [position[name] for name in setup.load_kw.names]
        self._with_kvar = [position[name] for name in setup.load_kvar.names]

    def kva_at(self, time_s: float, scale: float = 1.0) -> Phasors:
        """Times must not fall from one call to the next."""
        setup = self._setup
        if time_s + TIME_TOLERANCE_S >= self._shaped_until_s:
            self._follow_shapes(time_s + TIME_TOLERANCE_S)
        kva = self._shaped_kva
        if self._with_kw:
            kva = kva.copy()
            kva[self._with_kw] = setup.load_kw.at(time_s)[:-1] * (1 + 1j * self._kvar_per_kw[self._with_kw])
            kva.imag[self._with_kvar] = setup.load_kvar.at(time_s)[:-1]
        scaled: Phasors = kva * setup.load.at(time_s)[self._multipliers]
        return scaled if scale == 1 else np.where(self._is_generator, scaled, scaled * scale)

    def _follow_shapes(self, time_s: float) -> None:
        kva, holds_s = self._nominal_kva.copy(), math.inf
        for at, shape in self._shapes:
            within_s = (self._setup.start_s + time_s) % shape.period_s
            after = int(shape.starts_s.searchsorted(within_s, side="right"))
            kva[at] = complex(kva[at].real * shape.p[after - 1], kva[at].imag * shape.q[after - 1])
            ends_s = shape.starts_s[after] if after < len(shape.starts_s) else shape.period_s
            holds_s = min(holds_s, ends_s - within_s)
        self._shaped_kva, self._shaped_until_s = kva, time_s + holds_s
