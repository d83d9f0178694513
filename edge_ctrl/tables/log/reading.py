"""The log: each device's voltage, P and Q over time. Read and written as a stream."""

import math
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.problems import Problem
from edge_ctrl.tables.log.columns import find_measurements, find_sources, logged_as
from edge_ctrl.tables.log.entities import (
    ENTITY_COLUMNS,
    VALUE_COLUMNS,
    EntityLog,
    has_entities,
    rows_of_polls,
)
from edge_ctrl.tables.log.units import Units
from edge_ctrl.tables.measurement import Measurement
from edge_ctrl.tables.names import to_cell
from edge_ctrl.tables.reader import Limits, read_blocks
from edge_ctrl.tables.table import MOST_PROBLEMS, Header, Table, refuse
from edge_ctrl.tables.time_columns import TIME_COLUMNS
from edge_ctrl.tables.timeline import Timeline
from edge_ctrl.textfile import MIB

LIMITS = Limits(bytes=2048 * MIB, rows=5_000_000)

Values = Sequence[float] | NDArray[np.float64]
LogRow = tuple[float | datetime, Values, Values, Values]
"""The time, `v_pu` of the inverters and then the meters, and the inverters' `p_kw` and `q_kvar`."""


@dataclass(frozen=True, slots=True, eq=False)
class LogBlock:
    """Consecutive rows of a log. NaN is missing."""

    time_s: NDArray[np.float64]
    v_pu: NDArray[np.float64]
    """The inverters and then the meters, with a column for each phase if the log has them."""
    p_kw: NDArray[np.float64]
    q_kvar: NDArray[np.float64]
    flows: NDArray[np.float64]
    """The meters' P and Q, as far as the log has them."""
    measured: Sequence[Measurement]
    """What the columns of `v_pu` hold, and then those of `flows`."""


@dataclass(frozen=True, slots=True)
class LogContext:
    """Facts from the site file and the command line that help to read a log from another program."""

    v_nominal_v: Mapping[str, float] = field(default_factory=dict)
    """Each device's nominal voltage. For a device that has none here, the log must be in p.u."""
    rated_kw: Mapping[str, float | None] = field(default_factory=dict)
    """Each inverter's rating. It tells watts from kilowatts where a column's name gives no unit, and
    shows the values that cannot be powers."""
    renamed: Mapping[str, str] = field(default_factory=dict)
    """For names such as "pv01.p_w", the heading or the entity that the log has instead."""
    notes: list[str] = field(default_factory=list)
    """Notes for the user on how the log was read. They are added once it has been read to its end."""


_Rows = Iterator[tuple[NDArray[np.float64], NDArray[np.float64]]]
"""Blocks of times, and of values in p.u., kW and kvar with a column for each quantity wanted."""


def read_log(
    path: Path,
    inverter_names: Sequence[str],
    meter_names: Sequence[str] = (),
    context: LogContext | None = None,
) -> Generator[LogBlock, None, None]:
    context = context or LogContext()
    ours = [f"{name}.v_pu" for name in (*inverter_names, *meter_names)]
    inputs = [(name, quantity) for quantity in ("p_kw", "q_kvar") for name in inverter_names]
    ours += [".".join(each) for each in inputs]
    expected = [*ours, *context.renamed.values(), *TIME_COLUMNS, *ENTITY_COLUMNS, *VALUE_COLUMNS]
    with closing(read_blocks(path, (), expected, LIMITS)) as blocks:
        first = next(blocks)
        log = EntityLog(first, blocks) if has_entities(first) and not first.has(ours[0]) else None
        offered = log.names if log else first.header.names
        measured = find_measurements(offered, inverter_names, meter_names, context.renamed)
        wanted = [*map(logged_as, measured), *inputs]
        nominal_v = context.v_nominal_v
        by_phase = {logged_as(row)[0]: nominal_v[row.device] for row in measured if row.device in nominal_v}
        context = replace(context, v_nominal_v=by_phase)
        ends = [sum(row.is_voltage for row in measured), len(measured), len(measured) + len(inverter_names)]
        rows = (
            _by_entity(first.header, log, wanted, context)
            if log
            else _by_column(first, blocks, wanted, context)
        )
        for time_s, values in rows:
            v_pu, flows, p_kw, q_kvar = np.split(values, ends, axis=1)
            # A sleeping inverter reports 0 V.
            yield LogBlock(time_s, np.where(v_pu > 0, v_pu, np.nan), p_kw, q_kvar, flows, measured)
    context.notes.extend(first.header.notes)


def _by_column(
    first: Table, rest: Iterator[Table], wanted: list[tuple[str, str]], context: LogContext
) -> _Rows:
    header = first.header
    sources = find_sources(header, header.names, wanted, context.renamed, are_entities=False)
    headings = [str(source.heading) for source in sources]
    timeline, units = Timeline(first), Units(header, sources, context.v_nominal_v, context.rated_kw)
    every = list(range(len(sources)))
    for block in chain([first], rest):
        time_s, given = timeline.seconds(block), block.matrix(headings, missing=math.nan)
        values = units.convert(given, every)
        wrong = np.argwhere(units.impossible(values, every))[: MOST_PROBLEMS + 1].tolist()
        refuse([block.problem(row, headings[at], *units.complaint(at, given[row, at])) for row, at in wrong])
        yield time_s, units.without_spikes(values, every)
    units.write_notes()


def _by_entity(header: Header, log: EntityLog, wanted: list[tuple[str, str]], context: LogContext) -> _Rows:
    sources = find_sources(header, log.names, wanted, context.renamed, are_entities=True)
    units = Units(header, sources, context.v_nominal_v, context.rated_kw)
    series = []
    for at, source in enumerate(sources):
        changes = log.changes(source.heading)
        values = units.convert(changes.values[:, None], [at])
        wrong = np.flatnonzero(units.impossible(values, [at]))[: MOST_PROBLEMS + 1].tolist()
        refuse(
            [
                Problem(
                    header.path, f"row {changes.row_numbers[row]}", *units.complaint(at, changes.values[row])
                )
                for row in wrong
            ]
        )
        series.append(replace(changes, values=units.without_spikes(values, [at])[:, 0]))
    units.write_notes()
    yield from rows_of_polls(header, series, sum(quantity == "v_pu" for _, quantity in wanted))


def log_lines(
    inverter_names: Sequence[str],
    meter_names: Sequence[str],
    rows: Iterable[LogRow],
    more: Sequence[str] = (),
) -> Iterator[str]:
    """A log's lines, one at a time, for `saving.write_output` or a stream. NaN becomes an empty cell.

    Times are seconds in a column `time_s`, or else datetimes, written as ISO 8601 in a column `time`.
    `more` names further columns, whose values follow the meters' voltages in each row.
    """
    columns = [f"{name}.{quantity}" for name in inverter_names for quantity in ("v_pu", "p_kw", "q_kvar")]
    header = ",".join(map(to_cell, columns + [f"{name}.v_pu" for name in meter_names] + [*more]))
    count = len(inverter_names)
    template = ",".join(["%.6f,%.7g,%.7g"] * count + ["%.6f"] * len(meter_names) + ["%.7g"] * len(more))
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
