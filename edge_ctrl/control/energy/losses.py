"""Finds the power that each inverter loses in a cycle, and the reason for it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import room
from edge_ctrl.control.arrays import Codes, Floats, Mask, any_of
from edge_ctrl.control.energy.available import TOLERANCE_SHARE, Availability, estimate, nothing_known
from edge_ctrl.control.energy.fairness import Shares, add_to_shares, cost_factor, no_shares
from edge_ctrl.control.optimisation.gains import lag_s
from edge_ctrl.control.signals import Decision, Quality, Reason, Snapshot

# An output this near the rating has nothing hidden above it.
_FULL_SHARE = 0.995
# These tables are indexed by a Quality or by a Reason. A power is believed beside a voltage that is not.
_SHOWS_POWER = np.isin(list(Quality), (Quality.GOOD, Quality.MISSING, Quality.IMPLAUSIBLE))
_IS_CAUSE = ~np.isin(list(Reason), (Reason.FREE, Reason.RETURNING))
_IS_BLIND = np.isin(list(Reason), (Reason.HOLDING, Reason.LOST_FALLBACK, Reason.SITE_FALLBACK))


class Losses(NamedTuple):
    """Per inverter. NaN is unknown. In shadow mode, they are what the setpoints would have cost."""

    p_available_kw: Floats
    lost_kw: Floats
    above_cap_kw: Floats
    """The part of `lost_kw` that the site file's cap would cost by itself. It is 0 where that is unknown."""
    cause: Codes
    """The Reason for the rest. While a limit is being lifted, this is still the reason that it was set."""
    reason: Codes
    """The decision's Reason, unless it is a cap or someone else's limit that holds the inverter."""


class _RecentLimits(NamedTuple):
    """The range of each inverter's limits in this lag and in the one before. Infinite is no limit."""

    low_kw: Floats
    high_kw: Floats
    earlier_low_kw: Floats
    earlier_high_kw: Floats
    age_s: float


class Ledger(NamedTuple):
    """What the accounting remembers. It is never changed: each cycle returns a new one."""

    inverter_names: tuple[str, ...]
    now_s: float
    limits: _RecentLimits
    availability: Availability
    cause: Codes
    shares: Shares


def new_ledger(inverter_names: Sequence[str]) -> Ledger:
    count = len(inverter_names)
    low_kw, high_kw = np.full(count, np.inf), np.full(count, -np.inf)
    limits = _RecentLimits(low_kw, high_kw, low_kw, high_kw, 0.0)
    cause = np.full(count, Reason.RETURNING, np.int8)
    return Ledger(tuple(inverter_names), math.nan, limits, nothing_known(count), cause, no_shares(count))


def with_costs(snapshot: Snapshot, ledger: Ledger, control: ControlConfig) -> Snapshot:
    """The snapshot for the controller, with the costs that the site's rule of sharing gives."""
    return (
        replace(snapshot, cost_factor=cost_factor(ledger.shares)) if control.sharing == "fair" else snapshot
    )


def account(
    old: Ledger,
    control: ControlConfig,
    snapshot: Snapshot,
    decision: Decision,
    foreign_limit_kw: Floats | None = None,
) -> tuple[Ledger, Losses]:
    """`foreign_limit_kw` is infinite where nobody else limits an inverter, and NaN for a hidden value."""
    elapsed_s = snapshot.now_s - old.now_s
    elapsed_s = min(elapsed_s, tuning.LONGEST_GAP_S) if elapsed_s > 0 else control.period_s
    slowest_s = 0.0 if snapshot.interval_s is None else float(snapshot.interval_s.max())
    window_s = max(lag_s(control), tuning.LAG_IN_INTERVALS * slowest_s)
    rated_kw = np.where(snapshot.fleet.rated_kw > 0, snapshot.fleet.rated_kw, np.nan)
    quality = decision.quality[: len(rated_kw)]

    p_kw = _believed_output_kw(snapshot, quality, rated_kw)
    limit_kw = _limit_kw(snapshot, foreign_limit_kw)
    limits, is_held = _held(old.limits, limit_kw, p_kw, rated_kw, elapsed_s, window_s)
    # The device's own figure counts if it gives one, but never as less than its output or above its rating.
    stated_kw = np.maximum(np.minimum(snapshot.p_available_kw, rated_kw), p_kw)
    is_masked = is_held | (np.isnan(limit_kw) & (p_kw < _FULL_SHARE * rated_kw))
    measured, output = np.where(is_masked, stated_kw, p_kw) / rated_kw, p_kw / rated_kw
    availability, share = estimate(old.availability, measured, output, is_held, elapsed_s, window_s)
    available_kw = np.where(is_masked, share * rated_kw, p_kw)

    lost_kw = np.where(is_masked, np.maximum(available_kw - p_kw, 0.0), 0.0)
    if any_of(is_unread := np.isnan(p_kw)):
        # An inverter that says it sleeps, or that fell silent in the dark, has nothing to lose.
        is_dark = (quality == Quality.ASLEEP) | (availability.known < TOLERANCE_SHARE)
        lost_kw[is_unread & ~is_dark & ~(limit_kw >= snapshot.fleet.rated_kw)] = np.nan
    if snapshot.in_shadow:
        lost_kw += np.fmax(p_kw - decision.p_limit_kw, 0.0)
    losses = _explained(snapshot, decision, old.cause, available_kw, lost_kw, foreign_limit_kw)
    shares = old.shares
    if control.sharing == "fair":
        shares = add_to_shares(shares, *_chosen_kw(snapshot, decision, losses, p_kw), elapsed_s)
    return Ledger(old.inverter_names, snapshot.now_s, limits, availability, losses.cause, shares), losses


