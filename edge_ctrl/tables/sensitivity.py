"""The sensitivity file: how each measurement moves with each inverter's P and Q."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.problems import InputError, Problem
from edge_ctrl.saving import write_output
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity
from edge_ctrl.tables.names import NameIndex, to_cell
from edge_ctrl.tables.reader import Limits, read_blocks
from edge_ctrl.tables.table import MOST_PROBLEMS, Table, refuse
from edge_ctrl.textfile import MIB

# The service reads this file, and would keep the memory that the text of a large block has taken.
LIMITS = Limits(bytes=256 * MIB, rows=10_000, cells_in_a_block=5_000)
UNCERTAINTY_ROW = "(uncertainty)"
_NAME_COLUMN = "voltage"
# One watt would move the voltage by a tenth.
_LARGEST_ENTRY = 1e5

Absent = Literal["refused", "unless_renamed", "allowed"]
"""What to make of a device that a file lacks. It may have been renamed if the file has devices to spare."""


@dataclass(frozen=True, slots=True, eq=False)
class Sensitivity:
    voltage_names: tuple[str, ...]
    """The inverters, then the meters."""
    inverter_names: tuple[str, ...]
    matrix: NDArray[np.float64]
    """The P columns come before the Q columns. A voltage is in p.u. per MW or Mvar, and a flow per kW."""
    uncertainty: NDArray[np.float64] | None = None
    """Per column: the 2-norm radius within which the true column is thought to lie."""
    rows: tuple[Measurement, ...] = ()
    """What each row stands for. By default there is one for each device, for all of its phases."""

    def __post_init__(self) -> None:
        if not self.rows:
            object.__setattr__(self, "rows", tuple(Measurement(name) for name in self.voltage_names))

    def of_voltages(self) -> "Sensitivity":
        """Without the rows of flows."""
        kept = [at for at, row in enumerate(self.rows) if row.is_voltage]
        if len(kept) == len(self.rows):
            return self
        return replace(self, matrix=self.matrix[kept], rows=tuple(self.rows[at] for at in kept))


def column_names(inverter_names: Sequence[str]) -> list[str]:
    """The name of each column of the matrix."""
    return [f"{name}.{quantity}" for quantity in "pq" for name in inverter_names]


def read_sensitivity(
    path: Path, inverter_names: Sequence[str], meter_names: Sequence[str] = (), absent: Absent = "refused"
) -> Sensitivity:
    """Rows and columns are matched by name. Those of other devices are passed over.

    The result leaves out a device that the file does not name at all, if `absent` lets that pass.
    """
    names, all_columns = (*inverter_names, *meter_names), column_names(inverter_names)
    if len(names) >= LIMITS.rows or len(all_columns) >= LIMITS.columns:
        cause = f"cannot hold {len(names):,} devices"
        raise InputError(Problem(path, "", cause, "Split the site among several gateways."))
    possible = _possible_rows(inverter_names, meter_names)
    with closing(read_blocks(path, (), [*all_columns, _NAME_COLUMN], LIMITS)) as blocks:
        first = next(blocks)
        named = [name for name in inverter_names if any(map(first.has, column_names([name])))]
        columns = column_names(named) if named and absent != "refused" else all_columns
        first.header.positions(columns)
        wanted = (*(row.label for row in possible), UNCERTAINTY_ROW)
        numbers, row_of, has_others, problems = _read_rows(chain([first], blocks), wanted, columns)
    uncertainty = numbers[row_of.pop(len(possible))].copy() if len(possible) in row_of else None
    found = tuple(possible[target] for target in sorted(row_of))
    measured = {row.device for row in found if row.is_voltage}
    may_be_new = absent == "allowed" or (absent == "unless_renamed" and not has_others)
    first.header.positions(column_names([name for name in inverter_names if name in measured]))
    for name in names:
        if name not in measured and (name in named or not may_be_new):
            cause, mend = f'has no row for "{name}"', "Add it, or run edge-ctrl identify again."
            if absent != "refused" and name not in named:
                cause += f' and no column "{name}.p"' if name in inverter_names else ""
                cause += ", but has rows of other devices"
                mend = "Correct the name. If the device is new, set learn = true under [control]."
            problems.append(Problem(path, "", cause, mend))
    refuse(problems)
    matrix = numbers[[row_of[target] for target in sorted(row_of)]]
    if columns and not matrix.any():
        raise InputError(Problem(path, "", "holds only zeros", "Run edge-ctrl identify."))
    voltage_names = tuple(name for name in names if name in measured)
    return Sensitivity(voltage_names, tuple(named), matrix, uncertainty, found)


def _read_rows(
    blocks: Iterable[Table], wanted: Sequence[str], columns: list[str]
) -> tuple[NDArray[np.float64], dict[int, int], bool, list[Problem]]:
    """The numbers, their row for each place in `wanted`, whether there are other rows, and what is wrong."""
    index, has_others = NameIndex(wanted), False
    # One growing buffer is given back whole, whereas an array for each block would leave holes in the heap.
    values = array("d")
    targets_read: list[int] = []
    row_numbers: dict[int, int] = {}
    problems: list[Problem] = []
    for block in blocks:
        label = _label_column(block)
        rows: dict[int, int] = {}
        for row, name in enumerate(block.texts(label)):
            targets = index.find(name)
            has_others |= not targets
            for target in targets[:1]:
                if target in row_numbers:
                    cause = f'"{name}" already has row {row_numbers[target]}'
                    problems.append(block.problem(row, label, cause, "Remove one of the two."))
                row_numbers[target], rows[target] = block.row_numbers[row], row
        part = block.only(rows.values())
        numbers = part.matrix(columns)
        values.frombytes(numbers.tobytes())
        targets_read += rows
        problems += _out_of_range(part, columns, numbers, [wanted[target] for target in rows])
    matrix = np.asarray(values).reshape(len(targets_read), len(columns))
    return matrix, {target: row for row, target in enumerate(targets_read)}, has_others, problems


def _possible_rows(inverter_names: Sequence[str], meter_names: Sequence[str]) -> list[Measurement]:
    """Device by device. A name such as "pv1.a" is a device's own before it is another's phase."""
    flows, names = (Quantity.POWER_KW, Quantity.REACTIVE_POWER_KVAR), {*inverter_names, *meter_names}
    kinds = [(name, ()) for name in inverter_names] + [(name, flows) for name in meter_names]
    rows = [
        Measurement(name, quantity, phase)
        for name, more in kinds
        for quantity in (Quantity.VOLTAGE_PU, *more)
        for phase in Phase
    ]
    return [row for row in rows if row.label == row.device or row.label not in names]


def _label_column(block: Table) -> str:
    """The column of voltage names. A data frame's export leaves its heading empty."""
    unnamed = ("",) if not block.header.names[0] else ()
    return block.column_among((_NAME_COLUMN, "name", *unnamed))


