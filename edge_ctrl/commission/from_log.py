"""`identify --log`: the sensitivity from recorded data, or what the data lack."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from edge_ctrl.commission import model
from edge_ctrl.commission.check.sensitivity_check import size_warnings
from edge_ctrl.commission.estimate import Estimate
from edge_ctrl.commission.logged_powers import LoggedPowers
from edge_ctrl.commission.model import Identified, listed
from edge_ctrl.commission.moments import Moments
from edge_ctrl.commission.movements import Movements
from edge_ctrl.commission.plausibility import doubts
from edge_ctrl.commission.verify.result import known_ratings, load_record
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, Mask, places
from edge_ctrl.problems import RunError, printable
from edge_ctrl.tables.log.reading import LogBlock, LogContext, read_log
from edge_ctrl.tables.log.units import PLAUSIBLE_PU
from edge_ctrl.tables.measurement import Measurement, Phase
from edge_ctrl.tables.sensitivity import column_names

_GAP_IN_STEPS = 10
_SPARE_ROWS = 20
_LEAST_MOVEMENT_PU = 1e-9
_FOLLOWING_CORRELATION = -0.3
_FEEDBACK_BIAS_SHARE = 0.25
_WHAT_A_LOG_NEEDS = (
    "Record a log in which each inverter's P and Q are moved independently of the others and of the voltage, "
    "by 5 % of its rating or more, or run `edge-ctrl identify --probe`, which does that."
)


def identify_from_log(site: Site, path: Path, renamed: Mapping[str, str] | None = None) -> Identified:
    """`renamed` gives the log's own name for some quantities, such as "pv01.p_w"."""
    verified = known_ratings(load_record(site))
    verified_kw = {name: kw for name, (kw, _) in verified.items()}
    context = LogContext(
        v_nominal_v={device.name: device.v_nominal_v for device in site.devices},
        rated_kw={each.name: each.rated_kw or verified_kw.get(each.name) for each in site.inverters},
        renamed=renamed or {},
    )
    record, notes = _read(site, path, context, np.zeros(2 * len(site.inverters), dtype=bool)), context.notes
    try:
        if (false_zeros := record.powers.false_zeros()).any():
            names = listed(column_names(model.names_of(site)[1]), false_zeros)
            cause = f"{names} fell to exactly 0 at times, and the voltage did not follow."
            if not path.is_file():
                raise RunError(f"{cause} Leave those cells empty, or give the log as a file.")
            record = _read(site, path, replace(context, notes=[]), false_zeros)
            notes.append(f"{cause} Those steps are taken as gaps in the log.")
        notes += _unit_notes(site, record.powers, context.rated_kw)
        basis = f"{record.used_rows:,} of the {record.rows:,} rows of {path.name}"
        found = _identify(site, record, basis, notes)
    except RunError as error:
        raise RunError(
            "\n".join([*map(printable, notes), f"{path}: this log cannot support a model: {error}"])
        ) from None
    sizes = size_warnings(site, found.sensitivity, verified, "The log's powers must be in kW and kvar.")
    return replace(found, warnings=(*found.warnings, *sizes))


def _read(site: Site, path: Path, context: LogContext, false_zeros: Mask) -> "_UsableRows":
    voltage_names, inverter_names = model.names_of(site)
    blocks = read_log(path, inverter_names, voltage_names[len(inverter_names) :], context)
    first = next(blocks)
    record = _UsableRows(inverter_names, first.measured, false_zeros)
    for block in chain([first], blocks):
        record.add(block)
    record.movements.end_stretch()
    return record


