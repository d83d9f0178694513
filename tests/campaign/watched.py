"""One simulated device as the witness follows it: its faults, and the commands that reach it."""

import asyncio
import math
from collections import deque

from simulators.sunspec.controls_704 import DerControls
from simulators.vendors.catalogue import COMMANDED, turnaround_s
from tests.campaign.terms import DTUS, VENDORS, has_timer

# These take the connection down or hold it up, and so reach every device behind it.
_OF_THE_LINK = {"delay", "late_replies", "resets", "idle_close", "slow_start", "wrong_transaction_id"}
_UNREACHABLE = {"disconnect", "hang", "reboot"}
# Their beginning and their end move the numbers once, so the time of standing still starts again.
_CHANGE_A_FROZEN_READING = {"stuck_voltage", "biased_voltage", "misread_p", "misread_q", "reversed_meter"}
_ONLY_IN_READINGS = {
    *("frozen", "zero_readings", "misread_voltage", "misread_p", "misread_q", "night", "trip"),
    *("stuck_voltage", "biased_voltage", "immovable_voltage", "reversed_meter"),
}
_HARMLESS = {"export_limit", "local_curve", "one_connection", "moving_scale_factors", "dead_revert_timer"}
_TOO_COARSE_FOR_NOISE = ("tasmota", "shelly")
_IN_WHOLE_PERCENT = ("kostal", "growatt")
_SAMPLES_TO_KNOW = 30
# On a shared link, a request may wait for another device's timeout.
_LONGEST_COMMAND_S = 3
_FULL_OUTPUT_SHARE = (0.99, 1.1)


def now_s():
    return asyncio.get_running_loop().time()


class WatchedDevice:
    def __init__(self, bench, name):
        self.name, self.device, self.placed = name, bench.devices[name], bench.plan.placements[name]
        self._plant = bench.plant
        link = bench.modbus.links.get(name)
        self.on_link = [unit.device for unit in link.units.values()] if link else [self.device]
        self.kinds = set()
        """Its faults, and those of its link."""
        # A read in parts cannot follow restless scale factors, so it gives no reading.
        is_split = self.placed.options.max_read_registers is not None
        self.harmless = _HARMLESS - {"moving_scale_factors"} if is_split else _HARMLESS
        self.seen_at_s = {}
        """When it last had each kind."""
        self.troubled_at_s = self.obstructed_at_s = -math.inf
        """When it last had any fault that matters, and one that can keep a command from it."""
        self.unusable_from_s = math.inf
        """From when no controller may use its readings, because they are plainly bad."""
        self.bad_since_s, self.troubled_before_s = math.inf, -math.inf
        self._lively = 0.0, 0.0
        """The latest stretch of time in which its readings were true and moving, less its frozen spells."""
        self._misreadings = set()
        self.reads, self.read_at_s = 0, 0.0

    def look(self, terms, started_at_s):
        self._note_faults()
        if self.bad_since_s == math.inf:
            self.troubled_before_s = self.troubled_at_s
        was_frozen = "frozen" in self.kinds
        self.kinds = {fault.kind for fault in self.device.faults.all()}
        self.kinds |= {fault.kind for each in self.on_link for fault in each.faults.all()} & _OF_THE_LINK
        index = self.device.index
        if not self._plant.true.v_pu[index] or (not self.placed.is_meter and self._plant.tripped[index]):
            self.kinds.add("trip")
        if "frozen" not in self.kinds:
            self._stay_lively(started_at_s, was_frozen=was_frozen)
        self._note_faults()
        misreadings, self._misreadings = self._misreadings, self.kinds & _CHANGE_A_FROZEN_READING
        if "frozen" in self.kinds and misreadings != self._misreadings:
            self.bad_since_s = math.inf
        if was_frozen and "frozen" not in self.kinds and now_s() < self.unusable_from_s:
            # The frozen numbers have hidden any other fault until now.
            self.bad_since_s = math.inf
        patience_s = self._time_to_notice_s(terms, started_at_s)
        if patience_s is None:
            self.unusable_from_s = self.bad_since_s = math.inf
        else:
            self.bad_since_s = min(self.bad_since_s, now_s())
            self.unusable_from_s = self.bad_since_s + patience_s + 3 * terms.period_s + self._lateness_s()

    def _stay_lively(self, started_at_s, *, was_frozen):
        began_s, ended_s = self._lively
        if self.kinds - self.harmless:
            began_s = now_s()
        elif was_frozen:
            began_s = min(max(began_s, started_at_s) + now_s() - ended_s, now_s())
        self._lively = began_s, now_s()

    def _note_faults(self):
        if not self.kinds:
            return
        self.seen_at_s.update(dict.fromkeys(self.kinds, now_s()))
        if self.kinds - self.harmless:
            self.troubled_at_s = now_s()
        is_dtu_away = self.placed.kind in DTUS and "night" in self.kinds
        if self.kinds - _HARMLESS - _ONLY_IN_READINGS or is_dtu_away:
            self.obstructed_at_s = now_s()

    def _time_to_notice_s(self, terms, started_at_s):
        zeros = self.device.faults.get("zero_readings")
        if "frozen" in self.kinds:
            # To a controller that has not seen it move, a frozen device looks like a steady one.
            has_moved = (
                self._lively[1] - max(self._lively[0], started_at_s) > _SAMPLES_TO_KNOW * terms.period_s
            )
            is_plain = has_moved and self.placed.kind not in _TOO_COARSE_FOR_NOISE
            is_plain &= not (self.placed.is_sunspec and "moving_scale_factors" in self.kinds)
            # That fault adds noise of its own, so the readings do not stand still.
            is_plain &= "immovable_voltage" not in self.kinds
            return terms.watchdog["frozen_after_s"] + terms.stale_s if is_plain else None
        # A misread voltage shows at once, but only in a reading that arrives.
        is_read = self.placed.transport != "mqtt" and not self.kinds & _UNREACHABLE
        if "misread_voltage" in self.kinds and is_read:
            return 0
        shows_a_fault = "trip" in self.device.faults and self.placed.is_sunspec
        is_bad = shows_a_fault or self.kinds & {*_UNREACHABLE, "night", "misread_voltage"}
        return terms.stale_s if is_bad or (zeros and zeros.probability == 1) else None

    @property
    def shown_pu(self):
        """The highest voltage that it reports, without noise, if a sensor's fault leaves that plausible."""
        faults = self.device.faults
        fixed = faults.get("stuck_voltage") or faults.get("immovable_voltage")
        v_pu = fixed.at_pu if fixed else self._plant.true.v_pu[self.device.index]
        return v_pu * faults.factor("biased_voltage")

    def _lateness_s(self):
        """How long a command that rests on the last good reading may still be on its way."""
        return turnaround_s(self.placed.kind) + (10 if self.had("delay", "late_replies", within_s=30) else 0)

    def had(self, *kinds, within_s):
        return any(now_s() - self.seen_at_s.get(kind, -math.inf) <= within_s for kind in kinds)

    @property
    def may_seem_asleep(self):
        return self.had("night", "zero_readings", "trip", "reboot", "swapped_words", within_s=30)


