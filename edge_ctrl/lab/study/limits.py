"""Whether a run held each of its limits, by one rule for the band, the meters and the equipment.

No feedback stops a load step from showing for a few seconds, and standards and heat both go by means. So a
limit holds if no ten-minute mean breaks it, and single readings do so for only a small share of the time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edge_ctrl.lab.study.run import StudyRun
from simulators.plant.peaks import Peak

MOST_TIME_OVER_PCT = 5.0
RULE = (
    "A limit holds if no ten-minute mean breaks it, and single readings do so "
    f"for at most {MOST_TIME_OVER_PCT:g} % of the time."
)
METER_QUANTITIES = {
    "export_kw": ("export", "kW"),
    "import_kw": ("import", "kW"),
    "current_a": ("current", "A"),
}


class Check(NamedTuple):
    kind: str
    """Such as "overvoltage", "transformer" or "export"."""
    subject: str
    """The same for a sentence, with its place: "the export at head"."""
    finding: str
    excess: float
    """Above zero if the limit is broken. Only the excesses of one and the same check can be compared."""
    is_steady: bool = True
    """Whether the excess grows steadily with its cause. A share of the time may leap from 0 to 100 %."""

    def __str__(self) -> str:
        return f"{self.subject} ({self.finding})"


def checks(run: StudyRun) -> list[Check]:
    """Runs of one comparison give the same checks in the same order. A mean of a short run is NaN."""
    found = [*_band(run)]
    for name, peaks in run.score.meters.items():
        for key, (kind, unit) in METER_QUANTITIES.items():
            found += _peak(run, peaks[key], kind, f"the {kind} at {name}", unit)
    for kind, peak in sorted(run.score.loading_pct.items(), reverse=True):
        found += _peak(run, peak, kind, f"the loading of {kind} {_without_class(peak.place)}", "%")
    return found


def broken(run: StudyRun) -> list[Check]:
    """One check for each limit that the run did not hold."""
    first: dict[tuple[str, str], Check] = {}
    for check in checks(run):
        if check.excess > 0:
            first.setdefault((check.kind, "" if "voltage" in check.kind else check.subject), check)
    return list(first.values())


def _band(run: StudyRun) -> Iterator[Check]:
    score, (low_pu, high_pu) = run.score, run.comparison.peak_band_pu
    means, above_s, below_s = score.ten_minutes, score.above_peak_band_s, score.below_peak_band_s
    if np.isnan(means.highest_sliding_pu).all():
        # With no mean to judge, only the single readings can show that the band is held.
        low_pu, high_pu = run.setup.v_min_pu, run.setup.v_max_pu
        above_s, below_s = score.above_band_s, score.below_band_s
    for kind, sign, means_pu, limit_pu, peak_pu, over_s in (
        ("overvoltage", 1, means.highest_sliding_pu, run.setup.v_max_pu, high_pu, above_s),
        ("undervoltage", -1, means.lowest_sliding_pu, run.setup.v_min_pu, low_pu, below_s),
    ):
        at = int(np.nan_to_num(sign * means_pu, nan=-math.inf).argmax())
        device, mean_pu = run.setup.devices[at], float(means_pu[at])
        finding = f"a ten-minute mean of {mean_pu:.4f} p.u., or {mean_pu * device.v_nominal_v:.1f} V"
        yield Check(kind, f"{kind} at {device.name}", finding, sign * (mean_pu - limit_pu))
        yield _share_of_time(run, kind, kind, f"{'above' if sign > 0 else 'below'} {peak_pu:g} p.u.", over_s)


def _peak(run: StudyRun, peak: Peak, kind: str, subject: str, unit: str) -> Iterator[Check]:
    if peak.limit is not None:
        mean = peak.ten_minutes.highest
        finding = f"a ten-minute mean of {mean:,.1f} {unit}, against {peak.limit:,g} {unit}"
        yield Check(kind, subject, finding, mean - peak.limit)
        yield _share_of_time(run, kind, subject, f"above {peak.limit:,g} {unit}", peak.over_s)


def _share_of_time(run: StudyRun, kind: str, subject: str, beyond: str, over_s: float) -> Check:
    over_pct = 100 * over_s / run.score.duration_s
    finding = f"{beyond} for {over_pct:.1f} % of the time"
    return Check(kind, subject, finding, over_pct - MOST_TIME_OVER_PCT, is_steady=False)


def _without_class(name: str) -> str:
    """OpenDSS and pandapower names begin with it, as in "Line.L1"."""
    kind, _, own_name = name.partition(".")
    return own_name if kind.lower() in ("line", "transformer", "trafo") and own_name else name