class _UsableRows:
    """Passes on the rows that are complete and new, and counts what the others lack."""

    def __init__(
        self, inverter_names: Sequence[str], measured: Sequence[Measurement], false_zeros: Mask
    ) -> None:
        """In the P and Q columns of `false_zeros`, a step to or from 0 counts as a gap in time."""
        inverters = len(inverter_names)
        self.powers, self._false_zeros = LoggedPowers(inverters), false_zeros
        self.movements = Movements(inverter_names, measured)
        devices = self.movements.device_names
        owner = places([row.device for row in measured if row.is_voltage], devices)
        self._first_phases = np.flatnonzero(np.diff(owner, prepend=-1))
        self.rows = self.used_rows = 0
        self.gaps = np.zeros(len(devices), dtype=int)
        """Per device, the rows in which it lacks a value."""
        self.gives_q = np.zeros(inverters, dtype=bool)
        self._last_row = np.full(len(owner) + 2 * inverters, np.nan)
        self._last_time_s = np.nan
        self._step_s = 0.0
        self._levels = np.zeros((5, inverters))
        """The sums of v, q, v², q² and v·q, with the drift left in."""

    def add(self, block: LogBlock) -> None:
        # An inverter that has never given a Q has none; any other empty cell is a gap.
        has_given_q = self.gives_q | np.logical_or.accumulate(np.isfinite(block.q_kvar))
        self.gives_q = has_given_q[-1]
        q_kvar = np.where(has_given_q, block.q_kvar, 0.0)
        is_plausible = (block.v_pu > PLAUSIBLE_PU[0]) & (block.v_pu < PLAUSIBLE_PU[1])
        lacking = np.logical_or.reduceat(~is_plausible, self._first_phases, axis=1)
        lacking[:, : len(self.gives_q)] |= np.isnan(block.p_kw + q_kvar)
        self.rows += len(lacking)
        self.gaps += lacking.sum(axis=0)

        rows = np.hstack([block.v_pu, block.p_kw, q_kvar])
        # A logger that outpaces its devices repeats itself, which must not pass for evidence.
        is_new = (rows != np.vstack([self._last_row, rows[:-1]])).any(axis=1)
        self._last_row = rows[-1]
        usable = is_new & ~lacking.any(axis=1)
        if usable.any():
            values = np.hstack([block.v_pu, block.flows])[usable]
            inputs_kw = np.hstack([block.p_kw, q_kvar])[usable]
            v, q = self.movements.means(values)[:, : len(self.gives_q)] - 1, q_kvar[usable]
            is_false_step = self.powers.add(v, inputs_kw) @ self._false_zeros
            self._add_stretches(block.time_s[usable], values, inputs_kw, is_false_step)
            self._levels += np.sum([v, q, v * v, q * q, v * q], axis=1)

    def q_falls_as_voltage_rises(self) -> Mask:
        """Over the whole log, as under a Volt-VAR curve, though also under a fixed power factor."""
        v, q, vv, qq, vq = self._levels / self.used_rows
        spread = np.sqrt(np.abs((vv - v * v) * (qq - q * q)))
        falls: Mask = (vq - v * q < _following_below(self.used_rows) * spread) & (qq - q * q > 1e-9 * qq)
        return falls

    def _add_stretches(self, time_s: Floats, values: Floats, inputs_kw: Floats, is_false_step: Mask) -> None:
        steps_s = np.abs(np.diff(time_s, prepend=self._last_time_s))
        if not self._step_s and (steps_s > 0).any():
            self._step_s = float(np.median(steps_s[steps_s > 0]))
        is_gap = is_false_step | (steps_s > _GAP_IN_STEPS * self._step_s)
        for number, stretch in enumerate(np.split(np.arange(len(time_s)), np.flatnonzero(is_gap))):
            if number:
                self.movements.end_stretch()
            self.movements.add(values[stretch], inputs_kw[stretch])
        self._last_time_s = time_s[-1]
        self.used_rows += len(time_s)


def _still_voltage_notes(site: Site, is_still: Mask) -> list[str]:
    """An inverter always moves its own voltage, but a meter may stand at a stiff source."""
    names = [each.name for each in site.devices]
    is_still = is_still & [not each.ignore_voltage for each in site.devices]
    if is_still.all() or not is_still.any():
        return []
    text = f"voltage of {listed(names, is_still)} never changed. Check that sensor and its column."
    if is_still[: len(site.inverters)].any():
        raise RunError(f"the {text}")
    return [f"The {text}"]


def _unit_notes(site: Site, powers: LoggedPowers, rated_kw: Mapping[str, float | None]) -> list[str]:
    """One inverter may have been off throughout, but with all of them there is nothing to learn from."""
    names = model.names_of(site)[1]
    too_small, peak_kw = powers.too_small([rated_kw[name] for name in names]), powers.peak_kw()
    if not too_small.any():
        return []
    text = (
        f"P of {listed(names, too_small)} never exceeds {peak_kw[too_small].max():.2g} kW. "
        "If the log is in MW and Mvar, end its headings in p_mw and q_mvar, or say so with --column."
    )
    if (too_small == (peak_kw > 0)).all():
        raise RunError(f"the {text}")
    return [f"The {text}"]