class Quantity:
    """An inverter's P limit or Q setpoint."""

    def __init__(self, name, owner):
        self.name, self._owner = name, owner
        inverter = owner.device
        self.channel = getattr(inverter, name)
        self.rating = inverter.rated_kw if name == "p" else inverter.q_max_kvar
        coarse = owner.placed.options.percent_scale_factor == 0 or owner.placed.kind.startswith(
            _IN_WHOLE_PERCENT
        )
        self.tolerance = inverter.rated_kw * (0.0115 if coarse else 0.0025)
        """A step of its register, and the rounding of its rating."""
        self.told = None
        """What a client last asked for. Unlike `value`, it does not wait for a slow device."""
        self.was_set_up_with_overstated_rating = False
        """Its last command came while the rating read too high, and so did the fallback stored with it."""
        self.told_at_s = self.first_told_at_s = -math.inf
        """When the last command's last request came, and its first."""
        self._earlier_command_at_s = None
        """When the command before it began, while the last one has only repeated that one's value."""

    def note_request(self, value):
        if value != self.told or now_s() > self.first_told_at_s + _LONGEST_COMMAND_S:
            self._earlier_command_at_s = self.first_told_at_s if value == self.told else None
            self.first_told_at_s = now_s()
        self.told, self.told_at_s = value, now_s()

    @property
    def since_last_command_s(self):
        """A command may write its timer first, which repeats the old value. That is no earlier command."""
        is_under_way = self._earlier_command_at_s is not None and now_s() < self.first_told_at_s + 0.1
        return now_s() - (self._earlier_command_at_s if is_under_way else self.first_told_at_s)

    @property
    def value(self):
        return self.channel.value

    @property
    def may_have_dropped_release(self):
        """With neither a timer nor a read-back, nothing ends the setpoint and nothing shows it."""
        owner = self._owner
        return owner.placed.kind == "sma" and self.told_at_s <= owner.seen_at_s.get("ignored_writes", -1)

    def is_free(self, value):
        """Some makes have no "off", only a value that restricts nothing."""
        return value is None or (value >= 0.9985 * self.rating if self.name == "p" else value == 0)

    def is_at(self, value, wanted):
        if wanted is None:
            return self.is_free(value)
        return value is not None and abs(value - wanted) <= self.tolerance

    def range_under(self, terms):
        return terms.range_of(self.name, self._owner.device, self._owner.placed)

    def fallback_under(self, terms):
        return terms.fallback_of(self.name, self._owner.device, self._owner.placed)


