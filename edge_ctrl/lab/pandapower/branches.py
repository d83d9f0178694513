"""pandapower's lines, transformers, impedances and bus switches, as branches in per unit of 1 MVA."""

import cmath
import math
from dataclasses import replace

from edge_ctrl.lab.pandapower.tables import Row
from simulators.network.feeder import Branch, Bus

# pandapower merges the buses at a closed switch. Here they keep their names, and it drops next to no voltage.
SWITCH_PU = 1e-7
_SWITCH_R_TO_X = 2
# Networks that were converted from other formats mark a missing rating with a huge one.
_UNLIMITED_KA = 1000


def line(row: Row, start: Bus, end: Bus, frequency_hz: float) -> Branch:
    length_km, parallel, base_ohm = row.positive("length_km"), row.positive("parallel", 1), start.base_kv**2
    series, across = length_km / parallel / base_ohm, length_km * parallel * base_ohm
    rated_ka = row.number("max_i_ka", 0) * row.number("df", 1) * parallel
    zero_pu = complex(row.number("r0_ohm_per_km", 0), row.number("x0_ohm_per_km", 0)) * series
    return Branch(
        start.number,
        end.number,
        r_pu=row.number("r_ohm_per_km") * series,
        x_pu=row.number("x_ohm_per_km") * series,
        b_pu=2 * math.pi * frequency_hz * row.number("c_nf_per_km", 0) * 1e-9 * across,
        g_pu=row.number("g_us_per_km", 0) * 1e-6 * across,
        rated_kva=math.sqrt(3) * start.base_kv * rated_ka * 1e3 if 0 < rated_ka < _UNLIMITED_KA else 0.0,
        r0_pu=zero_pu.real if zero_pu else None,
        x0_pu=zero_pu.imag if zero_pu else None,
    )


def transformer(row: Row, high: Bus, low: Bus) -> Branch:
    """pandapower's T model, turned into a pi section."""
    high_kv, low_kv = _tapped_kv(row, "hv"), _tapped_kv(row, "lv")
    parallel, rated_mva = row.positive("parallel", 1), row.positive("sn_mva")
    base_pu = (abs(low_kv) / low.base_kv) ** 2 / rated_mva / parallel
    leakage_pu = _impedance(row, "vk_percent", "vkr_percent") * base_pu
    iron, no_load = row.number("pfe_kw", 0) / 1e3 / rated_mva, row.number("i0_percent", 0) / 100
    magnetising_pu = complex(iron, -math.sqrt(max(no_load**2 - iron**2, 0.0))) / base_pu
    correction = 1 + leakage_pu * magnetising_pu / 4
    series_pu, shunt_pu = leakage_pu * correction, magnetising_pu / correction
    ratio = (high_kv / high.base_kv) / (low_kv / low.base_kv)
    # The rated current is that of the winding's own voltage, which need not be the bus's.
    rated_share = row.number("df", 1) * low.base_kv / row.positive("vn_lv_kv")
    branch = Branch(
        high.number,
        low.number,
        series_pu.real,
        series_pu.imag,
        b_pu=shunt_pu.imag,
        g_pu=shunt_pu.real,
        tap=abs(ratio),
        shift_deg=row.number("shift_degree", 0) + math.degrees(cmath.phase(ratio)),
        is_transformer=True,
        rated_kva=rated_mva * 1e3 * parallel * rated_share,
    )
    return _with_zero_sequence(row, branch, base_pu, high, low)


def impedance(row: Row, start: Bus, end: Bus) -> Branch:
    forth, back = (complex(row.number(f"r{way}_pu"), row.number(f"x{way}_pu")) for way in ("ft", "tf"))
    if forth != back or any(row.number(column, 0) for column in ("gf_pu", "bf_pu", "gt_pu", "bt_pu")):
        raise row.refusal("an impedance that is asymmetric or has shunts cannot be simulated", "Use a line.")
    series_pu = forth / row.positive("sn_mva")
    return Branch(start.number, end.number, series_pu.real, series_pu.imag)


