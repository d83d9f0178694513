"""Learns which share of its limit an inverter gives. One with a smaller base or unused DC inputs gives less.

An output below its limit may also mean a cloud. So if an output falls short as soon as it is limited, the
limit is held for a look and the share is measured. The limit is then raised by that share, as a trial.
Under a cloud the output does not follow it, and the trial is undone.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.setpoint_response import SetpointResponse
from edge_ctrl.control.optimisation.objective import Situation


class Lately(NamedTuple):
    """Per actuator, since the last look."""

    highest_kw: Floats
    was_short: Mask
    """It has followed the sun at some step."""

    def extended(self, response: SetpointResponse) -> "Lately":
        return Lately(np.maximum(self.highest_kw, response.output), self.was_short | response.uncurtailed)


def nothing_lately(output: Floats) -> Lately:
    return Lately(output, np.zeros(len(output), dtype=bool))


class LimitShares(NamedTuple):
    """Per actuator. A Q's share is always 1."""

    share: Floats
    confirmed: Floats
    """The share, as last seen at two different limits."""
    limit_kw: Floats
    output_kw: Floats
    """Both as of the last look."""
    followed_looks: Floats
    """For how many looks in a row it has followed a limit."""
    held_looks: Floats
    """For how many more looks its limit may be held, until the output has settled."""
    trial_kw: Floats
    """During a trial: the output from which it has followed its limit without a break. Else NaN."""
    in_use: Floats | None = None
    """The shares, if any is below 1."""
    is_held: Mask | None = None

    def is_open(self) -> Mask:
        """Whether its share is being measured or tried."""
        return (self.held_looks > 0) | ~np.isnan(self.trial_kw)


def whole_shares(actuators: int) -> LimitShares:
    ones, zeros, unknown = np.ones(actuators), np.zeros(actuators), np.full(actuators, np.nan)
    return LimitShares(ones, ones, unknown, unknown, zeros, zeros, unknown)


def learn_shares(
    now: Cycle, old: LimitShares, given: Situation, since_s: float, lately: Lately
) -> LimitShares:
    """`since_s` is the time of the last look."""
    commands, response, rating = given.commands, given.estimates.response, now.actuators.rating
    output_kw, near_kw = given.readings.output, tuning.SHORT_OF_SUN_SHARE * rating
    limit_kw = np.where(now.actuators.is_p & (commands.setpoint > 0), commands.setpoint, np.nan)
    is_limited = ~np.isnan(limit_kw + output_kw)
    if not any_of(is_limited):
        zeros, unknown = 0.0 * rating, rating + np.nan
        return _with_summary(
            LimitShares(old.confirmed, old.confirmed, limit_kw, output_kw, zeros, zeros, unknown)
        )
    ratio, is_short = output_kw / limit_kw, is_limited & response.uncurtailed
    is_steady = np.maximum(np.abs(limit_kw - old.limit_kw), np.abs(output_kw - old.output_kw)) <= near_kw
    # Close to zero, a meter's error is too large a part of the ratio.
    is_steady &= limit_kw > tuning.TELLING_LIMIT_SHARE * rating

    # No output stays above its share of the limit, so that much is certain.
    least = (output_kw - near_kw) / np.maximum(limit_kw, old.limit_kw)
    share = np.minimum(
        np.where(is_steady & ~is_short & (old.share < 1), ratio, np.fmax(old.share, least)), 1.0
    )
    has_moved = np.abs(output_kw - old.trial_kw) > tuning.PROVING_SHARE * rating
    is_proven = ~lately.was_short & (has_moved & (least <= old.share) | is_steady & (old.confirmed < 1))
    confirmed = np.where(is_proven, share, np.maximum(old.confirmed, share))
    has_failed = is_short & (old.held_looks == 0) & (output_kw < old.trial_kw + near_kw)
    share = np.where(has_failed, confirmed, share)
    trial_kw = np.where(
        has_failed | is_proven, np.nan, np.where(lately.was_short, output_kw + 0 * old.trial_kw, old.trial_kw)
    )

    is_measured = (old.held_looks > 0) & is_short & is_steady
    begins = is_measured & (ratio > tuning.LEAST_LIMIT_SHARE) & (ratio < share)
    share, trial_kw = np.where(begins, ratio, share), np.where(begins, output_kw, trial_kw)
    fell_at_once = is_short & (commands.needed_at_s >= since_s) & (old.followed_looks < 2)
    fell_at_once &= (output_kw < lately.highest_kw - near_kw) & (old.held_looks == 0) & ~has_failed
    held_looks = np.where(fell_at_once, tuning.HELD_LOOKS, np.maximum(old.held_looks - 1, 0) * ~is_measured)
    followed_looks = (old.followed_looks + 1) * (is_limited & ~is_short)
    return _with_summary(
        LimitShares(share, confirmed, limit_kw, output_kw, followed_looks, held_looks * is_limited, trial_kw),
        begins,
    )


def _with_summary(shares: LimitShares, begins: Mask | bool = False) -> LimitShares:
    """A limit whose trial `begins` is held once more, so that it turns from a waiting limit into a target."""
    in_use, is_held = shares.share if any_of(shares.share < 1) else None, (shares.held_looks > 0) | begins
    return shares._replace(in_use=in_use, is_held=is_held if any_of(is_held) else None)
