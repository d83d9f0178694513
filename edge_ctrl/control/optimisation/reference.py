"""The paper's objective: pull every voltage towards a reference, by its plain updates."""

import numpy as np

from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.model import KW_PER_MW
from edge_ctrl.control.optimisation.objective import Situation, Solution
from edge_ctrl.control.optimisation.regularisation import reference_regularizer
from edge_ctrl.control.paper.updates import lasso_update, ridge_update, standard_update


def follow_reference(now: Cycle, old: Solution, given: Situation) -> Solution:
    control, gains, actuators, estimates = now.control, now.gains, now.actuators, given.estimates
    # The paper's input u is the distance from rest, so a limit moves along with the available power.
    rest, carried = estimates.response.rest, given.commands.target + estimates.rest_change
    highest_u = np.where(actuators.is_p, 0.0, np.inf)
    u = np.minimum(np.where(np.isnan(carried), given.start, carried) - rest, highest_u) / KW_PER_MW
    lower, upper = ((bound - rest) / KW_PER_MW for bound in given.reach)
    upper = np.minimum(upper, highest_u)

    errors_pu = now.model.voltage_errors_pu(given.readings.values, control.v_ref_pu)
    pull = KW_PER_MW * errors_pu.dot(now.model.matrix)
    gradient = 2 * (gains.input_cost * u + gains.voltage_weight * pull)
    step_size = gains.step_size / (estimates.slowdown if control.step_size is None else 1.0)
    if control.method == "standard":
        u = standard_update(u, gradient, step_size, lower=lower, upper=upper)
    else:
        regularizer = reference_regularizer(gains, actuators, u, errors_pu)
        update = ridge_update if gains.is_ridge else lasso_update
        u = update(u, gradient, step_size, regularizer, lower=lower, upper=upper)

    # A limit at a mere estimate of the available power would hide the sun's rise, so it is released.
    at_rest = actuators.is_p & (u == 0) & np.isnan(given.readings.p_available_kw)[actuators.inverter]
    bound_at_s = np.full(len(old.bound_at_s), now.clock_s)
    return old._replace(target=rest + KW_PER_MW * u, at_rest=at_rest, pull=pull, bound_at_s=bound_at_s)
