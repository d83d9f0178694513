"""Judges each device by the means of its phases over the clock's ten-minute blocks, as EN 50160 does."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.observe.history.device_list import DeviceList, by_name
from edge_ctrl.observe.history.intervals import (
    PHASE_SECONDS,
    TEN_MINUTES_S,
    Intervals,
    averaged_s,
    coarsen,
    join,
    row_count,
    select,
)
from edge_ctrl.observe.history.phases import by_phase
from edge_ctrl.observe.status.document import Json

# A phase is judged if good readings cover this much of a block, so that a restart does not cost the block.
_LEAST_COVERED_S = 0.8 * TEN_MINUTES_S
# A longer interval belongs to no single block.
_LONGEST_INTERVAL_S = 1.1 * TEN_MINUTES_S
_KEPT = ("start_s", "good_s", *(f"{stem}.{letter}" for stem in ("v_pu", PHASE_SECONDS) for letter in "abc"))


@dataclass(slots=True)
class _Verdict:
    blocks: int = 0
    blocks_outside: int = 0
    low_pu: float | None = None
    low_v: float | None = None
    high_pu: float | None = None
    high_v: float | None = None
    high_from_s: float | None = None
    high_phase: str | None = None


class TenMinuteVerdicts:
    """Add the intervals in the order of recording. A block belongs to the band and the mode at its end."""

    def __init__(self) -> None:
        self._verdicts: dict[tuple[str, str], _Verdict] = {}
        self._device_list: DeviceList | None = None
        self._open: Intervals = {}

    def add(self, device_list: DeviceList, table: Intervals) -> None:
        if device_list != self._device_list:
            self._follow(device_list, float(table["start_s"][0]))
        is_short = table["end_s"] - table["start_s"] <= _LONGEST_INTERVAL_S
        kept = select({name: table[name] for name in _KEPT if name in table}, is_short)
        blocks = coarsen(join([self._open, kept]), TEN_MINUTES_S)
        self._judge(select(blocks, slice(-1)))
        self._open = select(blocks, slice(-1, None))

    def _follow(self, device_list: DeviceList, start_s: float) -> None:
        """The open block goes on for the devices that stay, so that a reload cannot hide it."""
        old, block = self._device_list, self._open
        if old and row_count(block) and block["start_s"][0] // TEN_MINUTES_S == start_s // TEN_MINUTES_S:
            self._judge(block, left_out=device_list.devices)
            self._open = {
                name: by_name(column, old.devices, device_list.devices, 0.0) if column.ndim == 2 else column
                for name, column in block.items()
            }
        else:
            self._judge(block)
            self._open = {}
        self._device_list = device_list

    def of(self, name: str, mode: str) -> Json:
        """Call this after the last `add`. With no block to judge, the verdict is None."""
        self._judge(self._open)
        self._open = {}
        found = self._verdicts.get((name, mode), _Verdict())
        return {"is_within": found.blocks_outside == 0 if found.blocks else None, **asdict(found)}

    def _judge(self, blocks: Intervals, left_out: Sequence[str] = ()) -> None:
        phases, device_list = by_phase(blocks, "v_pu"), self._device_list
        if not (device_list and phases and row_count(blocks)):
            return
        covered_s = np.stack([averaged_s(blocks, f"v_pu.{letter}") for letter in phases], axis=-1)
        means_pu = np.where(covered_s >= _LEAST_COVERED_S, np.stack(list(phases.values()), axis=-1), np.nan)
        is_judged = np.isfinite(means_pu).any(axis=-1) & ~np.isin(device_list.devices, left_out)
        for device in np.flatnonzero(is_judged.any(axis=0)).tolist():
            key, rows = (device_list.devices[device], device_list.modes[device]), is_judged[:, device]
            verdict = self._verdicts.setdefault(key, _Verdict())
            own = blocks["start_s"][rows], means_pu[rows, device], "".join(phases)
            _extend(verdict, device_list, device_list.v_nominal_v[device], *own)


def _extend(
    verdict: _Verdict, band: DeviceList, v_nominal_v: float, start_s: Floats, means_pu: Floats, letters: str
) -> None:
    """`means_pu` has a row for each block, and a column for each of the `letters`."""
    # The history keeps single precision, which must not push a mean that is on a limit over it.
    means_pu = means_pu.round(6)
    verdict.blocks += len(means_pu)
    verdict.blocks_outside += int(((means_pu > band.v_max_pu) | (means_pu < band.v_min_pu)).any(axis=1).sum())
    low_pu, high_pu = float(np.nanmin(means_pu)), float(np.nanmax(means_pu))
    if verdict.low_pu is None or low_pu < verdict.low_pu:
        verdict.low_pu, verdict.low_v = low_pu, low_pu * v_nominal_v
    if verdict.high_pu is None or high_pu > verdict.high_pu:
        row, phase = np.argwhere(means_pu == high_pu)[0]
        verdict.high_pu, verdict.high_v, verdict.high_phase = high_pu, high_pu * v_nominal_v, letters[phase]
        verdict.high_from_s = float(start_s[row] // TEN_MINUTES_S * TEN_MINUTES_S)
