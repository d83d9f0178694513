"""How each measurement answers each actuator. The model is part of the state, so that it can be learned."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.arrays import Floats, Indices, Mask, all_of, blocks, places
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity
from edge_ctrl.tables.sensitivity import Sensitivity

KW_PER_MW = 1e3


class Model(NamedTuple):
    measurements: Measurements
    inverter_names: tuple[str, ...]
    labels: tuple[Measurement, ...]
    """What each row of the matrix stands for. A row stays while its device is away."""
    matrix: Floats
    """Signed sensitivities, in the measurement's unit per kW or kvar, with a column per actuator."""
    row: Indices
    """Per measurement: its row of the matrix. Phases that the model cannot tell apart share one."""
    gain: Floats
    """Per measurement: the feeder's real response divided by the matrix's, as learned so far."""
    is_confirmed: Mask
    """Per measurement: it has moved far enough, and as predicted, to tell its gain."""
    uncertainty: Floats | None = None
    """Per actuator: how far its true column may lie from the matrix's, in p.u. per MW or Mvar."""
    is_blank: Mask | None = None
    """The entries that nobody has given. They are zero until the ratings allow a guess, and this is None."""
    first_gain: float = 1.0
    """The voltages' gain before any was confirmed."""
    is_out_of_reach: Mask | None = None
    """Per measurement: it is a voltage that the whole fleet hardly moves. None if there is no such."""

    def effect(self, change: Floats) -> Floats:
        """How far a change of the outputs moves each measurement, before the learned gain is applied."""
        effect: Floats = self.matrix.dot(change)[self.row]
        return effect

    def reach(self, sizes: Floats, chosen: Mask | None = None) -> Floats:
        """How far moves of these sizes can move each measurement, or each chosen one, if all push one way."""
        rows = self.row if chosen is None else self.row[chosen]
        parts = (np.abs(self.matrix[rows[some]]).dot(sizes) for some in blocks(len(rows), len(sizes)))
        return np.concatenate(list(parts))

    def voltage_errors_pu(self, values: Floats, v_ref_pu: float) -> Floats:
        """Per row: how far the mean of its voltages is above a reference, or zero if they are unknown."""
        errors_pu, rows = self.measurements.voltages(values) - v_ref_pu, len(self.matrix)
        is_known = ~np.isnan(errors_pu)
        sums_pu = np.bincount(self.row, np.where(is_known, errors_pu, 0.0), rows)
        return sums_pu / np.maximum(np.bincount(self.row, is_known, rows), 1)

    def with_gain_applied(self) -> "Model":
        """The same effects, with a gain of 1."""
        gain, ones = np.ones(len(self.matrix)), np.ones(len(self.row))
        gain[self.row] = self.gain
        matrix = self.matrix if all_of(gain == 1) else gain[:, None] * self.matrix
        return self._replace(matrix=matrix, gain=ones, is_confirmed=ones > 0)

    def as_sensitivity(self, precision: DTypeLike = np.float64) -> Sensitivity:
        """The matrix in the units of a file, with NaN for an entry that is still blank."""
        matrix = np.empty(self.matrix.shape, precision)
        np.multiply(self.matrix, _per_file_unit(self.labels), out=matrix)
        if self.is_blank is not None:
            matrix[self.is_blank] = np.nan
        devices = self.measurements.device_names
        return Sensitivity(devices, self.inverter_names, matrix, self.uncertainty, self.labels)


def initial_model(
    control: ControlConfig,
    measurements: Measurements,
    inverter_names: Sequence[str],
    given: Sensitivity | None,
    earlier: Model | None = None,
) -> Model:
    """Lay a sensitivity out for these measurements and inverters. What it lacks is left blank.

    An `earlier` result for other measurements shares its matrix, if that has the same rows.
    """
    given = given or Sensitivity((), (), np.zeros((0, 0)))
    labels, sources, row = _rows(measurements, given.rows, has_own_rows=control.learn is True)
    gain = np.ones(len(row))
    if earlier and earlier.labels == labels:
        return earlier._replace(measurements=measurements, row=row, gain=gain, is_confirmed=gain == 0)
    columns = actuator_places(inverter_names, given.inverter_names)
    if given.matrix.size:
        matrix = given.matrix[np.ix_(sources, columns)].astype(float, copy=False)
        if not control.learn:
            for at, phases in _lone_voltages(measurements, given.rows):
                matrix[row[at]] = given.matrix[np.ix_(phases, columns)].mean(axis=0)
        is_blank = np.isnan(matrix)
        is_blank[sources < 0] = is_blank[:, columns < 0] = True
        matrix[is_blank] = 0.0
        matrix /= _per_file_unit(labels)
        if control.objective == "band":
            is_whole = [at >= 0 and given.rows[at] == Measurement(given.rows[at].device) for at in sources]
            keep_physical(matrix, labels, is_whole)
    else:
        # Zeros that are never written take no memory.
        matrix = np.zeros((len(labels), len(columns)))
        is_blank = np.broadcast_to(True, matrix.shape)
    radii = given.uncertainty
    if radii is not None:
        radii = np.where(columns < 0, radii.max(initial=0.0), radii[columns])
    blank = is_blank if is_blank.any() else None
    return Model(measurements, tuple(inverter_names), labels, matrix, row, gain, gain == 0, radii, blank)


