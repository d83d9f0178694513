"""Turns the orders into limits: for the controller, and for the inverters that it is not steering."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, Mask, clamp
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.control.signals import Alarm, Decision, Quality, Reason, Snapshot
from edge_ctrl.control.validation.bad_data import are_fresh
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.orders.table import KINDS, Order, refusal
from edge_ctrl.runtime.orders.totals import ceilings_kw, likely_ratings_kw

_HOLDS = np.isin(list(Reason), Reason.HOLDING)
_HAS_FALLBACK = np.isin(list(Reason), (Reason.LOST_FALLBACK, Reason.SITE_FALLBACK))


def with_orders(
    snapshot: Snapshot, orders: Sequence[Order], site: Site, devices: Sequence[DeviceStatus]
) -> Snapshot:
    if not orders:
        return snapshot
    held = [order for order in orders if refusal(site, order.kind) is None]
    fleet, ratings_kw = snapshot.fleet, likely_ratings_kw(site, snapshot.fleet, devices)
    production_kw, export_kw = (
        _tightest_kw([order for order in held if order.kind == kind], ratings_kw) for kind in KINDS
    )
    ceilings = ceilings_kw(site, snapshot, devices)
    # One that is not commanded may give more than the rating that it is taken to have.
    free_kw = np.fmax(np.fmax(ratings_kw, fleet.released_kw), snapshot.p_kw)
    if production_kw >= np.where(fleet.controls_p, ratings_kw, free_kw).sum():
        # It cannot be exceeded, so the controller's margin below it would only cost energy.
        production_kw = math.inf
    elif ratings_kw.any() and not fleet.rated_kw.all():
        # A slow inverter probably still holds its share from before a restart. One that has failed may not.
        has_failed = np.array([each.errors > 0 for each in devices[: len(ratings_kw)]])
        likely_kw = ratings_kw * np.where(has_failed, 1.0, production_kw / ratings_kw.sum())
        unseen_kw = np.fmin(likely_kw, ceilings)[_are_unseen(site, snapshot)].sum()
        production_kw = max(production_kw - float(unseen_kw), 0.0)
    return replace(snapshot, production_max_kw=production_kw, export_max_kw=export_kw, p_ceiling_kw=ceilings)


def _are_unseen(site: Site, snapshot: Snapshot) -> Mask:
    """The inverters that the controller takes to produce nothing, having neither a rating nor a reading."""
    is_fresh = are_fresh(snapshot, site.timeouts, site.watchdog)[: len(snapshot.p_kw)]
    has_no_rating: Mask = snapshot.fleet.rated_kw == 0
    return has_no_rating & (~is_fresh | np.isnan(snapshot.p_kw))


def shares_kw(limit_kw: float, fleet: Fleet, fixed_kw: Floats | float = math.nan) -> Floats:
    """A limit for each inverter under which an order holds without feedback. NaN where none is needed.

    It assumes the worst: no load, and full output from each inverter whose power cannot be commanded.
    Those with a `fixed_kw` give that. The others share what is left above their minimums, in proportion to
    their ranges.
    """
    takes_share = fleet.controls_p & np.isnan(fixed_kw)
    least_kw = np.where(takes_share, fleet.p_min_kw, np.fmin(fleet.rated_kw, fixed_kw))
    range_kw = np.where(takes_share, fleet.p_max_kw - fleet.p_min_kw, 0.0)
    if limit_kw >= fleet.rated_kw.sum() or not range_kw.any():
        return np.full(len(takes_share), np.nan)
    shares = least_kw + range_kw * (limit_kw - least_kw.sum()) / range_kw.sum()
    return np.where(takes_share, clamp(shares, fleet.p_min_kw, fleet.p_max_kw), np.nan)


def with_shares(decision: Decision, last: Decision | None, snapshot: Snapshot, period_s: float) -> Decision:
    """Keep the inverters that hold a setpoint or have the fallback within their shares of the orders."""
    limit_kw, fleet = min(snapshot.production_max_kw, snapshot.export_max_kw), snapshot.fleet
    if limit_kw == math.inf:
        return decision
    holds, has_fallback = _HOLDS[decision.reason], _HAS_FALLBACK[decision.reason]
    if not (holds | has_fallback).any():
        return decision
    shares, waits = shares_kw(limit_kw, fleet), _holds_briefly(decision)
    if snapshot.p_ceiling_kw is not None and (decision.reason == Reason.SITE_FALLBACK).any():
        # A silent inverter may never get its share, and no steered one is left to make up for that.
        is_silent = np.isin(decision.quality[: len(holds)], (Quality.MISSING, Quality.STALE))
        silent_kw = np.where(is_silent, np.fmin(snapshot.p_ceiling_kw, fleet.rated_kw), np.nan)
        shares = np.fmin(shares, shares_kw(limit_kw, fleet, silent_kw))
    last_kw = np.full(len(holds), np.nan)
    if last is not None:
        # One doubtful sample is no reason to cut an inverter, nor to lift its share.
        waits, last_kw = waits | ~(_HOLDS | _HAS_FALLBACK)[last.reason], last.p_limit_kw
    ramped_kw = np.fmin(last_kw, fleet.p_max_kw) - fleet.p_ramp_kw_per_s * period_s
    held_kw = np.maximum(shares, np.where(waits, last_kw, ramped_kw))
    shares = np.select([holds, has_fallback], [held_kw, shares], np.nan)
    return replace(decision, p_limit_kw=np.fmin(decision.p_limit_kw, shares))


def _holds_briefly(decision: Decision) -> Mask:
    """Those whose hold ends within seconds, in control or in the fallback, and that need no cut until then.

    A slow device's spike lasts for several cycles. One with good readings holds while the site has too few.
    """
    count, has_spike = len(decision.reason), decision.has_spike
    if Alarm.ORDER_UNMET in decision.alarms:
        return np.zeros(count, dtype=bool)
    if has_spike is not None and has_spike.any():
        return (has_spike | decision.is_good)[:count]
    return decision.is_good[:count] & ~np.isnan(decision.p_limit_kw)


def _tightest_kw(orders: Sequence[Order], ratings_kw: Floats) -> float:
    rated_kw = float(ratings_kw.sum())
    return min((order.in_kw(rated_kw) for order in orders), default=math.inf)