def _swap_notes(inverter_names: Sequence[str], powers: LoggedPowers) -> list[str]:
    may_be, surely = powers.swapped()
    if not may_be.any():
        return []
    text = (
        f"P and Q of {listed(inverter_names, may_be)} look swapped: Q is never negative, "
        f"and is above P on the whole{', while P is negative at times' if surely.any() else ''}. "
        "Check the headings."
    )
    if surely.any():
        raise RunError(text)
    return [text]


def _identify(site: Site, record: _UsableRows, basis: str, notes: list[str]) -> Identified:
    voltage_names, inverter_names = model.names_of(site)
    columns = column_names(inverter_names)
    least_rows = len(columns) + _SPARE_ROWS
    if record.movements.rows < least_rows:
        cause = (
            f"it has {record.used_rows} usable rows, and this site needs more than {least_rows * 1.04:.0f}."
        )
        if record.gaps.any():
            worst = listed(voltage_names, record.gaps >= record.gaps.max() / 2)
            cause += f" A row counts only if every device has its values; most gaps are those of {worst}."
        raise RunError(f"{cause} {_WHAT_A_LOG_NEEDS}")

    moments = record.movements.moments()
    notes = [*notes, *_still_voltage_notes(site, np.diag(moments.vv) < _LEAST_MOVEMENT_PU**2 * moments.rows)]
    labels, found = record.movements.voltage_rows()
    following = model.reversed_inputs(moments) | _opposes_its_voltage(moments)
    # One phase can lower the other two by more than it raises its own.
    if is_balanced := all(label.phase is Phase.ALL for label in labels):
        following |= _mostly_negative(found)
    has_q = [each.q_max_kvar != 0 for each in site.inverters] & record.gives_q
    needed = np.concatenate([np.ones_like(has_q), has_q])
    share = model.worst_block_share(found, needed)
    suspect = np.concatenate([np.zeros_like(has_q), record.q_falls_as_voltage_rises()])
    if following.any() or (suspect.any() and share > model.LARGEST_UNCERTAINTY_SHARE):
        raise RunError(
            f"{listed(columns, following | suspect)} moved against the voltage. Either a Volt-VAR or "
            "Volt-Watt curve, or a controller, was following the voltage, which reverses the sign, or the "
            f"log counts power as consumed instead of produced. {_WHAT_A_LOG_NEEDS}"
        )
    notes += _swap_notes(inverter_names, record.powers)
    if share > model.LARGEST_UNCERTAINTY_SHARE:
        raise RunError(f"{_too_little_movement(moments, needed, columns, share)} {_WHAT_A_LOG_NEEDS}")
    warnings = list(notes)
    if (silent := [each.q_max_kvar != 0 for each in site.inverters] & ~record.gives_q).any():
        warnings.append(
            f"The log has no Q for {listed(inverter_names, silent)}, so it was taken as constant."
        )
    if suspect.any():
        found = Estimate(found.matrix, found.variance + (_FEEDBACK_BIAS_SHARE * found.matrix) ** 2)
        warnings.append(
            f"{listed(columns, suspect)} may have been following the voltage, which makes the model too "
            "small. Its uncertainty is widened for that; `edge-ctrl identify --probe` is not misled."
        )
    warnings += doubts(moments, found, inverter_names, is_balanced=is_balanced, has_q=bool(has_q.any()))
    return model.conclude(record.movements, labels, found, np.diag(moments.uu) > 0, basis, warnings)


def _mostly_negative(found: Estimate) -> Mask:
    """Inputs that lower the voltages on the whole."""
    mostly_negative: Mask = found.matrix.sum(axis=0) < -np.sqrt(found.variance).sum(axis=0)
    return mostly_negative


def _opposes_its_voltage(moments: Moments) -> Mask:
    """Inverters whose Q falls as their voltage rises, beyond what their own P explains."""
    count = len(moments.uu) // 2
    p, q = np.arange(count), np.arange(count, 2 * count)
    uu, vu = moments.uu, moments.vu
    p_size = np.maximum(uu[p, p], np.finfo(float).tiny)
    vq = vu[p, q] - vu[p, p] * uu[p, q] / p_size
    qq = uu[q, q] - uu[p, q] ** 2 / p_size
    vv = moments.vv[p, p] - vu[p, p] ** 2 / p_size
    opposes = (qq > 1e-6 * uu[q, q]) & (vq < _following_below(moments.rows) * np.sqrt(np.abs(qq * vv)))
    return np.concatenate([np.zeros(count, dtype=bool), opposes])


def _following_below(rows: int) -> float:
    """A correlation that is both strong and beyond chance."""
    return min(_FOLLOWING_CORRELATION, -4.5 / math.sqrt(rows))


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