def _out_of_range(
    part: Table, columns: list[str], numbers: NDArray[np.float64], names: list[str]
) -> Iterator[Problem]:
    is_radius = np.array([name == UNCERTAINTY_ROW for name in names], dtype=bool)[:, None]
    wrong = (np.abs(numbers) > _LARGEST_ENTRY) | (is_radius & (numbers < 0))
    for row, column in np.argwhere(wrong)[: MOST_PROBLEMS + 1].tolist():
        value = numbers[row, column]
        cause = f"{value:g} is beyond any feeder" if abs(value) > _LARGEST_ENTRY else "a radius is negative"
        yield part.problem(row, columns[column], cause, "Give it in p.u. per MW or per Mvar.")


def write_sensitivity(path: Path, sensitivity: Sensitivity) -> None:
    write_output(path, _lines(sensitivity))


def _lines(sensitivity: Sensitivity) -> Iterator[str]:
    count = len(sensitivity.inverter_names)
    order = np.arange(2 * count).reshape(2, count).T.ravel()
    columns = column_names(sensitivity.inverter_names)
    yield ",".join([_NAME_COLUMN, *(to_cell(columns[at]) for at in order)]) + "\n"
    rows = list(zip((row.label for row in sensitivity.rows), sensitivity.matrix, strict=True))
    if sensitivity.uncertainty is not None:
        rows.append((UNCERTAINTY_ROW, sensitivity.uncertainty))
    for name, row in rows:
        yield ",".join([to_cell(name), *(f"{value:.6g}" for value in row[order].tolist())]) + "\n"