def without_losses_by_q(model: Model, meter_names: Sequence[str]) -> Model:
    """The model in which Q does not move the summed power of these meters.

    It does so only through the losses, and what lowers them in the sun raises them at night.
    """
    totals = {Measurement(name, Quantity.POWER_KW) for name in meter_names}
    rows, q = [at for at, label in enumerate(model.labels) if label in totals], len(model.inverter_names)
    if not model.matrix[rows, q:].any():
        return model
    matrix = model.matrix.copy()
    matrix[rows, q:] = 0.0
    return model._replace(matrix=matrix)


def keep_physical(matrix: Floats, labels: Sequence[Measurement], is_whole: Sequence[bool] = ()) -> None:
    """Remove from the matrix what no feeder does. `is_whole` marks more rows that cover all phases."""
    covers_all = np.array([label.is_voltage and label.phase is Phase.ALL for label in labels])
    # Over all phases together, power raises a voltage. A negative entry in such a row is
    # therefore an error, and acting on it would push the wrong way.
    covers_all[: len(is_whole)] |= np.array(is_whole, dtype=bool)
    np.maximum(matrix, np.where(covers_all, 0.0, -np.inf)[:, None], out=matrix)


def actuator_places(inverter_names: Sequence[str], old_names: Sequence[str]) -> Indices:
    """Per actuator: its place among the actuators of the old inverters, or -1 for a new one."""
    inverters = places(inverter_names, old_names)
    return np.concatenate((inverters, np.where(inverters < 0, -1, inverters + len(old_names))))


def _rows(
    measurements: Measurements, given: Sequence[Measurement], *, has_own_rows: bool
) -> tuple[tuple[Measurement, ...], Indices, Indices]:
    """The matrix's labels, the given row that each starts from or -1, and each measurement's row.

    A model that learns needs a row for each phase, so `has_own_rows` copies a row that would be shared.
    """
    source_of = {label: at for at, label in enumerate(given)}
    voltages: dict[str, list[Measurement]] = defaultdict(list)
    for label in given:
        if label.is_voltage:
            voltages[label.device].append(label)
    phases = np.bincount(measurements.device, measurements.is_voltage)
    chosen, copied = [], set()
    for wanted, device in zip(measurements.rows, measurements.device, strict=True):
        label, offered = wanted, voltages[wanted.device]
        if wanted.is_voltage and wanted not in source_of and offered:
            # A one-phase device calls its phase "a", whichever of the grid's it is on.
            is_shared = phases[device] > 1 or (offered[0].phase is Phase.ALL and has_own_rows)
            if is_shared and has_own_rows:
                source_of[wanted] = source_of[offered[0]]
                copied.add(offered[0])
            elif not is_shared or offered[0].phase is Phase.ALL:
                label = offered[0]
        chosen.append(label)
    present = set(measurements.device_names)
    absent = [each for each in given if has_own_rows and each.device in present and each not in copied]
    labels = tuple(dict.fromkeys([*chosen, *absent]))
    sources = np.array([source_of.get(label, -1) for label in labels], dtype=np.intp)
    return labels, sources, places(chosen, labels)


def _lone_voltages(measurements: Measurements, given: Sequence[Measurement]) -> Iterator[tuple[int, Indices]]:
    """Each measurement that is the only voltage of a device with three given rows, and those rows.

    It may be any of the phases, the highest, or one between two lines, so no single row is sure to fit.
    """
    phases: dict[str, list[int]] = defaultdict(list)
    for at, label in enumerate(given):
        if label.is_voltage and label.phase is not Phase.ALL:
            phases[label.device].append(at)
    counts = np.bincount(measurements.device, measurements.is_voltage)
    for name, first, count in zip(measurements.device_names, measurements.first, counts, strict=True):
        if count == 1 and len(phases[name]) == 3:
            yield int(first), np.array(phases[name])


def _per_file_unit(labels: Sequence[Measurement]) -> Floats:
    """A file gives a voltage per MW, and a flow per kW."""
    return np.array([KW_PER_MW if label.is_voltage else 1.0 for label in labels])[:, None]
