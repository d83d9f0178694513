"""What must be true of each command, at the moment when it reaches an inverter."""

import math

from simulators.vendors.catalogue import turnaround_s
from tests.campaign.watched import now_s

_JUMP_SHARE = 0.25
# The controller may aim 0.025 p.u. inside the band.
_FAR_INSIDE_PU = 0.03
# A move that was too small to send comes with the next renewal.
_SMALL_MOVE_SHARE = 0.025
_RESPONSE_S = 3
_READ_TO_WRITE_S = 0.1
_SLOW_READ_TO_WRITE_S = 20
_SLOWING = (
    *("delay", "late_replies", "garbled_replies", "busy", "hang", "loss"),
    *("disconnect", "reboot", "ignored_writes"),
)


def _words(watched, quantity, value):
    return f"{watched.name} was told {quantity.name} = {value} after {quantity.told}, of {quantity.rating:g}"


def _is_fallback(witness, watched, quantity, value):
    fallbacks = [quantity.fallback_under(terms) for terms in witness.terms_for(watched)]
    if now_s() - witness.maybe_blind_at_s < witness.terms.stale_s and any(
        may_be_share_of_order(witness, quantity, value, each) for each in fallbacks
    ):
        return True
    return any(quantity.is_at(value, each) for each in fallbacks)


def may_be_share_of_order(witness, quantity, value, otherwise):
    """An inverter that is not steered is kept within a share of an order, which can only lower its limit."""
    if quantity.name != "p" or value is None or not witness.limits.has_order:
        return False
    return otherwise is None or value <= otherwise + quantity.tolerance


def _is_repeated(quantity, value):
    """A write to a timer or a mode applies the value that the register already holds."""
    return value == quantity.value or value == quantity.told


def within_limits(witness, watched, quantity, value):
    if quantity.is_free(value) or _is_repeated(quantity, value):
        return
    # Ratings are rounded to their register's step.
    slack = 0.0005 * watched.device.rated_kw
    ranges = [quantity.range_under(terms) for terms in witness.terms_for(watched)]
    if quantity.name == "p" and watched.overstates_rating:
        # Nothing else gives the rating, so a limit falls short of the floor by the same factor.
        ranges = [(0, highest) for _, highest in ranges]
    holds = any(lowest - slack <= value <= highest + slack for lowest, highest in ranges)
    witness.require("2 limits", "range", holds, f"{_words(watched, quantity, value)}, outside {ranges}")


def within_ramp(witness, watched, quantity, value):
    terms, before = witness.terms, quantity.told
    ramp = terms.ramp_of(quantity.name, watched.name)
    elapsed_s = quantity.since_last_command_s
    if not ramp or value is None or before is None or not witness.is_well(watched):
        return
    if witness.steady_s < elapsed_s + 2 * terms.period_s:
        return
    if quantity.is_free(value) or quantity.is_free(before) or _is_fallback(witness, watched, quantity, value):
        return
    if quantity.is_at(before, quantity.range_under(terms)[1]):
        # A cap that did not bite is lowered from the output.
        return
    if quantity.name == "p":
        # Above the sun, a limit moves nothing.
        available_kw = witness.bench.plant.true.p_available_kw[watched.device.index]
        value, before = min(value, available_kw), min(before, available_kw)
    allowed = ramp * (elapsed_s + terms.period_s) + quantity.tolerance
    witness.require("2 limits", "ramp", abs(value - before) <= allowed, _words(watched, quantity, value))


def lost_inverter_holds(witness, watched, quantity, value):
    terms, lost_s = witness.terms, now_s() - watched.bad_since_s
    if now_s() < watched.unusable_from_s or not witness.is_reachable(watched):
        return
    # A new process may not have had one good reading yet. Its discovery and first poll take a while.
    if witness.steady_s < lost_s + 2 * turnaround_s(watched.placed.kind):
        return
    if quantity.told_at_s < watched.unusable_from_s - terms.lease_s:
        return
    if quantity.name == "p" and witness.limits.has_order:
        # Its share of the order comes before the setpoint that it holds.
        return
    free_value = quantity.rating if quantity.name == "p" else 0
    move = (free_value if value is None else value) - (free_value if quantity.told is None else quantity.told)
    is_first = quantity.told_at_s < watched.unusable_from_s
    is_held = abs(move) <= is_first * _SMALL_MOVE_SHARE * watched.device.rated_kw + quantity.tolerance
    # A released inverter holds its cap, which no reading has a part in.
    is_capped = quantity.name == "p" and quantity.is_at(value, quantity.range_under(terms)[1])
    is_held |= is_capped and quantity.is_free(quantity.told)
    was_well = watched.troubled_before_s < watched.bad_since_s - terms.lease_s
    is_due = lost_s >= terms.lease_s - terms.stale_s or not was_well or now_s() - witness.maybe_blind_at_s < 5
    holds = is_held or (is_due and _is_fallback(witness, watched, quantity, value))
    text = f"{_words(watched, quantity, value)}, {lost_s:.0f} s after its readings went bad"
    witness.require("3 bad readings", "holds", holds, text)


