"""Keeps the learned rows of a meter's flows to what wiring allows."""

from collections import defaultdict

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.model import Model
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity


def keep_wired(matrix: Floats, model: Model) -> None:
    """An inverter's P and Q pass a meter on the same phases, and its shares of them add up to its whole."""
    place = {label: at for at, label in enumerate(model.labels) if not label.is_voltage}
    count = len(model.inverter_names)
    phases: dict[str, list[Measurement]] = defaultdict(list)
    for label in place:
        if label.quantity is Quantity.POWER_KW:
            phases[label.device] += [] if label.phase is Phase.ALL else [label]
    for meter, powers in phases.items():
        p_rows = [place[each] for each in powers]
        q_rows = [place[each._replace(quantity=Quantity.REACTIVE_POWER_KVAR)] for each in powers]
        total = matrix[place[Measurement(meter, Quantity.POWER_KW)]]
        # Q changes the summed power only through the losses, which are too small to learn.
        whole, total[count:] = total[:count], 0.0
        # An inverter that seemed to have no effect would never be tried again, even with the limit broken.
        np.clip(whole, tuning.LEAST_FLOW_SHARE, 1.0, out=whole)
        shares = np.maximum(matrix[p_rows, :count] + matrix[q_rows, count:], 1e-9)
        # A three-phase inverter feeds its phases alike.
        shares[:, model.measurements.has_three_phases[:count]] = 1.0
        shares *= whole / np.maximum(shares.sum(axis=0), 1e-9)
        matrix[p_rows + q_rows] = 0.0
        matrix[p_rows, :count] = matrix[q_rows, count:] = shares
