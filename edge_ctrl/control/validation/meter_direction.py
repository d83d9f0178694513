"""Notices a meter that is wired backwards: its power falls when the inverters' rises."""

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.learning.look import Look


def count_votes(now: Cycle, votes: Floats, look: Look, output: Floats) -> Floats:
    """Per measurement: how often a power has moved with the inverters' P, less how often against it.

    One vote against it proves nothing, since a load may have switched just as the controller answered it.
    """
    p = now.actuators.p
    change_kw = look.change[p]
    # An inverter that reports negative power may itself be the one that counts backwards.
    is_believed = (np.minimum(output, output - look.change) > -now.actuators.headroom)[p]
    # When some inverters go up and others down, a phase may follow either.
    if abs(change_kw[is_believed].sum()) < tuning.COMMON_MOVE_SHARE * np.abs(change_kw).sum():
        return votes
    is_telling = now.model.measurements.is_power & (np.abs(look.modelled_pu) > tuning.TELLING_PU / 3)
    ratio = look.move_pu / np.where(is_telling, look.modelled_pu, np.inf)
    # A meter on a branch makes only a part of the guessed move, so a large move votes whatever its share.
    is_large = now.model.measurements.is_total & (np.abs(look.move_pu) > tuning.TELLING_PU)
    vote = np.sign(ratio) * ((np.abs(ratio) > tuning.FOLLOWS_RATIO) | is_large)
    # A reversed meter moves about as far as the inverters. A far larger move comes from a load or a trip.
    vote[ratio < -tuning.LARGEST_REVERSED_RATIO] = 0.0
    # A phase that these inverters do not feed gets no votes for it, so its chance votes against must fade.
    vote += np.minimum(-votes, tuning.VOTE_FADING) * (is_telling & (vote == 0) & (votes < 0))
    return clamp(votes + vote, -tuning.DECIDING_VOTES, 3 * tuning.DECIDING_VOTES)
