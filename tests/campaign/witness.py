"""Stands on the inverters' side, and shows the rules what it sees there.

It knows the site file, the faults and the operator's actions, and reads the journal from disk.
It never looks inside the controller.
"""

import asyncio
import json
import math
from collections import Counter, deque
from contextlib import contextmanager, suppress

import numpy as np

from tests.campaign.rules import command_rules, standing_rules
from tests.campaign.rules.excursions import Excursions, lowest_pu
from tests.campaign.rules.flash_rules import FlashRules
from tests.campaign.rules.limit_rules import LimitRules
from tests.campaign.watched import WatchedDevice, WatchedInverter, now_s

RECONNECT_S = 35
"""After a fault: the longest back-off, a discovery and a retry."""
_LOOK_EVERY_S = 1.0


class Witness:
    def __init__(self, bench, terms, state_dir, outcome, trace):
        self.bench, self._state_dir, self._outcome, self._trace = bench, state_dir, outcome, trace
        outcome.checks = Counter()
        self.terms = terms
        self.all_terms = {terms: math.inf}
        """Each site file so far, and when it ceased to apply."""
        self.is_running = self.is_in_transition = False
        self.released = ()
        """The names of the inverters that the operator has released."""
        self.acted_at_s = 0.0
        """When the controller was last started, stopped, reloaded, released, resumed or cut off."""
        self.occasions = 0
        self.maybe_blind_at_s, self.blind_since_s = -math.inf, math.inf
        self._recent_pu = deque(maxlen=20)
        self._phase_v_pu = []
        self.inverters = [
            WatchedInverter(bench, each.name, self._on_command, self._on_lapse) for each in bench.inverters
        ]
        self.devices = [*self.inverters, *(WatchedDevice(bench, each.name) for each in bench.meters)]
        self.flash, self.limits, self._excursions = FlashRules(self), LimitRules(self), Excursions(self)
        self._started_at_s = 0.0
        self._writes = dict.fromkeys(bench.devices, 0)
        self._written = asyncio.Event()

    async def __aenter__(self):
        for watched in self.devices:
            watched.device.on_fault_change.append(lambda watched=watched: self._on_fault(watched))
        for watched in self.inverters:
            if link := self.bench.modbus.links.get(watched.name):
                (unit,) = (unit for unit in link.units.values() if unit.device is watched.device)
                for registers in (unit.registers, *unit.other_units.values()):
                    self._tap_writes(watched, registers)
        self._timer = asyncio.get_running_loop().call_later(0.01, self._keep_looking)
        return self

    async def __aexit__(self, *_):
        self._timer.cancel()

    def require(self, promise, rule, holds, text):
        self._outcome.checks[f"{promise}: {rule}"] += 1
        if not holds and promise not in self._outcome.breaches:
            self._outcome.breaches[promise] = f"at {now_s():.1f} s, {text} [{rule}]"
            self.say(f"BREACH of {promise}: {text} [{rule}]")

    def say(self, text):
        if self._trace:
            self._trace(f"{now_s():8.3f}  {text}")

    @contextmanager
    def transition(self, *, is_running, released=(), hands_back=False, terms=None):
        """While it lasts, both the old site file and the new one apply."""
        self._count_writes()
        old, terms = self.terms, terms or self.terms
        self.all_terms[terms] = math.inf
        self.is_in_transition = True
        self.occasions += 1
        yield
        self._count_writes()
        if terms is not old:
            self.terms, self.all_terms[old] = terms, now_s()
        if not self.is_running:
            self._started_at_s = now_s()
        self.is_running, self.released, self.is_in_transition = is_running, released, False
        self.acted_at_s = now_s()
        if hands_back:
            standing_rules.after_hand_back(self)

    def note_new_process(self):
        """AhoyDTU does not retain its limit, so a new process knows nothing of earlier reports."""
        for watched in self.inverters:
            watched.limit_reported_at_s = math.inf

    def note_message(self, message):
        for watched in self.inverters:
            watched.note_message(message)

    def note_outage(self):
        for watched in self.devices:
            watched.troubled_at_s = watched.obstructed_at_s = now_s()

    async def next_write(self, timeout_s):
        self._written.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._written.wait()

    @property
    def steady_s(self):
        """How long the controller has been running undisturbed."""
        return now_s() - self.acted_at_s if self.is_running and not self.is_in_transition else -1

    @property
    def may_be_blind(self):
        """Whether recent faults may have left the site with too few voltages, or without a limit's meter."""
        if self.limits.meter and not self.is_well(self.limits.meter):
            return True
        needed = self.terms.watchdog["min_good_voltages_pct"] / 100 * len(self.devices)
        return sum(map(self.is_well, self.devices)) < max(needed, 1)

    @property
    def highest_pu(self):
        """The highest voltage of late, true or reported."""
        return max(highest for _, highest in (*self._recent_pu, self._extremes_pu()))

    @property
    def lowest_pu(self):
        return min(lowest for lowest, _ in (*self._recent_pu, self._extremes_pu()))

    def _extremes_pu(self):
        true, shown_pu = self.bench.plant.true, [each.shown_pu for each in self.devices]
        # A device that is cut off shows no voltage.
        return min(lowest_pu(true), *filter(None, shown_pu), 1.0), max(true.v_pu.max(), *shown_pu)

    def mean_phase_v_pu(self, average_s):
        """The true sliding mean of each phase that has a voltage now."""
        window_pu = np.array(self._phase_v_pu[-round(average_s / _LOOK_EVERY_S) :])
        return np.nanmean(window_pu[:, ~np.isnan(window_pu[-1])], axis=0)

    def controls(self, watched):
        return self.terms.commands(watched.name) and watched.name not in self.released

    def is_well(self, watched, for_s=0):
        return now_s() - watched.troubled_at_s > RECONNECT_S + for_s

    def is_reachable(self, watched, for_s=0):
        return now_s() - watched.obstructed_at_s > RECONNECT_S + for_s

    def terms_for(self, watched):
        """The site files that a request arriving now may have been sent under."""
        is_slow = watched.had("delay", "late_replies", "busy", within_s=20) or len(watched.on_link) > 1
        lag_s = 20 if is_slow and any(not self.is_well(each) for each in self._sharing(watched)) else 0.1
        return [terms for terms, until_s in self.all_terms.items() if now_s() <= until_s + lag_s]

    def _sharing(self, watched):
        return [each for each in self.devices if each.device in watched.on_link]

    def claim_on_disk(self, name):
        claims = json.loads((self._state_dir / "journal.json").read_bytes())["claims"]
        return next((claim for claim in claims.values() if claim["name"] == name), {})

    def _tap_writes(self, watched, registers):
        write = registers.write

        def tapped(*request):
            before = watched.device.counts.writes_by_point.copy(), watched.device.local_curve_on
            self._written.set()
            write(*request)
            stored = watched.device.counts.writes_by_point - before[0]
            self.say(f"{watched.name} stores {' '.join(stored)}")
            self.flash.after_write(watched, stored, curve_was_on=before[1])

        registers.write = tapped

    def _on_fault(self, watched):
        self.say(f"{watched.name} has faults {[each.kind for each in watched.device.faults.all()]}")
        for each in self._sharing(watched):
            each.look(self.terms, self._started_at_s)
        self.flash.count_episodes()

    def _on_command(self, watched, quantity, value):
        self.say(
            f"{watched.name} is told {quantity.name} = {value and round(value, 3)} of {quantity.rating:g}"
        )
        self._written.set()
        # One command may take several requests.
        if now_s() - watched.commanded_at_s[-1] > 0.5:
            watched.commanded_at_s.append(now_s())
        for rule in command_rules.RULES:
            rule(self, watched, quantity, value)

    def _on_lapse(self, watched, quantity):
        self.say(f"{watched.name}'s lease on {quantity.name} ends")
        command_rules.lease_is_renewed(self, watched, quantity)

    def _keep_looking(self):
        self._timer = asyncio.get_running_loop().call_later(_LOOK_EVERY_S, self._keep_looking)
        true = self.bench.plant.true
        self._recent_pu.append(self._extremes_pu())
        self._phase_v_pu.append(np.where(true.phase_v_pu > 0, true.phase_v_pu, np.nan))
        if self._trace:
            volts = f"v {true.v_pu.round(4)} lowest {lowest_pu(true):.4f}"
            self.say(f"{volts} p {true.p_kw.round(1)} q {true.q_kvar.round(1)} {self.limits.in_words(true)}")
        for watched in self.devices:
            watched.look(self.terms, self._started_at_s)
        self.flash.count_episodes()
        self._count_voltages()
        self._count_writes()
        for watched in self.inverters:
            watched.recent_outputs_kw.append(watched.device.output_kw)
            for rule in standing_rules.RULES:
                rule(self, watched)
        self.limits.look()
        self._excursions.look()

    def _count_voltages(self):
        share, devices = self.terms.watchdog["min_good_voltages_pct"] / 100, self.devices
        if self.may_be_blind:
            self.maybe_blind_at_s = now_s()
        usable = sum(now_s() < each.unusable_from_s for each in devices)
        awake = sum(not each.may_seem_asleep for each in devices)
        is_blind = awake and usable < max(share * awake, 1)
        self.blind_since_s = min(self.blind_since_s, now_s()) if is_blind else math.inf

    def _count_writes(self):
        for watched in self.devices:
            before, self._writes[watched.name] = self._writes[watched.name], watched.device.counts.writes
            standing_rules.only_the_commanded_are_written(self, watched, self._writes[watched.name] - before)
