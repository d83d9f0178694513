"""The log: a time column, then each device's voltage, P and Q. Read and written as a stream."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.tables.names import to_cell
from edge_ctrl.tables.reader import TIME_COLUMNS, Limits, read_blocks
from edge_ctrl.tables.table import MOST_PROBLEMS, Table, refuse
from edge_ctrl.textfile import MIB

LIMITS = Limits(bytes=2048 * MIB, rows=5_000_000)
_HIGHEST_VOLTAGE_PU = 2.0
_LARGEST_POWER_KW = 1e7

Values = Sequence[float] | NDArray[np.float64]
LogRow = tuple[float | datetime, Values, Values, Values]
"""The time, `v_pu` of the inverters and then the meters, and the inverters' `p_kw` and `q_kvar`."""


@dataclass(frozen=True, slots=True, eq=False)
class LogBlock:
    """Consecutive rows of a log. NaN is missing."""

    time_s: NDArray[np.float64]
    v_pu: NDArray[np.float64]
    """A column for each inverter, and then for each meter."""
    p_kw: NDArray[np.float64]
    q_kvar: NDArray[np.float64]


def read_log(
    path: Path, inverter_names: Sequence[str], meter_names: Sequence[str] = ()
) -> Generator[LogBlock, None, None]:
    voltages = [f"{name}.v_pu" for name in (*inverter_names, *meter_names)]
    powers = [f"{name}.{quantity}" for quantity in ("p_kw", "q_kvar") for name in inverter_names]
    columns = voltages + powers
    with closing(read_blocks(path, columns, TIME_COLUMNS, LIMITS)) as blocks:
        for block in blocks:
            time_s = block.times(block.column_among(TIME_COLUMNS))
            values = block.matrix(columns, missing=math.nan)
            _check_range(block, columns, values, len(voltages))
            v_pu, p_kw, q_kvar = np.split(
                values, [len(voltages), len(voltages) + len(inverter_names)], axis=1
            )
            # A sleeping inverter reports 0 V.
            yield LogBlock(time_s, np.where(v_pu > 0, v_pu, np.nan), p_kw, q_kvar)


def _check_range(block: Table, columns: list[str], values: NDArray[np.float64], voltages: int) -> None:
    largest = np.where(np.arange(len(columns)) < voltages, _HIGHEST_VOLTAGE_PU, _LARGEST_POWER_KW)
    problems = []
    for row, column in np.argwhere(np.abs(values) > largest)[: MOST_PROBLEMS + 1].tolist():
        kind, mend = "a voltage in p.u.", "Divide volts by the nominal voltage, or leave the cell empty."
        if column >= voltages:
            kind, mend = "an inverter's power", "Give kW and kvar, or leave the cell empty."
        problems.append(block.problem(row, columns[column], f"{values[row, column]:g} is not {kind}", mend))
    refuse(problems)


def log_lines(
    inverter_names: Sequence[str], meter_names: Sequence[str], rows: Iterable[LogRow]
) -> Iterator[str]:
    """A log's lines, one at a time, for `textfile.write_output` or a stream. NaN becomes an empty cell.

    Times are seconds in a column `time_s`, or else datetimes, written as ISO 8601 in a column `time`.
    """
    columns = [f"{name}.{quantity}" for name in inverter_names for quantity in ("v_pu", "p_kw", "q_kvar")]
    header = ",".join(map(to_cell, columns + [f"{name}.v_pu" for name in meter_names]))
    count = len(inverter_names)
    template = ",".join(["%.6f,%.7g,%.7g"] * count + ["%.6f"] * len(meter_names))
    started = False
    for time, v_pu, p_kw, q_kvar in rows:
        if not started:
            yield f"{'time' if isinstance(time, datetime) else 'time_s'},{header}\n"
            started = True
        values = [*np.column_stack([v_pu[:count], p_kw, q_kvar]).ravel().tolist(), *v_pu[count:]]
        stamp = time.isoformat(timespec="milliseconds") if isinstance(time, datetime) else f"{time:.3f}"
        yield f"{stamp},{(template % tuple(values)).replace('nan', '')}\n"
    if not started:
        yield f"time_s,{header}\n"
