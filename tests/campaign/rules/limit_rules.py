"""What must be true of the flows at a meter that has limits, and of the powers that an order limits."""

import math

from tests.campaign.terms import limited_meter
from tests.campaign.watched import now_s

_REGAINED_WITHIN_S = 15
_NEAR_SHARE = 0.1
_REMEMBERED_S = 20


class LimitRules:
    def __init__(self, witness):
        self._witness, self._plant = witness, witness.bench.plant
        setup = self._plant.setup
        self._limits = limited_meter(setup)
        self.meter = self._limits and next(each for each in witness.devices if each.name == self._limits.name)
        self._head = next((each for each in setup.meters if each.branch), None)
        self._row = self._head and setup.meters.index(self._head)
        self._fleet_kw = sum(each.rated_kw for each in setup.inverters)
        self._orders = {}
        """For each kind, its limit and its end."""
        self._near_at_s, self._excused_at_s = -math.inf, {}

    def note_order(self, kind, limit_kw, until_s):
        self._witness.say(f"order: {kind} at most {limit_kw:g} kW until {until_s:.1f} s")
        self._orders[kind] = limit_kw, until_s

    @property
    def has_order(self):
        """Whether one is in force, or has ended so lately that its setpoints may still be."""
        return any(now_s() < until_s + _REMEMBERED_S for _, until_s in self._orders.values())

    def _excesses_kw(self, true):
        """Of each upper limit on a power."""
        export_kw = true.flow_kw[self._row].sum() if self._head else None
        powers_kw = {"export": export_kw, "production": true.p_kw.sum()}
        excesses_kw = {
            f"{kind} order": powers_kw[kind] - limit_kw
            for kind, (limit_kw, until_s) in self._orders.items()
            if now_s() < until_s
        }
        if self.meter and self._limits.export_max_kw is not None:
            excesses_kw["export"] = export_kw - self._limits.export_max_kw
        return excesses_kw

    def room_share(self, true):
        """How far the site is inside its tightest limit, as a share of that current or the fleet's power."""
        limits, rooms = self._limits, [-each / self._fleet_kw for each in self._excesses_kw(true).values()]
        if limits and limits.import_max_kw is not None:
            rooms.append((limits.import_max_kw + true.flow_kw[self._row].sum()) / self._fleet_kw)
        if limits and limits.current_max_a is not None:
            rooms.append(1 - true.flow_a[self._row].max() / limits.current_max_a)
        return min(rooms, default=math.inf)

    @property
    def has_limits(self):
        return self.room_share(self._plant.true) < math.inf

    def binds(self, true):
        return self.room_share(true) < _NEAR_SHARE

    @property
    def may_bind(self):
        """Whether a flow has lately been near its limit, or may have been read as such."""
        witness = self._witness
        if now_s() - self._near_at_s < _REMEMBERED_S or self.binds(self._plant.true):
            return True
        # An order rests on every inverter's reading, or on the meter's.
        measuring = witness.devices if self.has_order else filter(None, [self.meter])
        return not all(map(witness.is_well, measuring))

    def in_words(self, true):
        return (
            f"{true.flow_kw[self._row].sum():.2f} kW, {true.flow_a[self._row].round(2)} A"
            if self._head
            else ""
        )

    def look(self):
        true = self._plant.true
        if self.binds(true):
            self._near_at_s = now_s()
        for rule, excess_kw in self._excesses_kw(true).items():
            self._require_soon_within(rule, excess_kw)

    def _require_soon_within(self, rule, excess_kw):
        """A power that the inverters can lower, with no ramp in the way, is not over its limit for long."""
        witness, terms = self._witness, self._witness.terms
        spare_kw = sum(
            max(each.device.output_kw - each.p.range_under(terms)[0], 0)
            for each in witness.inverters
            if witness.controls(each)
            and not (
                terms.ramp_of("p", each.name)
                or each.has_unreported_limit(terms)
                or each.is_limited_by_another
            )
        )
        is_able = witness.steady_s > 0 and all(map(witness.is_well, witness.devices))
        has_changed = any(0 <= now_s() - each.at_s < 1 for each in self._plant.setup.events)
        if not is_able or has_changed or not 0 < excess_kw < spare_kw - 0.02 * self._fleet_kw:
            self._excused_at_s[rule] = now_s()
        if is_able:
            over_s = now_s() - self._excused_at_s.setdefault(rule, now_s())
            text = f"the power has been over its limit for {over_s:.0f} s, now by {excess_kw:.2f} kW"
            # `check` warns of a site that is too slow for the usual time, and says how long it takes.
            allowed_s = max(_REGAINED_WITHIN_S, 2 * witness.bench.response_time_s + terms.period_s)
            witness.require("limits", rule, over_s <= allowed_s + 1, text)
