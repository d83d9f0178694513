"""A finished run's results, as `study --json` prints them."""

from typing import Any, Literal, NamedTuple

import numpy as np

from edge_ctrl.lab.study.limits import broken
from edge_ctrl.lab.study.run import StudyRun
from simulators.plant.peaks import Peak


class TenMinuteVerdict(NamedTuple):
    """One device's sliding means, over all its phases, and how many fixed blocks were out of the band."""

    verdict: Literal["inside", "outside", "unknown"]
    lowest_pu: float
    highest_pu: float
    lowest_v: float
    highest_v: float
    blocks: int
    blocks_outside: int


def summary(run: StudyRun) -> dict[str, Any]:
    """A figure that is not known is NaN."""
    score, worst = run.score, worst_hit(run)
    return {
        "method": run.method,
        "outside_pct": score.outside_pct,
        "curtailed_pct": score.curtailed_pct,
        "reactive_mvarh": score.reactive_mvarh,
        "v_min_pu": score.v_min_pu,
        "v_max_pu": score.v_max_pu,
        "moved_inverters": run.moved_inverters,
        "alarms_s": dict(run.alarms_s),
        "limits_broken": [{"limit": check.kind, "detail": str(check)} for check in broken(run)],
        "available_kwh": float(score.available_kwh.sum()),
        "produced_kwh": float((score.available_kwh - score.curtailed_kwh).sum()),
        "curtailed_kwh": float(score.curtailed_kwh.sum()),
        "exported_kwh": score.exported_kwh,
        "highest_export_kw": score.export_kw.highest,
        "worst_inverter": None if worst is None else _inverter(run, worst),
        "loading_pct": {
            kind: {"name": peak.place, **_peak(peak)} for kind, peak in score.loading_pct.items()
        },
        "meters": {
            name: {key: _peak(peak) for key, peak in peaks.items()} for name, peaks in score.meters.items()
        },
        "highest_ten_minute_pu": float(np.fmax.reduce(score.ten_minutes.highest_sliding_pu)),
        "ten_minute_means": {name: each._asdict() for name, each in ten_minute_means(run).items()},
    }


def ten_minute_means(run: StudyRun) -> dict[str, TenMinuteVerdict]:
    means = run.score.ten_minutes
    lowest_pu, highest_pu = means.lowest_sliding_pu.tolist(), means.highest_sliding_pu.tolist()
    is_outside = means.is_outside
    return {
        device.name: TenMinuteVerdict(
            verdict="unknown" if np.isnan(highest_pu[at]) else "outside" if is_outside[at] else "inside",
            lowest_pu=lowest_pu[at],
            highest_pu=highest_pu[at],
            lowest_v=lowest_pu[at] * device.v_nominal_v,
            highest_v=highest_pu[at] * device.v_nominal_v,
            blocks=int(means.blocks[at]),
            blocks_outside=int(means.blocks_outside[at]),
        )
        for at, device in enumerate(run.setup.devices)
    }


def worst_hit(run: StudyRun) -> int | None:
    """The position of the inverter that lost the largest share of its energy, unless none lost any."""
    shares_pct = run.score.curtailed_shares_pct
    return int(shares_pct.argmax()) if shares_pct.max() > 1e-9 else None


def _inverter(run: StudyRun, at: int) -> dict[str, object]:
    return {
        "name": run.setup.inverters[at].name,
        "curtailed_pct": float(run.score.curtailed_shares_pct[at]),
        "curtailed_kwh": float(run.score.curtailed_kwh[at]),
    }


def _peak(peak: Peak) -> dict[str, object]:
    return {
        "highest": peak.highest,
        "highest_ten_minutes": peak.ten_minutes.highest,
        "limit": peak.limit,
        "over_s": peak.over_s,
        "longest_over_s": peak.longest_over_s,
    }
