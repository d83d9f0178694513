"""Judges from the files alone whether a site keeps the limits at its meters when something fails."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from edge_ctrl.commission.check.map_check import Maps
from edge_ctrl.config.devices import InverterConfig, MeterConfig
from edge_ctrl.config.limits import LIMIT_RESPONSE_S
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, places
from edge_ctrl.problems import first_few
from edge_ctrl.tables.measurement import Phase, Quantity
from edge_ctrl.tables.sensitivity import Sensitivity

Ratings = Mapping[str, tuple[float, float]]
"""By name, the kW and kvar that `verify` has found."""

# A new excess is measured, answered and corrected once more before it is gone.
_RESPONSES_TO_REGAIN = 2
_ROUNDING = 1 + 1e-9
_UNKNOWN = math.nan, math.nan
# An inverter that is behind the meter in only some switching states has about a half in the file.
_LEAST_SHARE_BEHIND = 0.25


def limit_warnings(site: Site, sensitivity: Sensitivity | None, known: Ratings) -> Iterator[str]:
    limited = [meter for meter in site.meters if meter.has_limit]
    if not limited:
        return
    if site.mode == "shadow":
        yield "In shadow mode no limit at a meter is held."
    maps = Maps()
    p_kw, q_kvar = np.array([_left_by_fallback(site, each, known, maps) for each in site.inverters]).T
    names = [inverter.name for inverter in site.inverters]
    for meter in limited:
        shares = _shares(meter, names, sensitivity)
        unrated = [
            name
            for name, kw, share in zip(names, p_kw, shares.T, strict=True)
            if np.isnan(kw) and share.any()
        ]
        if unrated and (meter.export_max_kw, meter.current_max_a) != (None, None):
            yield (
                f"The fallback may not keep the limit of {meter.name} at zero load: the rating of "
                f"{first_few(unrated)} is unknown. Give rated_kw, or run `edge-ctrl verify`."
            )
        unknown_q = [names[at] for at in np.flatnonzero(np.isnan(q_kvar) & shares.any(axis=0))]
        if unknown_q and meter.current_max_a is not None:
            yield (
                f"The fallback may not keep current_max_a of {meter.name}: the reactive rating of "
                f"{first_few(unknown_q)} is unknown. Give q_max_kvar, or run `edge-ctrl verify`."
            )
        yield from _zero_load_warnings(
            site, meter, shares @ np.nan_to_num(p_kw), shares @ np.nan_to_num(q_kvar)
        )
    yield from _timing_warnings(site, known)
    if forgetful := [each.name for each in site.inverters if each.driver == "mqtt" and each.mode != "shadow"]:
        yield f"MQTT stores no fallback, so a dead gateway leaves none on {first_few(forgetful)}."


def _rated_kw(inverter: InverterConfig, known: Ratings) -> float:
    return inverter.rated_kw or inverter.rated_kva or known.get(inverter.name, _UNKNOWN)[0]


def _left_by_fallback(
    site: Site, inverter: InverterConfig, known: Ratings, maps: Maps
) -> tuple[float, float]:
    """The most P, and the Q. NaN is unknown. Without a fallback, P is at the rating."""
    _, found_kvar = known.get(inverter.name, _UNKNOWN)
    rated_kw, watchdog = _rated_kw(inverter, known), site.watchdog
    if inverter.mode == "shadow" or maps.takes_no_limit(inverter):
        return rated_kw, 0.0
    p_kw, q_kvar = inverter.fallback_p_kw, inverter.fallback_q_kvar
    if p_kw is None and watchdog.fallback_p_pct is None:
        p_kw = rated_kw
    elif p_kw is None:
        share_kw = watchdog.fallback_p_pct and rated_kw * watchdog.fallback_p_pct / 100
        capped_kw = np.fmin(share_kw or 0.0, math.nan if inverter.p_max_kw is None else inverter.p_max_kw)
        p_kw = float(np.maximum(capped_kw, inverter.p_min_kw or 0.0))
    if q_kvar is None:
        pct, given = watchdog.fallback_q_pct or 0.0, inverter.given_ratings()
        rated_kvar = given.q_inject_kvar if pct > 0 else given.q_absorb_kvar
        q_kvar = pct and (found_kvar if rated_kvar is None else rated_kvar) * pct / 100
    return float(np.maximum(p_kw, maps.floor_kw(inverter, rated_kw))), q_kvar


def _shares(meter: MeterConfig, names: list[str], sensitivity: Sensitivity | None) -> Floats:
    """How much of each inverter's power flows through each of three phases. By default, a third."""
    shares = np.full((3, len(names)), 1 / 3)
    if sensitivity is None:
        return shares
    rows = {
        row.phase: sensitivity.matrix[at]
        for at, row in enumerate(sensitivity.rows)
        if row.device == meter.name and row.quantity is Quantity.POWER_KW
    }
    total = rows.pop(Phase.ALL, None)
    by_phase = np.array(list(rows.values()) or ([] if total is None else [total / 3] * 3))
    if not by_phase.size:
        return shares
    columns = places(names, sensitivity.inverter_names)
    given = np.zeros(shares.shape)
    # Losses are left out, so that each entry becomes none, a third, a half or the whole.
    entries = by_phase[:, columns]
    is_behind = entries.sum(axis=0) > _LEAST_SHARE_BEHIND
    given[: len(by_phase)] = is_behind & (entries > entries.max(axis=0) / 2)
    return np.where(columns < 0, shares, given / np.maximum(given.sum(axis=0), 1))


