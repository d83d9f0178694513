"""Learns which share of its limit an inverter gives. One with a smaller base or unused DC inputs gives less.

An output below its limit may also mean a cloud. So if an output falls short as soon as it is limited, its
limit is held until it has settled, and is then moved a little there and back. A cloud follows neither move.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Indices, Mask, any_of, clamp
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.optimisation.objective import Situation


class Stage(IntEnum):
    """Each lasts one look. Settling may take up to three."""

    NONE = 0
    SETTLING = 1
    LAST_SETTLING = 3
    THERE = 4
    BACK = 5
    CONFIRMED = 6
    """The limit is held once more, so that it turns from one that waits into a target."""


class LimitShares(NamedTuple):
    """Per actuator. A Q's share is always 1."""

    share: Floats
    stage: Indices
    followed_looks: Floats
    """For how many looks in a row it has followed a limit."""
    limit_kw: Floats
    output_kw: Floats
    """Both as of the last look."""
    ratio: Floats
    """The share that is being tried."""
    in_use: Floats | None = None
    """The shares, if any is below 1."""
    held_kw: Floats | None = None
    """The limits that the trials ask for, and NaN for the others. None if there is no trial."""


def whole_shares(actuators: int) -> LimitShares:
    unknown, zeros = np.full(actuators, np.nan), np.zeros(actuators)
    return LimitShares(zeros + 1, zeros.astype(np.intp), zeros, unknown, unknown, unknown)


def learn_shares(
    now: Cycle, old: LimitShares, given: Situation, since_s: float, highest_kw: Floats
) -> LimitShares:
    """`since_s` is the time of the last look, and `highest_kw` each output's highest value since."""
    actuators, commands, output_kw = now.actuators, given.commands, given.readings.output
    limit_kw = np.where(actuators.is_p & (commands.setpoint > 0), commands.setpoint, np.nan)
    is_limited = ~np.isnan(limit_kw + output_kw)
    if not any_of(is_limited):
        return whole_shares(len(limit_kw))._replace(share=old.share, in_use=old.in_use)
    ratio, near_kw = output_kw / limit_kw, tuning.SHORT_OF_SUN_SHARE * actuators.rating
    is_short = is_limited & given.estimates.response.uncurtailed
    is_steady = np.maximum(np.abs(limit_kw - old.limit_kw), np.abs(output_kw - old.output_kw)) <= near_kw
    # Close to zero, a meter's error is too large a part of the ratio.
    is_steady &= limit_kw > tuning.TELLING_LIMIT_SHARE * actuators.rating
    # An output that follows corrects its share. So does one above its share, since no cloud can do that.
    least = (output_kw - near_kw) / np.maximum(limit_kw, old.limit_kw)
    share = np.where(is_steady & ~is_short & (old.share < 1), ratio, np.fmax(old.share, least))

    fell_at_once = is_short & (commands.needed_at_s >= since_s) & (output_kw < highest_kw - near_kw)
    fell_at_once &= (old.followed_looks < 2) & (old.stage == Stage.NONE)
    stage, held_kw = old.stage, None
    if any_of(fell_at_once) or old.held_kw is not None:
        is_measured = is_short & is_steady & (ratio > tuning.LEAST_LIMIT_SHARE) & (ratio < share)
        stage, held_kw = _next_stage(now, old, limit_kw, output_kw, is_measured)
        stage = np.where(fell_at_once, Stage.SETTLING, stage) * is_limited
        share = np.where(stage == Stage.CONFIRMED, ratio, share)
        held_kw = np.where(stage > 0, held_kw, np.nan) if stage.any() else None
    share = clamp(share, tuning.LEAST_LIMIT_SHARE, 1.0)
    tried = np.where(stage == Stage.THERE, ratio, old.ratio)
    followed_looks, in_use = (
        (old.followed_looks + 1) * (is_limited & ~is_short),
        share if any_of(share < 1) else None,
    )
    return LimitShares(share, stage, followed_looks, limit_kw, output_kw, tried, in_use, held_kw)


def _next_stage(
    now: Cycle, old: LimitShares, limit_kw: Floats, output_kw: Floats, is_measured: Mask
) -> tuple[Indices, Floats]:
    """Each trial's next stage, and the limit for it."""
    step_kw = tuning.TRIAL_SHARE * now.actuators.rating
    expected_kw = old.ratio * (limit_kw - old.limit_kw)
    has_followed = (np.abs(expected_kw) > step_kw / 2) & (
        np.abs(output_kw - old.output_kw - expected_kw) < step_kw / 3
    )
    is_settling = (old.stage >= Stage.SETTLING) & (old.stage <= Stage.LAST_SETTLING)
    goes_on = np.where(
        is_settling,
        old.stage < Stage.LAST_SETTLING,
        has_followed & (old.stage >= Stage.THERE) & (old.stage < Stage.CONFIRMED),
    )
    stage = np.where(is_settling & is_measured, Stage.THERE, (old.stage + 1) * goes_on)
    move_kw = step_kw * limit_kw / np.maximum(output_kw, step_kw + 1e-9)
    there_kw = limit_kw + np.where(limit_kw + move_kw < now.actuators.upper, move_kw, -move_kw)
    return stage, np.select([stage == Stage.THERE, stage == Stage.BACK], [there_kw, old.limit_kw], limit_kw)
