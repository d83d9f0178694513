"""A site file as the campaign wrote it, and what follows from it, worked out without the product."""

from dataclasses import dataclass

from simulators.vendors.catalogue import COMMANDED, READ_ONLY

DTUS = ("opendtu", "ahoydtu")
VENDORS = (*COMMANDED, *READ_ONLY)
"""None of them may get a Q, since no `verify` has measured its sign."""
_FLOOR_SHARE = {"fronius": 0.1, "kaco": 0.01, "ahoydtu": 0.02, "huawei": 0.01}
_SHORTEST_LEASE_S = {"huawei": 60}
_PEAK_ROOM_PU = 0.02


def has_timer(placed):
    if placed.kind in VENDORS:
        return placed.kind in ("huawei", "solaredge")
    return placed.kind not in ("sma", "kostal", *DTUS) and placed.options.revert_timer is not False


def limited_meter(setup):
    limits = ("export_max_kw", "import_max_kw", "current_max_a")
    return next(
        (each for each in setup.meters if any(getattr(each, key) is not None for key in limits)), None
    )


@dataclass(frozen=True, eq=False)
class Terms:
    is_active: bool
    control: dict
    watchdog: dict
    by_name: dict

    @property
    def period_s(self):
        return self.control["period_s"]

    @property
    def lease_s(self):
        return self.watchdog["revert_after_s"]

    @property
    def stale_s(self):
        return self.watchdog["stale_after_s"]

    @property
    def average_s(self):
        return self.control.get("average_s", 0)

    @property
    def learns(self):
        return self.control.get("learn") or "sensitivity" in self.control

    def peak_band_pu(self, setup):
        """What bounds each single reading."""
        room_pu = _PEAK_ROOM_PU if self.average_s else 0
        return setup.v_min_pu - room_pu, setup.v_max_pu + room_pu

    def lease_on(self, placed):
        return max(self.lease_s, _SHORTEST_LEASE_S.get(placed.kind, 0))

    def is_shadow(self, name):
        return not self.is_active or self.by_name[name].get("mode") == "shadow"

    def commands(self, name):
        return not self.is_shadow(name) and self.by_name[name].get("allow_no_revert", True)

    def range_of(self, quantity, inverter, placed):
        keys = self.by_name[inverter.name]
        if quantity == "q":
            most_kvar = 0 if placed.kind in (*DTUS, *VENDORS) else keys.get("q_max_kvar", inverter.q_max_kvar)
            return -most_kvar, most_kvar
        floor_kw = inverter.rated_kw * _FLOOR_SHARE.get(placed.kind, 0)
        return max(keys.get("p_min_kw", 0), floor_kw), keys.get("p_max_kw", inverter.rated_kw)

    def ramp_of(self, quantity, name):
        return self.by_name[name].get("p_ramp_kw_per_s" if quantity == "p" else "q_ramp_kvar_per_s")

    def fallback_of(self, quantity, inverter, placed):
        """None releases."""
        percent = self.watchdog.get(f"fallback_{quantity}_pct")
        lowest, highest = self.range_of(quantity, inverter, placed)
        if percent is None or not highest:
            return None
        base = inverter.rated_kw if quantity == "p" else highest
        return min(max(base * percent / 100, lowest), highest)
