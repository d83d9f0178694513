"""At each look, compares each voltage's move with the model's, and corrects the size of the model's answer.

A change of load does not pass for an error of the model, because the controller's answer comes after it.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask, any_of, clamp
from edge_ctrl.control.model import Model


class Correlation(NamedTuple):
    """Per measurement: fading sums of the products of its measured moves and the predicted ones."""

    measured: Floats
    both: Floats
    predicted: Floats

    def extended(self, measured: Floats, predicted: Floats) -> "Correlation":
        products = measured * measured, measured * predicted, predicted * predicted
        return Correlation._make(tuning.KEPT_PER_LOOK * np.array(self) + np.array(products))

    def is_close(self) -> Mask:
        """Whether the prediction explains most of the moves, whatever its size."""
        return self.both * np.abs(self.both) > tuning.EXPLAINED_SHARE * self.measured * self.predicted


def rescaled(model: Model, fit: Correlation) -> Model:
    """Each gain goes half way to its least-squares fit, and less far on the evidence of small moves."""
    is_telling = fit.is_close() & (fit.measured > tuning.TELLING_PU**2)
    if not any_of(is_telling):
        return model
    misfit = (fit.both - model.gain * fit.predicted) / (fit.predicted + (tuning.TELLING_PU / model.gain) ** 2)
    return model._replace(gain=clamp(model.gain + 0.5 * is_telling * misfit, *tuning.GAIN_RANGE))
