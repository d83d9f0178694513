"""Turns a log's values into p.u., kW and kvar, and refuses those that cannot be what their column says."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.problems import InputError, Problem, first_few
from edge_ctrl.tables.log.columns import LogSource
from edge_ctrl.tables.table import Header

PLAUSIBLE_PU = (0.7, 1.3)
_HIGHEST_VOLTAGE_PU = 2.0
_HIGHEST_ASLEEP_PU = 0.1
_LARGEST_POWER_KW = 1e7
# A column's peak is compared with the rating in kW. Up to the first multiple the column is in kW, and from
# the second it is in W. Between the two its unit is unknown.
_HIGHEST_PEAK_IN_KW = 1.5
_LOWEST_PEAK_IN_W = 20
# This leaves room for a rated_kw that is set low in order to cap an inverter.
_LARGEST_MULTIPLE_OF_RATING = 3


class Units:
    """Converts a log's columns. If a heading gives no unit, the first values decide it for the whole log."""

    def __init__(
        self,
        header: Header,
        sources: Sequence[LogSource],
        v_nominal_v: Mapping[str, float],
        rated_kw: Mapping[str, float | None],
    ) -> None:
        self._header, self._sources = header, sources
        self._v_nominal_v, self._rated_kw = v_nominal_v, rated_kw
        self._is_voltage = np.array([source.quantity == "v_pu" for source in sources])
        self._divisors = np.full(len(sources), np.nan)
        ratings_kw = [None if each.quantity == "v_pu" else rated_kw.get(each.device) for each in sources]
        self._largest = _LARGEST_MULTIPLE_OF_RATING * np.array([each or np.inf for each in ratings_kw])
        self._spikes = np.zeros(len(sources), dtype=int)
        self._in_watts: set[str] = set()
        self._in_megawatts = {source.device for source in sources if source.unit == "mega"}
        self._inferred: dict[str, list[str]] = {}

    def convert(self, values: NDArray[np.float64], sources: list[int]) -> NDArray[np.float64]:
        """Convert to p.u., kW and kvar.

        `sources` gives the index of the source for each column of `values`.
        """
        for column in np.flatnonzero(np.isnan(self._divisors[sources])).tolist():
            source, given = self._sources[sources[column]], values[:, column]
            sizes = given[given > 0] if source.quantity == "v_pu" else np.abs(given[np.abs(given) > 0])
            if len(sizes):
                settle = self._voltage_divisor if source.quantity == "v_pu" else self._power_divisor
                self._divisors[sources[column]] = settle(source, sizes)
        # A column whose unit is still unknown has held only zeros, or the voltage of a sleeping inverter.
        # Dividing by infinity makes those values zero.
        divisors: NDArray[np.float64] = np.nan_to_num(self._divisors[sources], nan=np.inf)
        return values / divisors

    def impossible(self, converted: NDArray[np.float64], sources: list[int]) -> NDArray[np.bool_]:
        return np.abs(converted) > np.where(self._is_voltage[sources], _HIGHEST_VOLTAGE_PU, _LARGEST_POWER_KW)

    def complaint(self, column: int, value: float) -> tuple[str, str]:
        """The cause and the remedy to report for a value that is `impossible`."""
        if not self._is_voltage[column]:
            return f"{value:g} is not an inverter's power", "Give kW and kvar, or leave the cell empty."
        if self._divisors[column] > 1:
            return (
                f"{value:g} is not a voltage near {self._divisors[column]:g} V",
                "Correct it, or leave the cell empty.",
            )
        return f"{value:g} is not a voltage in p.u.", "Keep to one unit in a column, or leave the cell empty."

    def without_spikes(self, converted: NDArray[np.float64], sources: list[int]) -> NDArray[np.float64]:
        """Loggers record a register's code for no value, such as 65535, as if it were a power."""
        is_spike = np.abs(converted) > self._largest[sources]
        self._spikes[sources] += is_spike.sum(axis=0)
        return np.where(is_spike, np.nan, converted)

    def write_notes(self) -> None:
        if spiked := [str(self._sources[at].heading) for at in np.flatnonzero(self._spikes).tolist()]:
            self._header.note(
                f"powers of over {_LARGEST_MULTIPLE_OF_RATING} times the inverter's rating are taken as "
                f"missing ({self._spikes.sum():,} of them, in {first_few(spiked)})"
            )
        for unit, headings in self._inferred.items():
            self._header.note(f"judging by their values, these are in {unit}: {first_few(headings)}")

    def _voltage_divisor(self, source: LogSource, given: NDArray[np.float64]) -> float:
        nominal_v = self._v_nominal_v.get(source.device)
        if source.unit == "pu" or nominal_v is None:
            return 1.0
        as_pu, as_volts = (np.count_nonzero(_is_plausible(given / base)) for base in (1.0, nominal_v))
        if source.unit is None and as_pu > as_volts:
            return 1.0
        if not as_volts:
            usual = float(np.median(given))
            if not as_pu and usual < _HIGHEST_ASLEEP_PU * nominal_v:
                # A sleeping inverter may report a few volts. Later values will show the unit.
                return np.nan
            cause = f'it reads about {usual:g}, but v_nominal_v of "{source.device}" is {nominal_v:g}'
            mend = "Give volts from line to neutral, or p.u., or correct v_nominal_v in the site file."
            raise InputError(Problem(self._header.path, f'"{source.heading}"', cause, mend))
        if source.unit is None:
            self._inferred.setdefault("volts", []).append(str(source.heading))
        return nominal_v

    def _power_divisor(self, source: LogSource, given: NDArray[np.float64]) -> float:
        unit, rated_kw = source.unit, self._rated_kw.get(source.device)
        if unit == "kilo" and rated_kw and (usual := float(np.median(given))) >= _LOWEST_PEAK_IN_W * rated_kw:
            cause = f'it reads about {usual:.4g}, but rated_kw of "{source.device}" is {rated_kw:g}'
            mend = "If it is in W or var, say so with --column. Otherwise correct rated_kw."
            raise InputError(Problem(self._header.path, f'"{source.heading}"', cause, mend))
        if unit is None:
            peak = given.max() / rated_kw if rated_kw else np.nan
            if peak >= _LOWEST_PEAK_IN_W:
                unit = "plain"
            # If this inverter's P is in watts, a small Q could be in var or in kvar, so it is refused.
            # So is a small power beside one in MW or Mvar.
            elif peak <= _HIGHEST_PEAK_IN_KW and source.device not in self._in_watts | self._in_megawatts:
                unit = "kilo"
            else:
                raise InputError(self._unknown_unit(source))
            self._inferred.setdefault("W or var" if unit == "plain" else "kW or kvar", []).append(
                str(source.heading)
            )
        if unit == "plain":
            self._in_watts.add(source.device)
        return {"plain": 1000.0, "mega": 0.001}.get(unit, 1.0)

    def _unknown_unit(self, source: LogSource) -> Problem:
        plain, kilo, mega = (
            ("p_w", "p_kw", "p_mw") if source.quantity == "p_kw" else ("q_var", "q_kvar", "q_mvar")
        )
        endings = mega if source.device in self._in_megawatts else plain, kilo
        options = (f"--column {source.device}.{ending}={source.heading}" for ending in endings)
        cause = "neither its name nor the inverter's rated_kw shows its unit"
        return Problem(self._header.path, f'"{source.heading}"', cause, f"Give {' or '.join(options)}.")


def _is_plausible(v_pu: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (v_pu > PLAUSIBLE_PU[0]) & (v_pu < PLAUSIBLE_PU[1])
