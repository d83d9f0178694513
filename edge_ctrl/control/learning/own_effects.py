"""What is certain of an inverter's effect on its own voltage, whichever phase it is on.

Inverters that move together share the blame for an error, so the filter alone can learn that an inverter does
not raise its own voltage. The controller would then let it rise while that voltage is out of the band.
"""

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.model import Model


def keep_own_effects(matrix: Floats, model: Model) -> None:
    """Its P and Q raise that voltage. On one phase, no other inverter's P moves it further than its own."""
    measurements, count = model.measurements, len(model.inverter_names)
    # In a model that learns, each measurement has its own row. The inverters' come first, and are voltages.
    owner = measurements.device[measurements.device < count]
    rows = np.arange(len(owner))
    for columns in (owner, count + owner):
        matrix[rows, columns] = np.maximum(matrix[rows, columns], 0.0)
    largest = np.maximum(matrix[:, :count].max(axis=1), -matrix[:, :count].min(axis=1))
    rows = rows[~measurements.spans_all_phases[owner]]
    matrix[rows, owner[rows]] = largest[rows]