def _zero_load_warnings(site: Site, meter: MeterConfig, p_kw: Floats, q_kvar: Floats) -> Iterator[str]:
    current_a = float(np.hypot(p_kw, q_kvar).max()) * 1e3 / meter.v_nominal_v
    free = [each.name for each in site.inverters if each.mode == "shadow"]
    counted = f" That counts {first_few(free)}, in shadow mode, at full power." if free else ""
    for key, limit, flow, unit in (
        ("export_max_kw", meter.export_max_kw, float(p_kw.sum()), "kW"),
        ("current_max_a", meter.current_max_a, current_a, "A"),
    ):
        if limit is not None and flow > limit * _ROUNDING:
            yield (
                f"The fallback does not keep {key} = {limit:g} of {meter.name} at zero load: the inverters "
                f"may then give {flow:.4g} {unit}.{counted} Lower fallback_p_pct or fallback_p_kw."
            )


def _timing_warnings(site: Site, known: Ratings) -> Iterator[str]:
    control, timeouts, most_s = site.control, site.timeouts, LIMIT_RESPONSE_S
    too_long = f"and grid rules commonly allow {most_s:g} s"
    loop_s = _RESPONSES_TO_REGAIN * control.response_time_s + control.period_s
    if loop_s > most_s:
        yield f"With this response_time_s, regaining a limit takes about {loop_s:g} s, {too_long}."
    for key, cause, wait_s, then_s in (
        ("revert_after_s", "the gateway dies", timeouts.revert_after_s, control.response_time_s),
        (
            "stale_after_s",
            "a meter falls silent",
            timeouts.stale_after_s,
            control.response_time_s + control.period_s,
        ),
    ):
        if wait_s + then_s > most_s:
            fitting_s = math.floor(most_s - then_s)
            mend = (
                f"Set {key} = {fitting_s}."
                if fitting_s >= 3 * control.period_s
                else "It needs faster devices."
            )
            yield f"If {cause}, the fallback takes {wait_s + then_s:g} s to act, {too_long}. {mend}"
    if slow := [
        each.name
        for each in site.inverters
        if each.p_ramp_kw_per_s and _rated_kw(each, known) > each.p_ramp_kw_per_s * most_s
    ]:
        yield f"p_ramp_kw_per_s needs over {most_s:g} s to take {first_few(slow)} from full power to none."
