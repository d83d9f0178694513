"""What must be true once the faults have ended, and once the controller has gone."""

import asyncio
import math

from simulators.plant.simulation import Plant
from tests.campaign.rules.excursions import lowest_pu
from tests.campaign.rules.standing_rules import is_stored_fallback
from tests.campaign.watched import now_s

RECOVERY_S = 600
_CALM_S = 40
_SETTLING_S = 60
# The 300 looks that docs/learning.md allows for probes, at the longest lag that is drawn.
_PROBING_S = 300 * 8 + _CALM_S
# The controller cannot know a voltage better than its readings do.
_NOISE_SIGMAS = 2
_REACHABLE_BY_PU = 0.003
_REACHABLE_BY_SHARE = 0.02
_TRIED_SHARES = (0, 0.25, 0.5, 0.75, 1)
_NEAR_THE_EDGE_PU = 0.025
_CURTAILED_SHARE = 0.03
_CHANGES_PER_CYCLE = 0.2


class Aftermath:
    def __init__(self, witness):
        self._witness, self._plant = witness, witness.bench.plant
        self._twin, self._has_band = Plant(self._plant.setup), False

    async def recovery(self):
        """How long it took to regain the band, or None where these inverters cannot reach it."""
        has_limits, self._has_band = self._within_reach()
        if not (self._has_band or (has_limits and self._witness.limits.has_limits)):
            await asyncio.sleep(_CALM_S)
            return None
        witness = self._witness
        began_s = wrong_at_s = now_s()
        complaint = None
        while True:
            await asyncio.sleep(1)
            if found := self._complaint():
                complaint, wrong_at_s = found, now_s()
            is_regained = now_s() - wrong_at_s >= _CALM_S
            if (is_regained and not self._restless()) or now_s() - began_s >= RECOVERY_S:
                break
        witness.require("band", "regained", is_regained, complaint)
        # Probes are writes that promise 7 allows, so a site that learns is judged once they must be over.
        for _ in range(round(began_s + _PROBING_S - now_s()) if witness.terms.learns else 0):
            if not self._restless():
                break
            await asyncio.sleep(1)
        text = f"{self._restless()} still took too many commands in {_CALM_S} s of steady sun"
        witness.require("7 sparing", "at rest", not self._restless(), text)
        return wrong_at_s - began_s if self._has_band else None

    def _complaint(self):
        setup, true, terms = self._plant.setup, self._plant.true, self._witness.terms
        slack_pu = _NOISE_SIGMAS * setup.voltage_noise_pu
        limits = self._witness.limits
        if limits.room_share(true) < 0:
            return f"a limit is broken: {limits.in_words(true)}"
        if not self._has_band:
            return None
        v_min_pu, v_max_pu = terms.peak_band_pu(setup)
        if true.v_pu.max() > v_max_pu + slack_pu or lowest_pu(true) < v_min_pu - slack_pu:
            return f"the voltages are {true.v_pu.round(4)}, and the lowest phase is {lowest_pu(true):.4f}"
        if terms.average_s:
            means_pu = self._witness.mean_phase_v_pu(terms.average_s)
            if means_pu.max() > setup.v_max_pu + slack_pu or means_pu.min() < setup.v_min_pu - slack_pu:
                return f"the means are {means_pu.round(4)}"
        # On an unbalanced feeder, less power on one phase can raise another.
        is_low = not setup.is_balanced and lowest_pu(true) < setup.v_min_pu + _NEAR_THE_EDGE_PU
        if true.v_pu.max() > setup.v_max_pu - _NEAR_THE_EDGE_PU or is_low or limits.binds(true):
            return None
        for watched in self._commanded():
            could_kw = min(true.p_available_kw[watched.device.index], watched.p.range_under(terms)[1])
            if watched.p.may_have_dropped_release:
                continue
            if watched.device.output_kw < could_kw - _CURTAILED_SHARE * watched.p.rating:
                return f"{watched.name} is curtailed, with no voltage above {true.v_pu.max():.4f}"
        return None

    def _commanded(self):
        terms = self._witness.terms
        allowed = (each for each in self._witness.inverters if terms.commands(each.name))
        return [
            each
            for each in allowed
            if not (each.p.is_free(each.p.value) and each.has_unreported_limit(terms))
        ]

    def _within_reach(self):
        """Whether some setpoints hold the meter's limits, and whether some hold the band as well."""
        setup, limits = self._plant.setup, self._witness.limits
        lowest, highest = setup.v_min_pu + _REACHABLE_BY_PU, setup.v_max_pu - _REACHABLE_BY_PU
        if setup.is_balanced and not limits.has_limits:
            # Here every voltage rises with every output, so the two extremes decide.
            return True, self._settled(0, 0).v_pu.max() <= highest and lowest_pu(
                self._settled(1, 1)
            ) >= lowest
        holds_limits = False
        for true in (self._settled(p, q) for p in _TRIED_SHARES for q in _TRIED_SHARES):
            if limits.room_share(true) > _REACHABLE_BY_SHARE:
                holds_limits = True
                if lowest <= lowest_pu(true) and true.v_pu.max() <= highest:
                    return True, True
        return holds_limits, False

    def _settled(self, p_share, q_share):
        """The feeder with every commanded inverter at these shares of its ranges."""
        plant = self._twin
        # An inverter that is not commanded keeps its own curve.
        plant.local_curve_on[:] = self._plant.local_curve_on
        for watched in self._commanded():
            ranges = (each.range_under(self._witness.terms) for each in watched.quantities)
            p_kw, q_kvar = (
                low + share * (high - low)
                for share, (low, high) in zip((p_share, q_share), ranges, strict=True)
            )
            if (q_per_p := watched.device.stage.most_q_per_p) < math.inf:
                q_kvar = math.copysign(min(abs(q_kvar), q_per_p * p_kw), q_kvar)
            plant.p_limit_kw[watched.device.index] = p_kw
            plant.q_set_kvar[watched.device.index] = q_kvar
        plant.advance(max(now_s() - plant.time_s, _SETTLING_S))
        return plant.true

    def _restless(self):
        """A feeder that has come to rest costs the renewals, and few commands besides."""
        terms = self._witness.terms
        allowed = 3 * _CALM_S / terms.lease_s + 1 + _CHANGES_PER_CYCLE * _CALM_S / terms.period_s
        return [
            watched.name
            for watched in self._witness.inverters
            if sum(at_s > now_s() - _CALM_S for at_s in watched.commanded_at_s) > allowed
        ]

    async def departure(self):
        witness = self._witness
        await asyncio.sleep(max(witness.terms.lease_on(each.placed) for each in witness.inverters) + 1)
        for watched in witness.inverters:
            for quantity in watched.quantities if watched.has_timer else ():
                holds = quantity.is_free(quantity.value) or is_stored_fallback(witness, watched, quantity)
                text = f"{watched.name} still obeys {quantity.name} = {quantity.value} a lease after the end"
                witness.require("4 lease", "ends", holds, text)
