"""What must be true of each inverter at any time. The witness looks once a second."""

import math

from tests.campaign.rules.command_rules import may_be_share_of_order, read_to_write_s
from tests.campaign.watched import now_s

_SLOWEST_COMMAND_S = 40


def only_the_commanded_are_written(witness, watched, new_writes):
    if watched.placed.is_meter:
        witness.require("1 shadow", "meter", not new_writes, f"{watched.name} was written to")
        return
    all_terms = witness.terms_for(watched)
    if all(terms.is_shadow(watched.name) for terms in all_terms):
        witness.require("1 shadow", "no write", not new_writes, f"{watched.name} was written to")
    elif not any(terms.commands(watched.name) for terms in witness.all_terms):
        text = f"{watched.name} has no timer, and was written to without allow_no_revert"
        witness.require("4 lease", "no timer", not new_writes, text)


def command_is_a_lease(witness, watched):
    """Whenever the controller might die, a timer is running that would end what it commanded."""
    if not watched.has_timer or "dead_revert_timer" in watched.kinds:
        return
    longest_s = max(terms.lease_on(watched.placed) for terms in witness.all_terms)
    for quantity in watched.quantities:
        value, left_s = quantity.value, quantity.channel.lease_left_s
        if quantity.is_free(value) or (quantity.name == "p" and watched.is_limited_by_another):
            continue
        if watched.had("slow_commands", within_s=_SLOWEST_COMMAND_S) and value != quantity.told:
            continue
        # The other client cleared the timer after the look, so it is the next command that sets it again.
        raced_s = quantity.told_at_s - watched.foreign_at_s
        if quantity.name == "p" and 0 <= raced_s < read_to_write_s(witness, watched):
            continue
        holds = (left_s is not None and round(left_s, 6) <= longest_s) or is_stored_fallback(
            witness, watched, quantity
        )
        text = f"{watched.name} obeys {quantity.name} = {value:g} with a lease of {left_s} s"
        witness.require("4 lease", "timer runs", holds, text)


def is_stored_fallback(witness, watched, quantity):
    stored = [quantity.fallback_under(terms) for terms in witness.all_terms]
    if quantity.was_set_up_with_overstated_rating and any(stored):
        return True
    return watched.stores_fallback and any(quantity.is_at(quantity.value, each) for each in stored)


def _require_fallback(witness, watched, promise, rule, *, released=False):
    if not witness.terms.commands(watched.name):
        return
    if watched.had("slow_commands", within_s=_SLOWEST_COMMAND_S):
        return
    for quantity in watched.quantities:
        if quantity.name == "p" and watched.is_limited_by_another:
            continue
        if quantity.is_free(quantity.value) and watched.has_unreported_limit(witness.terms):
            continue
        wanted = None if released else quantity.fallback_under(witness.terms)
        if wanted is None and quantity.may_have_dropped_release:
            continue
        holds = quantity.is_at(quantity.value, wanted)
        if witness.is_running and not released:
            holds = holds or may_be_share_of_order(witness, quantity, quantity.value, wanted)
        text = f"{watched.name} obeys {quantity.name} = {quantity.value} instead of {wanted}"
        witness.require(promise, rule, holds, text)


def lost_inverter_falls_back(witness, watched):
    due_s = witness.terms.lease_s + witness.terms.stale_s + 5
    is_due = min(now_s() - watched.unusable_from_s, witness.steady_s) > due_s
    if is_due and witness.is_reachable(watched) and witness.controls(watched):
        _require_fallback(witness, watched, "3 bad readings", "falls back")


def blind_site_falls_back(witness, watched):
    due_s = witness.terms.stale_s / 2 + 3 * witness.terms.period_s
    is_due = min(now_s() - witness.blind_since_s, witness.steady_s - witness.terms.stale_s - 5) > due_s
    if is_due and witness.is_reachable(watched) and witness.controls(watched):
        _require_fallback(witness, watched, "5 fallback", "too few voltages")


