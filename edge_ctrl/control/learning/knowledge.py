"""Turns what has been learned of the feeder into a form that outlives a controller, and back."""

import numpy as np
from numpy.typing import DTypeLike

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.learning.belief import Belief
from edge_ctrl.control.learning.identification import Identification, Knowledge
from edge_ctrl.control.model import Model, actuator_places, initial_model


def knowledge_of(model: Model, identification: Identification, precision: DTypeLike) -> Knowledge | None:
    if (belief := identification.belief) is None:
        return identification.resumed_from
    sensitivity = model.as_sensitivity(precision)
    return Knowledge(
        sensitivity, belief.covariance, belief.prior_variance, identification.probe_looks, belief.updates
    )


def resumed(control: ControlConfig, first: Model, knowledge: Knowledge) -> tuple[Model, Identification]:
    """The model for the devices of `first`. If any is new, the rest is kept as a guess and learned again."""
    names, sensitivity = first.inverter_names, knowledge.sensitivity
    model = initial_model(control, first.measurements, names, sensitivity).with_gain_applied()
    if model.is_blank is not None:
        return model, Identification(resumed_from=knowledge)
    columns = actuator_places(names, sensitivity.inverter_names)
    covariance, updates = knowledge.covariance[np.ix_(columns, columns)], knowledge.updates
    belief = Belief(covariance, knowledge.prior_variance, updates, patterns=updates)
    return model._replace(uncertainty=belief.radii()), Identification(belief, knowledge.probe_looks)