class WatchedInverter(WatchedDevice):
    def __init__(self, bench, name, on_command, on_lapse):
        super().__init__(bench, name)
        kind = self.placed.kind
        self.p, self.q = self.quantities = Quantity("p", self), Quantity("q", self)
        self.has_timer = has_timer(self.placed)
        self.has_off = kind not in ("sma", "sma_native", "kostal", *DTUS)
        self.reads_back = (self.placed.is_sunspec and kind != "sma") or kind in COMMANDED
        self.stores_fallback = self.has_timer and (
            kind in ("sma_native", "solaredge") or isinstance(self.device.firmware, DerControls)
        )
        self.foreign_kw, self.foreign_at_s, self.ours_before_foreign_kw = None, -math.inf, None
        self.commanded_at_s = [-math.inf]
        self.recent_outputs_kw = deque(maxlen=3)
        self.limit_reported_at_s = math.inf
        """When an AhoyDTU first told the present process its limit, or an output that rules a limit out."""
        link = bench.modbus.links.get(name)
        units = link.units.values() if link else ()
        self.shows_own_map = any(unit.other_units for unit in units if unit.device is self.device)
        self.shows_foreign_limit = self.reads_back or self.shows_own_map or kind == "sma_native"
        self.settings_at_start = self.stored_settings()
        for quantity in self.quantities:
            self._tap(quantity, on_command, on_lapse)
        self._tap_foreign_limit()

    def stored_settings(self):
        """Modes, revert times and revert values."""
        firmware = self.device.firmware
        if self.placed.kind == "sma_native":
            return firmware.settings
        if self.placed.kind in VENDORS:
            return dict(firmware.table.settings) if self.placed.kind in COMMANDED else {}
        if self.shows_own_map:
            return firmware.own_map.settings
        names = firmware.block.accepted if self.placed.is_sunspec else ()
        return {name: firmware.block.get(name) for name in names if name.endswith(("Rvrt", "Mod", "Tms"))}

    def note_message(self, message):
        if self.placed.kind != "ahoydtu":
            return
        name = message.topic.removeprefix(f"{self.device.firmware.topic}/ch0/")
        lowest_w, highest_w = (share * self.device.rated_kw * 1e3 for share in _FULL_OUTPUT_SHARE)
        if name == "active_PowerLimit" or (
            name == "P_AC" and lowest_w <= float(message.payload) <= highest_w
        ):
            self.limit_reported_at_s = min(self.limit_reported_at_s, now_s())

    def has_unreported_limit(self, terms):
        """Promise 6 leaves such an inverter's power alone. Acting on a report may take two cycles."""
        return self.placed.kind == "ahoydtu" and now_s() < self.limit_reported_at_s + 2 * terms.period_s

    @property
    def overstates_rating(self):
        """Only on these makes does the fault reach the rating that percentages refer to."""
        is_in_percent = self.placed.kind in ("sma_native", *COMMANDED) and self.placed.kind != "huawei"
        return is_in_percent and self.device.faults.factor("misread_rating") > 1

    @property
    def is_limited_by_another(self):
        return self.foreign_kw is not None and self.p.value == self.foreign_kw

    def _tap(self, quantity, on_command, on_lapse):
        channel = quantity.channel
        request, start_lease = channel.request, channel.start_lease

        def tapped_request(value, **keys):
            quantity.was_set_up_with_overstated_rating = self.overstates_rating
            stands_beside_ours = self.device.stage.has_second_limit and "foreign_limit" in self.device.faults
            if not (self.is_limited_by_another or stands_beside_ours):
                # The other limit has gone, as it does in a reboot, so the same value from now on is ours.
                self.foreign_kw = None
            on_command(self, quantity, value)
            quantity.note_request(value)
            request(value, **keys)

        def tapped_lease(duration_s, revert):
            def lapse():
                on_lapse(self, quantity)
                revert()
                quantity.told = quantity.value

            start_lease(duration_s, lapse)

        channel.request, channel.start_lease = tapped_request, tapped_lease

    def _tap_foreign_limit(self):
        firmware = self.device.firmware
        take = firmware.take_foreign_limit

        def tapped(limit_pct):
            self.ours_before_foreign_kw = self.p.told
            take(limit_pct)
            self.foreign_kw, self.foreign_at_s = None if limit_pct is None else self.p.value, now_s()

        firmware.take_foreign_limit = tapped
