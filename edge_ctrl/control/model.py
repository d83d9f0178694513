"""How each measurement answers each actuator. The model is part of the state, so that it can be learned."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.arrays import Floats, Indices
from edge_ctrl.control.measurements import Measurements, extreme_voltages
from edge_ctrl.tables.sensitivity import Sensitivity

KW_PER_MW = 1e3


class Model(NamedTuple):
    measurements: Measurements
    inverter_names: tuple[str, ...]
    matrix: Floats
    """Signed sensitivities, in the measurement's unit per kW or kvar, with a column per actuator."""
    row: Indices
    """Per measurement: its row of the matrix. Phases that the model cannot tell apart share one."""
    gain: Floats
    """Per measurement: the feeder's real response divided by the matrix's, as learned so far."""
    uncertainty: Floats | None = None
    """Per actuator: how far its true column may lie from the matrix's, in p.u. per MW or Mvar."""

    def effect(self, change: Floats) -> Floats:
        """How far a change of the outputs moves each measurement, before the learned gain is applied."""
        effect: Floats = self.matrix.dot(change)[self.row]
        return effect

    def voltage_errors_pu(self, values: Floats, v_ref_pu: float) -> Floats:
        """Per row: how far the mean of its voltages is above a reference, or zero if they are unknown."""
        errors_pu = self.measurements.voltages(values) - v_ref_pu
        return np.bincount(self.row, np.where(np.isnan(errors_pu), 0.0, errors_pu)) / np.bincount(self.row)


def initial_model(control: ControlConfig, sensitivity: Sensitivity) -> Model:
    """The model that a sensitivity file gives, which has one row for all of a device's phases."""
    measurements, matrix = extreme_voltages(sensitivity.voltage_names), sensitivity.matrix / KW_PER_MW
    if control.objective == "band":
        # Over all phases together, power raises a voltage. A negative entry is therefore an error of the
        # file, and acting on it would push the wrong way.
        np.maximum(matrix, 0.0, out=matrix)
    row, gain = measurements.device, np.ones(len(measurements.rows))
    return Model(measurements, sensitivity.inverter_names, matrix, row, gain, sensitivity.uncertainty)
