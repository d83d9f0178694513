"""A feeder is nearly reciprocal: one inverter moves another's voltage as far as the other moves its own.

The sun soon shows whose voltage answers most. This turns that into whose power matters most, with no probe.
"""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, blocks
from edge_ctrl.control.model import Model


def pull_together(matrix: Floats, model: Model) -> None:
    """Move each pair of mirrored entries a little towards their mean. An inverter's phases move together."""
    measurements, count = model.measurements, len(model.inverter_names)
    # Between one-phase inverters, reciprocity fails, since their phases are turned apart.
    spans = measurements.spans_all_phases[:count]
    if not spans.any():
        return
    # In a model that learns, each measurement has its own row. The inverters' come first, and are voltages.
    device = measurements.device[measurements.device < count]
    own = np.empty((count, count))
    for columns in (slice(count), slice(count, None)):
        entries = matrix[: len(device), columns]
        if len(device) > count:
            np.add.reduceat(entries, measurements.first[:count], out=own)
            own /= np.bincount(device)[:, None]
        else:
            own[:] = entries
        for rows in blocks(*entries.shape):
            shift = own.T[device[rows]] - own[device[rows]]
            shift *= tuning.RECIPROCITY_PER_LOOK
            shift[~spans[device[rows]]] = shift[:, ~spans] = 0.0
            entries[rows] += shift
