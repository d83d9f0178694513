"""What must be true of the flows at a meter that has limits."""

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
        self._row = self._limits and setup.meters.index(self._limits)
        self._fleet_kw = sum(each.rated_kw for each in setup.inverters)
        self._near_at_s, self._excused_at_s = -math.inf, 0.0

    def room_share(self, true):
        """How far the meter is inside its tightest limit, as a share of that current or the fleet's power."""
        if not self.meter:
            return math.inf
        limits, export_kw = self._limits, true.flow_kw[self._row].sum()
        rooms = []
        if limits.export_max_kw is not None:
            rooms.append((limits.export_max_kw - export_kw) / self._fleet_kw)
        if limits.import_max_kw is not None:
            rooms.append((limits.import_max_kw + export_kw) / self._fleet_kw)
        if limits.current_max_a is not None:
            rooms.append(1 - true.flow_a[self._row].max() / limits.current_max_a)
        return min(rooms)

    def binds(self, true):
        return self.room_share(true) < _NEAR_SHARE

    @property
    def may_bind(self):
        """Whether a flow has lately been near its limit, or may have been read as such."""
        if not self.meter:
            return False
        is_near = now_s() - self._near_at_s < _REMEMBERED_S or self.binds(self._plant.true)
        return is_near or not self._witness.is_well(self.meter)

    def in_words(self, true):
        return (
            f"{true.flow_kw[self._row].sum():.2f} kW, {true.flow_a[self._row].round(2)} A"
            if self.meter
            else ""
        )

    def look(self):
        if not self.meter:
            return
        true = self._plant.true
        if self.binds(true):
            self._near_at_s = now_s()
        if self._limits.export_max_kw is not None:
            self._require_export(true.flow_kw[self._row].sum() - self._limits.export_max_kw)

    def _require_export(self, excess_kw):
        """An export that the inverters can lower, with no ramp in the way, is not over its limit for long."""
        witness, terms = self._witness, self._witness.terms
        spare_kw = sum(
            max(each.device.output_kw - each.p.range_under(terms)[0], 0)
            for each in witness.inverters
            if terms.commands(each.name)
            and not (
                terms.ramp_of("p", each.name)
                or each.has_unreported_limit(terms)
                or each.is_limited_by_another
            )
        )
        is_able = (
            witness.steady_s > 0 and not witness.is_released and all(map(witness.is_well, witness.devices))
        )
        has_changed = any(0 <= now_s() - each.at_s < 1 for each in self._plant.setup.events)
        if not is_able or has_changed or not 0 < excess_kw < spare_kw - 0.02 * self._fleet_kw:
            self._excused_at_s = now_s()
        if is_able:
            over_s = now_s() - self._excused_at_s
            text = f"the export has been over its limit for {over_s:.0f} s, now by {excess_kw:.2f} kW"
            # `check` warns of a site that is too slow for the usual time, and says how long it takes.
            allowed_s = max(_REGAINED_WITHIN_S, 2 * witness.bench.response_time_s + terms.period_s)
            witness.require("limits", "export", over_s <= allowed_s + 1, text)
