"""Corrects the size of each row of the model, which is all that a loop needs in order to be stable.

A change of load does not pass for an error of the model, because the controller's answer comes after it.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.arrays import Floats, Mask, all_of, any_of, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.model import Model
from edge_ctrl.control.validation.bad_data import Readings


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


def uncorrelated(measurements: int) -> Correlation:
    return Correlation(*np.zeros((3, measurements)))


def fleet_rise_pu(model: Model, actuators: Actuators) -> float:
    """How far the model says that all the P, or all the Q, can move the most sensitive voltage."""
    ratings = actuators.rating[:, None] * np.column_stack((actuators.is_p, ~actuators.is_p))
    return float(model.reach(ratings, model.measurements.is_voltage).max())


def with_cautious_gain(model: Model, actuators: Actuators) -> Model:
    """Until a move has confirmed a model, an unlikely size is taken to be that of a usual feeder.

    With a model that is far too small, the first correction would otherwise cut far too much.
    """
    rise_pu, rated_kw = fleet_rise_pu(model, actuators), float(actuators.rating[actuators.p].sum())
    if model.is_confirmed.any() or not (rise_pu and rated_kw):
        return model
    rise_pu *= actuators.fleet_kw / rated_kw
    least_pu, most_pu = tuning.BELIEVED_RISE_PU
    gain = (tuning.FLEET_RISE_PU if rise_pu < least_pu else min(rise_pu, most_pu)) / rise_pu
    return model._replace(gain=np.where(model.measurements.is_voltage, gain, 1.0), first_gain=gain)


def is_too_small_to_mend(model: Model, actuators: Actuators) -> bool:
    """Whether no rescaling would give it a likely size. A guess made under a misread rating ends up so."""
    least_pu = tuning.BELIEVED_RISE_PU[0] / tuning.GAIN_RANGE[1]
    return all_of(actuators.is_rated) and fleet_rise_pu(model, actuators) < least_pu


def with_gain_for_the_rise(now: Cycle, readings: Readings) -> Cycle:
    """Raise the gain of a row that is far too small to explain how high its voltage stands.

    After a switching event a row may be many times too small, and one step on it would cut the whole site.
    """
    model, actuators = now.model, now.actuators
    is_far = (readings.values > now.control.v_max_pu + tuning.FAR_OUTSIDE_PU) & model.measurements.is_voltage
    if not any_of(is_far):
        return now
    v_pu = model.measurements.voltages(readings.values)
    rise_pu = v_pu[is_far] - max(float(np.fmin.reduce(v_pu)), 1.0)
    # On a street a row's entries have both signs, and their sum says nothing about its size.
    output_kw = np.fmax(readings.output, actuators.rating / 2) * actuators.is_p
    most = _highest_gain(model)
    needed = np.zeros(len(is_far))
    needed[is_far] = np.minimum(rise_pu / np.maximum(model.reach(output_kw, is_far), 1e-12), most)
    if not any_of(is_small := needed > tuning.TOO_SMALL_RATIO * model.gain):
        return now
    model = model._replace(gain=np.where(is_small, needed, model.gain))
    return now._replace(model=model, jacobian=now.bounds.linearise(model))


def rescaled(model: Model, fit: Correlation) -> Model:
    """Each gain goes half way to its least-squares fit, and less far on the evidence of small moves."""
    is_telling = fit.is_close() & (fit.measured > tuning.TELLING_PU**2)
    if not any_of(is_telling):
        return model
    misfit = (fit.both - model.gain * fit.predicted) / (fit.predicted + (tuning.TELLING_PU / model.gain) ** 2)
    gain = clamp(model.gain + 0.5 * is_telling * misfit, *_gain_range(model))
    is_confirmed, is_voltage = model.is_confirmed | is_telling, model.measurements.is_voltage
    if any_of(follows := is_voltage & ~is_confirmed) and any_of(leads := is_voltage & is_confirmed):
        # A voltage that moves too little to tell shares the error of the others.
        gain[follows] = gain[leads].mean()
    return model._replace(gain=gain, is_confirmed=is_confirmed)


def is_outgrown(model: Model, fit: Correlation) -> bool:
    """Whether a voltage follows the model, but further than any gain allows, as under a misread rating."""
    is_at_top = (model.gain >= _highest_gain(model)) & model.measurements.is_voltage
    return any_of(is_at_top) and any_of(is_at_top & fit.is_close())


def _highest_gain(model: Model) -> float:
    """That of a voltage's row."""
    return tuning.GAIN_RANGE[1] * max(model.first_gain, 1.0)


def _gain_range(model: Model) -> tuple[Floats, Floats]:
    """A flow's row is scaled only until its largest entry is one kW for each kW, as the wiring makes it.

    A meter that reports late may seem to answer too little, and every move would then overshoot. One that
    also carries other people's solar seems to answer too much, and every cut would then fall short.
    """
    (least, most), is_voltage = tuning.GAIN_RANGE, model.measurements.is_voltage
    lowest = np.full(len(is_voltage), least * min(model.first_gain, 1.0))
    highest = np.full(len(is_voltage), _highest_gain(model))
    as_wired = 1 / np.abs(model.matrix[model.row[~is_voltage]]).max(axis=1, initial=1 / most)
    lowest[~is_voltage], highest[~is_voltage] = np.minimum(as_wired, 1.0), np.maximum(as_wired, 1.0)
    return lowest, highest