def switch(row: Row, start: Bus, end: Bus) -> Branch:
    """As in pandapower, only a switch between two buses has an impedance."""
    z_ohm = row.number("z_ohm", 0) if row.text("et") == "b" else 0.0
    x_pu = max(z_ohm / start.base_kv**2, SWITCH_PU) / math.hypot(_SWITCH_R_TO_X, 1)
    r_pu = _SWITCH_R_TO_X * x_pu
    return Branch(start.number, end.number, r_pu, x_pu, r0_pu=r_pu, x0_pu=x_pu)


def _impedance(row: Row, whole: str, real: str) -> complex:
    z, r = row.positive(whole) / 100, row.number(real) / 100
    if abs(r) > z:
        raise row.refusal(f"{real} is above {whole}", "Correct one of the two.")
    return complex(r, math.sqrt(z**2 - r**2))


def _tapped_kv(row: Row, side: str) -> complex:
    """The winding's voltage on its present tap, with the angle by which that tap turns it."""
    if row.number("tap_dependency_table", 0) or row.number("tap_dependent_impedance", 0):
        mend = "Give its impedance and tap_step_percent for the present tap instead."
        raise row.refusal("a table of tap characteristics cannot be simulated", mend)
    kv = complex(row.positive(f"vn_{side}_kv"))
    for tap in ("tap", "tap2"):
        # pandapower 2 has a flag in place of the type.
        old_kind = row.has(f"{tap}_phase_shifter") and (
            "Ideal" if row.number(f"{tap}_phase_shifter") else "Ratio"
        )
        kind = row.text(f"{tap}_changer_type") or old_kind
        if row.text(f"{tap}_side") != side or not (row.has(f"{tap}_pos") and row.has(f"{tap}_neutral")):
            continue
        steps = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral")
        added = steps * row.number(f"{tap}_step_percent", 0) / 100
        angle = math.radians(row.number(f"{tap}_step_degree", 0))
        if abs(added) >= 1:
            raise row.refusal(f"{tap}_pos changes the voltage by {added:.0%}", "Correct it.")
        if kind == "Ideal":
            kv *= cmath.rect(1, steps * angle or 2 * math.asin(added / 2))
        elif kind in ("Ratio", "Symmetrical"):
            kv *= 1 + cmath.rect(added, angle)
    return kv


def _with_zero_sequence(row: Row, branch: Branch, base_pu: float, high: Bus, low: Bus) -> Branch:
    """It stays unknown unless the low-voltage side is earthed in one of the usual ways."""
    group = row.text("vector_group").lower().rstrip("0123456789")
    if group not in ("dyn", "yzn", "yyn", "ynyn") or not row.has("vk0_percent"):
        return branch
    whole = "vk0_percent" if row.number("vk0_percent") else "vk_percent"
    zero_pu = (
        _impedance(row, whole, "vkr0_percent" if row.number("vkr0_percent", 0) else "vkr_percent") * base_pu
    )
    r_to_x, high_share = row.number("mag0_rx", 0), row.number("si0_hv_partial", 0.9)
    core_pu = abs(zero_pu) * row.number("mag0_percent", 0) / 100 * complex(r_to_x, 1) / math.hypot(r_to_x, 1)
    if group == "dyn" and core_pu:
        # The delta winding shorts the high side's share of the leakage, which then parallels the core.
        high_pu = high_share * zero_pu
        zero_pu += high_pu * core_pu / (high_pu + core_pu) - high_pu
    elif group == "yyn":
        zero_pu += core_pu
    # The earthing impedance carries the current of all three phases.
    earthing_ohm = complex(row.number("rn_ohm", 0), row.number("xn_ohm", 0))
    zero_pu += 3 * earthing_ohm / (high if group == "ynyn" else low).base_kv ** 2
    return replace(
        branch, r0_pu=zero_pu.real, x0_pu=zero_pu.imag, earthed="both" if group == "ynyn" else "to"
    )