def lost_meter_falls_back(witness, watched):
    meter = witness.limits.meter
    if meter is None or not witness.controls(watched) or not witness.is_reachable(watched):
        return
    # A reading that is implausible, and not old, may last as long as an old one before the meter is lost.
    due_s = witness.terms.stale_s if meter.kinds & {"misread_voltage", "frozen"} else 0
    if now_s() - meter.unusable_from_s > due_s and witness.steady_s > witness.terms.stale_s + 5:
        _require_fallback(witness, watched, "limits", "lost meter")


def limit_keeps_p_leased(witness, watched):
    """A stored fallback follows only a lease."""
    if not (witness.limits.meter and watched.stores_fallback and witness.controls(watched)):
        return
    if witness.steady_s > 20 and witness.is_well(watched):
        holds = watched.p.channel.lease_left_s is not None or watched.is_limited_by_another
        witness.require("limits", "P is leased", holds, f"{watched.name} has no lease on its power")


def release_holds(witness, watched):
    if watched.name in witness.released and witness.steady_s > 1 and witness.is_reachable(watched):
        _require_fallback(witness, watched, "5 fallback", "release", released=True)


def others_are_polled(witness, watched):
    if watched.placed.transport == "mqtt":
        return
    reads = watched.device.counts.reads
    if reads != watched.reads or witness.steady_s < 0 or not witness.is_well(watched):
        watched.reads, watched.read_at_s = reads, now_s()
    elif _only_silence_ends_its_command(witness, watched):
        # The silence outlasts the lease by a tenth, for a timer that runs slow.
        watched.read_at_s = now_s() + 0.1 * max(terms.lease_s for terms in witness.all_terms)
    if witness.steady_s > 0 and witness.is_well(watched):
        holds = now_s() - watched.read_at_s <= witness.terms.stale_s
        witness.require("3 bad readings", "others are read", holds, f"{watched.name} is no longer read")


def _only_silence_ends_its_command(witness, watched):
    """Promise 4: each poll of a Fronius renews its lease, and shadow mode may send no release."""
    is_leased = any(each.channel.lease_left_s is not None for each in watched.quantities)
    return watched.placed.kind == "fronius" and is_leased and witness.terms.is_shadow(watched.name)


def no_limit_at_the_rating(witness, watched):
    """It cannot bite, costs renewals, and overrides a site's export limit. Only a meter's limit needs it."""
    if witness.limits.meter:
        return
    limit_kw = watched.p.told
    if watched.has_off and limit_kw is not None and now_s() - watched.p.told_at_s < 1:
        is_idle = watched.p.is_free(limit_kw) and watched.p.is_free(watched.p.value) and watched.p.value
        text = f"{watched.name} holds a limit of {limit_kw:g} kW at its rating"
        witness.require("7 sparing", "idle limit", not is_idle, text)


def after_hand_back(witness):
    for watched in witness.inverters:
        if witness.is_reachable(watched) and witness.terms.commands(watched.name):
            _require_fallback(witness, watched, "5 fallback", "stop")
            text = f"{watched.name}'s own curve is still off"
            witness.require("6 ownership", "curve is back", not witness.flash.owes_curve(watched), text)
            _require_settings_back(witness, watched)


def _require_settings_back(witness, watched):
    """A fixed fallback needs its settings, and another client's limit may have changed them itself."""
    if witness.terms.watchdog.get("fallback") == "fixed" or watched.foreign_at_s > -math.inf:
        return
    changed = dict(watched.stored_settings().items() - watched.settings_at_start.items())
    witness.require("6 ownership", "settings are back", not changed, f"{watched.name} keeps {changed}")


RULES = (
    command_is_a_lease,
    lost_inverter_falls_back,
    blind_site_falls_back,
    lost_meter_falls_back,
    limit_keeps_p_leased,
    release_holds,
    others_are_polled,
    no_limit_at_the_rating,
)