def _believed_output_kw(snapshot: Snapshot, quality: Codes, rated_kw: Floats) -> Floats:
    is_believed = _SHOWS_POWER[quality] & ~(np.abs(snapshot.p_kw) > tuning.PLAUSIBLE_RATINGS * rated_kw)
    return np.where(is_believed, np.maximum(snapshot.p_kw, 0.0), np.nan)


def _limit_kw(snapshot: Snapshot, foreign_limit_kw: Floats | None) -> Floats:
    """The most that each inverter may give now, whoever says so."""
    limit_kw = np.full(len(snapshot.p_kw), np.inf)
    if not snapshot.in_shadow:
        # On the apparent-power circle, a setpoint for Q limits P too.
        room_kw = room(snapshot.fleet.rated_kva, snapshot.q_in_force_kvar)
        limit_kw = np.fmin(limit_kw, np.fmin(snapshot.p_limit_in_force_kw, room_kw))
        if snapshot.written is not None:
            limit_kw = np.fmin(limit_kw, snapshot.written[: len(limit_kw)])
    return limit_kw if foreign_limit_kw is None else np.minimum(limit_kw, foreign_limit_kw)


def _held(
    old: _RecentLimits, limit_kw: Floats, p_kw: Floats, rated_kw: Floats, elapsed_s: float, window_s: float
) -> tuple[_RecentLimits, Mask]:
    """A reading trails its limit, so an inverter is held if its output is in the range of its recent limits.

    Below that range it is short of sun, and above it, it ignores its limit.
    """
    low_kw, high_kw = np.fmin(old.low_kw, limit_kw), np.fmax(old.high_kw, limit_kw)
    tolerance_kw = TOLERANCE_SHARE * rated_kw
    is_held = (
        (p_kw >= np.minimum(low_kw, old.earlier_low_kw) - tolerance_kw)
        & (p_kw <= np.maximum(high_kw, old.earlier_high_kw) + tuning.FOLLOWS_WITHIN_SHARE * rated_kw)
        & (p_kw < _FULL_SHARE * rated_kw)
    )
    if old.age_s + elapsed_s < window_s:
        return _RecentLimits(low_kw, high_kw, *old[2:4], old.age_s + elapsed_s), is_held
    return _RecentLimits(limit_kw, limit_kw, low_kw, high_kw, 0.0), is_held


def _explained(
    snapshot: Snapshot,
    decision: Decision,
    old_cause: Codes,
    available_kw: Floats,
    lost_kw: Floats,
    foreign_limit_kw: Floats | None,
) -> Losses:
    fleet, reason, above_cap_kw = snapshot.fleet, decision.reason, np.zeros(len(lost_kw))
    has_limit = ~np.isnan(decision.p_limit_kw)
    if any_of(is_capped := has_limit & (fleet.p_max_kw < fleet.rated_kw)):
        above_cap_kw = np.fmax(np.minimum(available_kw - fleet.p_max_kw, lost_kw), 0.0) * is_capped
        is_at_cap = is_capped & (decision.p_limit_kw >= fleet.p_max_kw) & (lost_kw != 0)
        reason = np.where(is_at_cap & ~_IS_BLIND[reason], np.int8(Reason.CAPPED), reason)
    is_cause = _IS_CAUSE[reason] & (has_limit | ~np.isnan(decision.q_kvar))
    if foreign_limit_kw is not None:
        is_foreign = foreign_limit_kw != np.inf
        reason, is_cause = np.where(is_foreign, np.int8(Reason.FOREIGN_LIMIT), reason), is_cause | is_foreign
    return Losses(available_kw, lost_kw, above_cap_kw, np.where(is_cause, reason, old_cause), reason)


def _chosen_kw(snapshot: Snapshot, decision: Decision, losses: Losses, p_kw: Floats) -> tuple[Floats, Floats]:
    """The loss that the controller chose, and the power that it could have taken. Caps are not its choice.

    Sharing must go on where the loss is unknown, so the controller's own guess stands in there.
    """
    fleet = snapshot.fleet
    is_known = ~np.isnan(losses.lost_kw)
    available_kw = np.where(is_known, losses.p_available_kw, decision.p_available_kw)
    allowed_kw = np.minimum(available_kw, fleet.p_max_kw)
    lost_kw = np.where(is_known, losses.lost_kw - losses.above_cap_kw, allowed_kw - p_kw)
    counts = fleet.controls_p & ~np.isnan(allowed_kw)
    return np.fmax(lost_kw, 0.0) * counts, np.where(counts, allowed_kw, 0.0)
