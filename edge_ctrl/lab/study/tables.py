"""A study's results as tables of text, which the terminal and the report share."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edge_ctrl.lab.study.hosting import PRECISION, Capacity, Hosting
from edge_ctrl.lab.study.limits import METER_QUANTITIES, RULE
from edge_ctrl.lab.study.run import StudyRun
from edge_ctrl.lab.study.summary import worst_hit

UNKNOWN = "-"


class Results(NamedTuple):
    """A table with a row for each run. A row leaves out the run's name."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


def overview(runs: Sequence[StudyRun]) -> Results:
    return _table(
        [
            {
                "Outside the band": percent(run.score.outside_pct),
                "Curtailed": percent(run.score.curtailed_pct),
                "Reactive energy": _reactive(run.score.reactive_mvarh),
                "Lowest": _voltage(run.score.v_min_pu),
                "Highest": _voltage(run.score.v_max_pu),
                "Inverters moved": f"{run.moved_inverters:.1f}",
            }
            for run in runs
        ]
    )


def voltages_and_loading(runs: Sequence[StudyRun]) -> Results:
    return _table([_ten_minutes(run) | _loading(run) for run in runs])


def energy(runs: Sequence[StudyRun]) -> Results:
    return _table(
        [
            {
                "Produced": f"{(run.score.available_kwh - run.score.curtailed_kwh).sum():,.1f} kWh",
                "Lost": f"{abs(run.score.curtailed_kwh.sum()):,.1f} kWh",
                "Exported": f"{run.score.exported_kwh:,.1f} kWh",
                "Highest export": f"{max(0.0, run.score.export_kw.highest):,.1f} kW",
                "Worst-hit inverter": worst_hit_text(run),
            }
            for run in runs
        ]
    )


def meter(runs: Sequence[StudyRun], name: str) -> Results:
    return _table([dict(_flows(run, name)) for run in runs])


def capacities(found: Sequence[Capacity]) -> Results:
    return _table(
        [
            {
                "PV that fits": f"{each.rated_kw:,.1f} kW",
                "Times today's": f"{each.scale:.2f}",
                "Growth": f"{100 * (each.scale - 1):+.0f} %",
                "Curtailed": percent(each.curtailed_pct),
                "Stopped by": each.stopped_by,
            }
            for each in found
        ]
    )


def capacity_remarks(hosting: Hosting) -> list[str]:
    lines = [
        f"All inverters grow together, while at most {hosting.most_curtailed_pct:g} % of the energy is "
        f"curtailed and every limit holds. Each size is found to within {100 * PRECISION:g} %.",
        RULE,
    ]
    obstacles = [each.obstacle for each in hosting.capacities if each.method not in ("none", "ieee1547")]
    if any(each and each.kind in ("line", "transformer") for each in obstacles):
        lines.append(
            "edge-ctrl and the optimum protect a line or a transformer only at a meter with current_max_a."
        )
    return lines


def remarks(runs: Sequence[StudyRun]) -> list[str]:
    """What the figures alone would hide."""
    bands = {run.name: _band(run) for run in runs}
    if len(set(bands.values())) == 1:
        lines = [f"The band is {bands[runs[0].name]}"]
    else:
        lines = [f"The band of {name} is {band}" for name, band in bands.items()]
    for run in runs:
        if run.keeps_a_guess:
            lines.append(
                f"{run.name} has no model and does not learn one. Add learn = true to have it learn."
            )
        for alarm, seconds in run.alarms_s.items():
            lines.append(f"{run.name} raised the alarm {alarm} for {seconds:,.0f} s.")
    return lines


def worst_hit_text(run: StudyRun) -> str:
    if (at := worst_hit(run)) is None:
        return UNKNOWN
    return f"{run.setup.inverters[at].name}: {percent(run.score.curtailed_shares_pct[at])}"


def percent(value: float) -> str:
    if math.isnan(value):
        return UNKNOWN
    return "<0.01 %" if 1e-9 < value < 0.005 else f"{abs(value):.2f} %"


def _table(rows: Sequence[dict[str, str]]) -> Results:
    return Results([*rows[0]], [[*row.values()] for row in rows])


def _band(run: StudyRun) -> str:
    comparison = run.comparison
    mean = f", for the mean over {comparison.average_s:g} s." if comparison.average_s else ""
    return f"{comparison.v_min_pu:g} to {comparison.v_max_pu:g} p.u.{mean}"


def _ten_minutes(run: StudyRun) -> dict[str, str]:
    means, highest, outside = run.score.ten_minutes, UNKNOWN, UNKNOWN
    means_pu = means.highest_sliding_pu
    if judged := np.count_nonzero(np.isfinite(means_pu)):
        at = int(np.nanargmax(means_pu))
        highest = f"{_voltage(means_pu[at])}, {means_pu[at] * run.setup.devices[at].v_nominal_v:.1f} V"
        outside = f"{np.count_nonzero(means.is_outside)} of {judged}"
    return {"Highest ten-minute mean": highest, "Devices with a mean outside": outside}


def _loading(run: StudyRun) -> dict[str, str]:
    peaks = sorted(run.score.loading_pct.items(), reverse=True)
    return {f"Most loaded {kind}": f"{peak.place or UNKNOWN}: {peak.highest:.0f} %" for kind, peak in peaks}


def _flows(run: StudyRun, name: str) -> Iterator[tuple[str, str]]:
    for key, (kind, unit) in METER_QUANTITIES.items():
        peak = run.score.meters[name][key]
        known = math.isfinite(peak.highest)
        yield f"Highest {kind}", f"{max(0.0, peak.highest):,.1f} {unit}" if known else UNKNOWN
        if peak.limit is not None:
            yield (
                f"Over {peak.limit:,g} {unit}",
                f"{peak.over_s:,.0f} s, longest {peak.longest_over_s:,.0f} s",
            )


def _reactive(mvarh: float) -> str:
    return f"{mvarh:.2f} Mvarh" if mvarh >= 1 else f"{mvarh * 1e3:.1f} kvarh"


def _voltage(v_pu: float) -> str:
    return f"{v_pu:.4f} p.u." if math.isfinite(v_pu) else UNKNOWN