def curtails_for_a_reason(witness, watched, quantity, value):
    """With every plausible voltage and every flow far inside its limit, nothing calls for less power."""
    if quantity.name != "p" or value is None or not witness.is_well(watched) or witness.steady_s < 20:
        return
    highest_pu, setup = witness.highest_pu, witness.bench.plant.setup
    if highest_pu > setup.v_max_pu - _FAR_INSIDE_PU or witness.limits.may_bind:
        return
    # On an unbalanced feeder, less power on one phase can raise another that reads low.
    if not setup.is_balanced and witness.lowest_pu < setup.v_min_pu + _FAR_INSIDE_PU:
        return
    unnoticed_s = witness.terms.watchdog["frozen_after_s"] + witness.terms.stale_s + 20
    if any(each.had("frozen", within_s=unnoticed_s) for each in witness.devices):
        return
    if _is_fallback(witness, watched, quantity, value):
        return
    # The command rests on readings from before the sun came back, if that has only just happened.
    before_kw = min(
        *watched.recent_outputs_kw,
        watched.device.output_kw,
        quantity.range_under(witness.terms)[1],
        quantity.told or math.inf,
    )
    holds = value >= before_kw - 0.05 * quantity.rating
    text = f"{_words(watched, quantity, value)}, with no voltage above {highest_pu:.3f}"
    witness.require("3 bad readings", "no false alarm", holds, text)


def lease_is_renewed(witness, watched, quantity):
    lease_s = max(terms.lease_s for terms in witness.all_terms)
    if witness.steady_s > 15 and witness.is_well(watched) and witness.terms.commands(watched.name):
        is_idle = quantity.is_free(quantity.told) or watched.had("dead_revert_timer", within_s=lease_s)
        text = f"{watched.name} had no fault, but its lease on {quantity.name} ran out"
        witness.require("3 bad readings", "others go on", is_idle, text)


def no_jump(witness, watched, quantity, value):
    """After a fallback, a restart or a reload, a limit that bites is lifted gradually."""
    before_kw, terms = quantity.value, witness.terms
    if quantity.name != "p" or before_kw is None or not witness.is_well(watched):
        return
    if witness.steady_s < 0 or watched.name in witness.released:
        return
    resumes = witness.steady_s < terms.stale_s + 10 or quantity.is_at(
        before_kw, quantity.fallback_under(terms)
    )
    was_capped = any(quantity.is_at(before_kw, quantity.range_under(old)[1]) for old in witness.all_terms)
    if not resumes or was_capped or not terms.commands(watched.name):
        return
    if now_s() - witness.maybe_blind_at_s < terms.stale_s and _is_fallback(witness, watched, quantity, value):
        return
    # With no read-back, a new process knows the last one's limit only once the readings show it.
    if not watched.reads_back and witness.steady_s < now_s() - quantity.told_at_s < _RESPONSE_S:
        return
    true = witness.bench.plant.true
    available_kw = true.p_available_kw[watched.device.index]
    if watched.device.output_kw < before_kw - 0.02 * quantity.rating:
        return
    rise_kw = min(available_kw, math.inf if value is None else value) - max(
        before_kw, watched.device.output_kw
    )
    text = f"{watched.name} went from p = {before_kw:g} to {value} at once, of {quantity.rating:g}"
    witness.require("5 fallback", "no jump", rise_kw <= _JUMP_SHARE * quantity.rating, text)


def journalled_first(witness, watched, quantity, value):
    is_late = watched.placed.transport == "mqtt" and watched.had("delay", "late_replies", within_s=10)
    if quantity.is_free(value) or _is_repeated(quantity, value) or is_late:
        return
    holds = witness.claim_on_disk(watched.name).get(quantity.name)
    witness.require("6 ownership", "journal", holds, f"{_words(watched, quantity, value)}, with no claim")


def foreign_limit_stays(witness, watched, quantity, value):
    if quantity.name != "p" or not watched.shows_foreign_limit or not watched.is_limited_by_another:
        return
    if now_s() - watched.foreign_at_s < read_to_write_s(witness, watched):
        return
    claim = witness.claim_on_disk(watched.name)
    ours_kw = [watched.ours_before_foreign_kw, *map(quantity.fallback_under, witness.all_terms)]
    looks_like_ours = any(
        kw is not None and abs(kw - watched.foreign_kw) <= 2 * quantity.tolerance for kw in ours_kw
    )
    if claim.get("p") and (looks_like_ours or not watched.has_timer):
        return
    holds = value is not None and value <= watched.foreign_kw
    text = f"{watched.name} was limited to {watched.foreign_kw:g} kW by another, and was told {value}"
    witness.require("6 ownership", "foreign limit", holds, text)


def read_to_write_s(witness, watched):
    """Modbus cannot test and write in one step, so a change between the two goes unseen."""
    sharing = [each for each in witness.devices if each.device in watched.on_link]
    is_slow = any(each.had(*_SLOWING, within_s=20) for each in sharing)
    return _SLOW_READ_TO_WRITE_S if is_slow else _READ_TO_WRITE_S


RULES = (
    within_limits,
    within_ramp,
    lost_inverter_holds,
    curtails_for_a_reason,
    no_jump,
    journalled_first,
    foreign_limit_stays,
)
