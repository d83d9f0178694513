"""Reads the tables of a case that MATLAB, Octave or pandapower saved as .mat."""

import io
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from edge_ctrl.lab.matpower.expression import Matrix
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.textfile import MIB, read_bytes

_SAVE_AGAIN = "Save the case again with save('feeder.mat', 'mpc', '-v7'), or as text with savecase."


def read_matfile(path: Path, wanted: Collection[str]) -> dict[str, Matrix]:
    """The `wanted` fields that the case holds."""
    case = _only_case(path, _load(path))
    fields = {}
    for name in case.keys() & wanted:
        table = np.asarray(case[name])
        if table.size == 0:
            continue
        if table.dtype.kind not in "biufc" or table.ndim != 2 or np.any(np.nan_to_num(table.imag)):
            raise InputError(Problem(path, name, "this is not a table of real numbers", _SAVE_AGAIN))
        fields[name] = table.real.astype(np.float64)
    return fields


def _load(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    content = read_bytes(path, max_bytes=64 * MIB)
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(Problem(path, "", "MATLAB's version 7.3 format (HDF5) cannot be read", _SAVE_AGAIN))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return dict(loadmat(io.BytesIO(content)))  # type: ignore[arg-type]  # The stubs omit streams.
    # scipy has no error type of its own for a damaged file: it raises whatever it trips over.
    except Exception:
        raise InputError(Problem(path, "", "is damaged, or not a MATLAB file", _SAVE_AGAIN)) from None


def _only_case(path: Path, variables: dict[str, Any]) -> dict[str, Any]:
    cases = {
        name: {field: value[field].item() for field in value.dtype.names}
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.names
        if "bus" in value.dtype.names
    }
    if "mpc" in cases:
        return cases["mpc"]
    if len(cases) > 1:
        raise InputError(Problem(path, "", f"holds several cases ({', '.join(cases)})", _SAVE_AGAIN))
    # Version 1 cases have plain variables where later ones have a struct.
    return next(iter(cases.values()), variables)
