"""What is certain of an inverter's effect on the voltages, whichever phase it is on.

Inverters that move together share the blame for an error, so the filter alone can learn that an inverter does
not raise its own voltage. The controller would then let it rise while that voltage is out of the band.
"""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.model import Model


def keep_certain_effects(matrix: Floats, model: Model) -> None:
    """Its P and Q raise its own voltage, and every other one too if it feeds all three phases."""
    measurements, count = model.measurements, len(model.inverter_names)
    if (has_three_phases := measurements.has_three_phases[:count]).any():
        # The few rows of flows are put back afterwards, which is quicker than masking them.
        is_flow = np.array([not label.is_voltage for label in model.labels])
        flows = matrix[is_flow]
        np.maximum(matrix, np.tile(np.where(has_three_phases, 0.0, -np.inf), 2), out=matrix)
        matrix[is_flow] = flows
    # In a model that learns, each measurement has its own row. The inverters' come first, and are voltages.
    owner = measurements.device[measurements.device < count]
    rows = np.arange(len(owner))
    # On one phase, no other inverter's P moves its voltage further than its own.
    effects_of_p = matrix[: len(rows), :count]
    largest = np.maximum(effects_of_p.max(axis=1), -effects_of_p.min(axis=1))
    by_p = np.where(measurements.spans_all_phases[owner], np.maximum(matrix[rows, owner], 0.0), largest)
    matrix[rows, owner] = by_p
    matrix[rows, count + owner] = np.maximum(matrix[rows, count + owner], tuning.LEAST_X_TO_R * by_p)
