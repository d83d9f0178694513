"""`identify --log`: the sensitivity from recorded data, or what the data lack."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from edge_ctrl.commission import model
from edge_ctrl.commission.estimate import estimate
from edge_ctrl.commission.model import Identified, listed
from edge_ctrl.commission.moments import Moments, MomentSums
from edge_ctrl.config.site import Site
from edge_ctrl.control.signals import Floats, Mask
from edge_ctrl.problems import RunError
from edge_ctrl.tables.log import LogBlock, read_log
from edge_ctrl.tables.sensitivity import column_names

_PLAUSIBLE_PU = (0.7, 1.3)
_GAP_IN_STEPS = 10
_SPARE_ROWS = 20
_FOLLOWING_CORRELATION = -0.3
_WHAT_A_LOG_NEEDS = (
    "Record a log in which each inverter's P and Q are moved independently of the others and of the voltage, "
    "by 5 % of its rating or more, or run `edge-ctrl identify --probe`, which does that."
)


def identify_from_log(site: Site, path: Path, on_rows: Callable[[int], None] = lambda _: None) -> Identified:
    voltage_names, inverter_names = model.names_of(site)
    record = _Record(len(voltage_names), len(inverter_names))
    for block in read_log(path, inverter_names, voltage_names[len(inverter_names) :]):
        record.add(block)
        on_rows(record.rows)
    record.sums.end_stretch()
    try:
        return _identify(site, record, f"{record.used_rows:,} of the {record.rows:,} rows of {path.name}")
    except RunError as error:
        raise RunError(f"{path}: this log cannot support a model: {error}") from None


class _Record:
    """Passes on the rows that are complete and new, and counts what the others lack."""

    def __init__(self, voltages: int, inverters: int) -> None:
        self.sums = MomentSums(voltages, 2 * inverters)
        self.rows = self.used_rows = 0
        self.gaps = np.zeros(voltages, dtype=int)
        """Per device, the rows in which it lacks a value."""
        self.gives_q = np.zeros(inverters, dtype=bool)
        self._last_row = np.full(voltages + 2 * inverters, np.nan)
        self._last_time_s = np.nan
        self._step_s = 0.0

    def add(self, block: LogBlock) -> None:
        # An inverter that has never given a Q has none; any other empty cell is a gap.
        has_given_q = self.gives_q | np.logical_or.accumulate(np.isfinite(block.q_kvar))
        self.gives_q = has_given_q[-1]
        q_kvar = np.where(has_given_q, block.q_kvar, 0.0)
        lacking = ~((block.v_pu > _PLAUSIBLE_PU[0]) & (block.v_pu < _PLAUSIBLE_PU[1]))
        lacking[:, : len(self.gives_q)] |= np.isnan(block.p_kw + q_kvar)
        self.rows += len(lacking)
        self.gaps += lacking.sum(axis=0)

        rows = np.hstack([block.v_pu, block.p_kw / 1000, q_kvar / 1000])
        # A logger that outpaces its devices repeats itself, which must not pass for evidence.
        is_new = (rows != np.vstack([self._last_row, rows[:-1]])).any(axis=1)
        self._last_row = rows[-1]
        usable = is_new & ~lacking.any(axis=1)
        if usable.any():
            self._add_stretches(block.time_s[usable], rows[usable])

    def _add_stretches(self, time_s: Floats, rows: Floats) -> None:
        steps_s = np.abs(np.diff(time_s, prepend=self._last_time_s))
        if not self._step_s and (steps_s > 0).any():
            self._step_s = float(np.median(steps_s[steps_s > 0]))
        for number, stretch in enumerate(
            np.split(rows, np.flatnonzero(steps_s > _GAP_IN_STEPS * self._step_s))
        ):
            if number:
                self.sums.end_stretch()
            self.sums.add(stretch)
        self._last_time_s = time_s[-1]
        self.used_rows += len(rows)


def _identify(site: Site, record: _Record, basis: str) -> Identified:
    voltage_names, inverter_names = model.names_of(site)
    columns = column_names(inverter_names)
    least_rows = len(columns) + _SPARE_ROWS
    if record.sums.rows < least_rows:
        cause = (
            f"it has {record.used_rows} usable rows, and this site needs more than {least_rows * 1.04:.0f}."
        )
        if record.gaps.any():
            worst = listed(voltage_names, record.gaps >= record.gaps.max() / 2)
            cause += f" A row counts only if every device has its values; most gaps are those of {worst}."
        raise RunError(f"{cause} {_WHAT_A_LOG_NEEDS}")

    moments = record.sums.moments()
    following = model.reversed_inputs(moments) | _opposes_its_voltage(moments)
    if following.any():
        raise RunError(
            f"{listed(columns, following)} moved against the voltage. Either a Volt-VAR or "
            "Volt-Watt curve, or a "
            "controller, was following the voltage, which reverses the sign, or the log counts power as "
            f"consumed instead of produced. {_WHAT_A_LOG_NEEDS}"
        )

    has_q = [
        each.q_max_kvar != 0 and gives for each, gives in zip(site.inverters, record.gives_q, strict=True)
    ]
    needed = np.array([True] * len(inverter_names) + has_q)
    found = estimate(moments)
    if (share := model.worst_block_share(found, needed)) > model.LARGEST_UNCERTAINTY_SHARE:
        raise RunError(f"{_too_little_movement(moments, needed, columns, share)} {_WHAT_A_LOG_NEEDS}")
    return model.conclude(site, found, needed, basis)


def _opposes_its_voltage(moments: Moments) -> Mask:
    """Inverters whose Q falls as their voltage rises, beyond what their own P explains."""
    count = len(moments.uu) // 2
    p, q = np.arange(count), np.arange(count, 2 * count)
    uu, vu = moments.uu, moments.vu
    p_size = np.maximum(uu[p, p], np.finfo(float).tiny)
    vq = vu[p, q] - vu[p, p] * uu[p, q] / p_size
    qq = uu[q, q] - uu[p, q] ** 2 / p_size
    vv = moments.vv[p, p] - vu[p, p] ** 2 / p_size
    threshold = min(_FOLLOWING_CORRELATION, -4.5 / np.sqrt(moments.rows))
    opposes = (qq > 1e-6 * uu[q, q]) & (vq < threshold * np.sqrt(np.abs(qq * vv)))
    return np.concatenate([np.zeros(count, dtype=bool), opposes])


def _too_little_movement(moments: Moments, needed: Mask, columns: list[str], share: float) -> str:
    still = needed & (np.diag(moments.uu) == 0)
    if still.any():
        no_q = " If an inverter has no Q, give it q_max_kvar = 0." if still[len(still) // 2 :].any() else ""
        return f"there is too little movement: {listed(columns, still)} never moved.{no_q}"
    amount = f"{share:.0%} of the sensitivity" if share < 1 else "larger than the sensitivity"
    return (
        "there is too little independent movement beside "
        f"{np.sqrt(np.diag(moments.noise).mean()):.2g} p.u. of "
        f"noise. The uncertainty is {amount}, and may be {model.LARGEST_UNCERTAINTY_SHARE:.0%} at most."
    ).replace("%", " %")
