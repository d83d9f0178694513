"""Slows the cuts that may do harm while the inverters' phases are not known.

On a four-wire street, less power on one phase raises the other two. An inverter whose own voltage is the
highest is surely worth cutting. One that stands well below may be on another phase, where a cut would raise
the very voltage that it was meant to lower.
"""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, all_of, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.belief import first_deviation
from edge_ctrl.control.model import KW_PER_MW
from edge_ctrl.control.optimisation.objective import Situation, Solution


def deepest_cuts(now: Cycle, old: Solution, given: Situation) -> Floats | None:
    """Per actuator: how far this step may lower it. The bound widens as the model grows sure of it."""
    model, actuators, measurements = now.model, now.actuators, now.model.measurements
    spans = measurements.spans_all_phases[actuators.inverters]
    is_pressing = np.maximum(old.multipliers, given.estimates.prediction.outlook_pu) > 0
    # A limit at a meter comes before the band, and cannot wait.
    if all_of(spans) or any_of(is_pressing & now.bounds.is_limit):
        return None
    v_pu = measurements.voltages(given.readings.values)
    highest_pu = np.fmax.reduce(v_pu, initial=now.control.v_max_pu)
    is_lower = v_pu[measurements.first[actuators.inverters]] < highest_pu - tuning.CAUTIOUS_BELOW_PU
    deviation = first_deviation(model) if model.uncertainty is None else model.uncertainty / KW_PER_MW
    deepest_kw = tuning.CUT_RISK_PU_PER_LAG * now.lags / np.maximum(deviation, 1e-12)
    return np.where(actuators.is_p & (is_lower & ~spans)[actuators.inverter], deepest_kw, np.inf)
