"""Gathers recorded measurements beside the inputs that moved them, and finds a row for each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_ctrl.commission.estimate import Estimate, estimate, unconstrained
from edge_ctrl.commission.flows import flow_rows, reversed_rows
from edge_ctrl.commission.moments import Moments, MomentSums
from edge_ctrl.control.arrays import Floats, places
from edge_ctrl.control.model import KW_PER_MW
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity

# A feeder counts as unbalanced if this share of its sensitivity is surely negative or differs by phase.
_UNBALANCED_SHARE = 0.08
_SURE_STANDARD_ERRORS = 3.0
_SPARE_ROWS = 12
_BACKWARDS = {
    Quantity.POWER_KW: "{} counts power the other way round. Check `positive` in the site file.",
    Quantity.REACTIVE_POWER_KVAR: "{} counts Q the other way round, which misleads a current limit.",
}


class Rows(NamedTuple):
    labels: tuple[Measurement, ...]
    matrix: Floats
    warnings: list[str]


class Movements:
    def __init__(
        self, inverter_names: Sequence[str], measured: Sequence[Measurement], instruments: int = 0
    ) -> None:
        """`measured` lists the inverters' voltages before the meters'. `MomentSums` explains instruments."""
        self.inverter_names = tuple(inverter_names)
        self._is_voltage = np.array([row.is_voltage for row in measured], dtype=bool)
        self._voltages = tuple(row for row in measured if row.is_voltage)
        self.device_names = tuple(dict.fromkeys(row.device for row in self._voltages))
        self._device = places([row.device for row in self._voltages], self.device_names)
        is_own = self._device == np.arange(len(self.device_names))[:, None]
        self._means = is_own / is_own.sum(axis=1, keepdims=True)
        widths = 2 * len(inverter_names), instruments
        self._of_means = MomentSums(len(self.device_names), *widths)
        self._of_phases = MomentSums(len(self._voltages), *widths)
        self._measured, self._meters = measured, dict[str, tuple[list[int], MomentSums]]()
        for name in dict.fromkeys(row.device for row in measured if not row.is_voltage):
            flows = [at for at, row in enumerate(measured) if row.device == name and not row.is_voltage]
            self._meters[name] = flows, MomentSums(len(flows), *widths)

    @property
    def rows(self) -> int:
        return self._of_means.rows

    def add(self, values: Floats, inputs_kw: Floats) -> None:
        """A row for each sample. `inputs_kw` has each P, each Q and any instruments. A flow may be NaN."""
        v_pu, inputs = values[:, self._is_voltage], inputs_kw / KW_PER_MW
        self._of_means.add(np.hstack([self.means(values), inputs]))
        self._of_phases.add(np.hstack([v_pu, inputs]))
        for flows, sums in self._meters.values():
            rows = np.hstack([values[:, flows] / KW_PER_MW, inputs])
            sums.add(rows[np.isfinite(rows).all(axis=1)])

    def means(self, values: Floats) -> Floats:
        """For each sample and device, the mean of its phases' voltages."""
        means: Floats = values[:, self._is_voltage] @ self._means.T
        return means

    def end_stretch(self) -> None:
        for sums in (self._of_means, self._of_phases, *(sums for _, sums in self._meters.values())):
            sums.end_stretch()

    def moments(self) -> Moments:
        """With one voltage for each device, which is the mean of its phases."""
        return self._of_means.moments()

    def voltage_rows(self) -> tuple[tuple[Measurement, ...], Estimate]:
        """A signed row for each phase on an unbalanced feeder. Otherwise one for a device is more exact."""
        signed = estimate(self._of_phases.moments(), self._means[: len(self.inverter_names)])
        departure = signed.matrix - np.maximum(self._means @ signed.matrix, 0)[self._device]
        is_sure = departure**2 > _SURE_STANDARD_ERRORS**2 * signed.variance
        if np.linalg.norm(departure[is_sure]) <= _UNBALANCED_SHARE * np.linalg.norm(signed.matrix):
            return tuple(map(Measurement, self.device_names)), estimate(self.moments())
        # A row that names no phase would lose its negative entries when it is used.
        return tuple(row._replace(phase=Phase(row.phase.value or "a")) for row in self._voltages), signed

    def flow_rows(self) -> Rows:
        """Of each meter that has reported a flow for long enough."""
        inputs = 2 * len(self.inverter_names)
        labels, blocks, warnings = list[Measurement](), [np.empty((0, inputs))], []
        for name, (flows, sums) in self._meters.items():
            if sums.rows < inputs + _SPARE_ROWS:
                warnings.append(
                    f"{name} gave too few readings of its power, so it has rows only for its voltage."
                )
                continue
            if not (moments := sums.moments()).vv.any():
                warnings.append(
                    f"The power of {name} never changed, so it has rows only for its voltage. "
                    "If it does not measure the site's export, give it connection_point = false."
                )
                continue
            rows, free = [self._measured[at] for at in flows], unconstrained(moments, size=1.0)
            backwards = reversed_rows(rows, free)
            # A meter that is wired backwards reverses both, and one mend puts both right.
            warnings += [text.format(name) for kind, text in _BACKWARDS.items() if kind in backwards][:1]
            signs = np.array([[-1.0 if row.quantity in backwards else 1.0] for row in rows])
            labels += rows
            blocks.append(flow_rows(rows, Estimate(signs * free.matrix, free.variance)))
        return Rows(tuple(labels), np.vstack(blocks), warnings)
