"""Keeps the learned model in the state folder, and resumes from it at a start."""

import time
from collections.abc import Callable

import numpy as np

from edge_ctrl.control.arrays import Floats, places
from edge_ctrl.control.learning.identification import Knowledge
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.loaded_site import LoadedSite
from edge_ctrl.runtime.state.memory_file import Arrays, MemoryFile
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity
from edge_ctrl.tables.sensitivity import Sensitivity

NAME, VERSION = "model", 1
# Seven digits of the matrix are far more than are known, and halve the wear.
STORED_PRECISION = np.float32
_NEW_FILE = "the sensitivity file has changed, so learning starts from it again"


class StoredModel:
    def __init__(
        self,
        loaded: LoadedSite,
        alarms: AlarmBoard,
        knowledge: Callable[[], Knowledge | None],
        resume: Callable[[Knowledge], None],
    ) -> None:
        self._loaded, self._alarms, self._knowledge, self._resume = loaded, alarms, knowledge, resume
        self._gathered: object = None
        self.memory = MemoryFile(
            loaded.site.state_dir, NAME, VERSION, alarms, gather=self._gather, restore=self._restore
        )

    def is_outdated_by(self, loaded: LoadedSite) -> bool:
        """Whether these settings bring another sensitivity file than the one that learning started from."""
        names = tuple(each.name for each in self._loaded.site.inverters)
        return _contradicts(loaded.sensitivity, names, _own_entries(self._loaded.sensitivity, names))

    def reload(self, loaded: LoadedSite) -> None:
        if loaded.site.learns and self.is_outdated_by(loaded):
            self._alarms.note("model", _NEW_FILE)
        self._loaded, self._gathered = loaded, None

    def _gather(self, is_saved: bool) -> Arrays | None:
        if (knowledge := self._knowledge()) is None:
            return None
        sensitivity = knowledge.sensitivity
        progress = knowledge.updates, knowledge.probe_looks, sensitivity.rows
        if is_saved and progress == self._gathered:
            return None
        self._gathered = progress
        first_guess = _own_entries(self._loaded.sensitivity, sensitivity.inverter_names)
        return {**_arrays_of(knowledge), "first_guess": first_guess, "saved_at_unix_s": np.array(time.time())}

    def _restore(self, arrays: Arrays) -> None:
        if not self._loaded.site.learns:
            return
        knowledge = knowledge_from(arrays)
        if _contradicts(
            self._loaded.sensitivity, knowledge.sensitivity.inverter_names, arrays["first_guess"]
        ):
            self._alarms.note("model", _NEW_FILE)
            return
        self._resume(knowledge)
        self._alarms.note(
            "model", f"learning resumes from the stored model, after {knowledge.updates} updates"
        )


def knowledge_from(arrays: Arrays) -> Knowledge:
    """Raises ValueError or KeyError if the arrays do not make a model."""
    names = tuple(map(str, arrays["inverter_names"]))
    rows = tuple(Measurement(str(name), Quantity(kind), Phase(phase)) for name, kind, phase in arrays["rows"])
    matrix, covariance = arrays["matrix"].astype(float), arrays["covariance"].astype(float)
    radii = arrays["uncertainty"].astype(float) if "uncertainty" in arrays else None
    prior_variance, columns = float(arrays["prior_variance"]), 2 * len(names)
    if (matrix.shape, covariance.shape) != ((len(rows), columns), (columns, columns)) or not matrix.size:
        raise ValueError("the arrays do not fit the devices")
    if radii is not None and (radii.shape != (columns,) or not (radii >= 0).all()):
        raise ValueError("the uncertainty does not fit the columns")
    is_finite = np.isfinite(matrix).all() and np.isfinite(covariance).all()
    if not (is_finite and (covariance.diagonal() >= 0).all() and 0 < prior_variance < np.inf):
        raise ValueError("a number is impossible")
    sensitivity = Sensitivity(tuple(dict.fromkeys(row.device for row in rows)), names, matrix, radii, rows)
    return Knowledge(
        sensitivity, covariance, prior_variance, int(arrays["probe_looks"]), int(arrays["updates"])
    )


def _arrays_of(knowledge: Knowledge) -> Arrays:
    sensitivity = knowledge.sensitivity
    return {
        "inverter_names": np.array(sensitivity.inverter_names),
        "rows": np.array([(row.device, row.quantity.value, row.phase.value) for row in sensitivity.rows]),
        "matrix": sensitivity.matrix.astype(STORED_PRECISION, copy=False),
        **({} if sensitivity.uncertainty is None else {"uncertainty": sensitivity.uncertainty}),
        "covariance": knowledge.covariance,
        "prior_variance": np.array(knowledge.prior_variance),
        "probe_looks": np.array(knowledge.probe_looks),
        "updates": np.array(knowledge.updates),
    }


def _contradicts(given: Sensitivity | None, inverter_names: tuple[str, ...], first_guess: Floats) -> bool:
    entries = _own_entries(given, inverter_names)
    return bool((~np.isnan(entries) & (entries != first_guess.astype(STORED_PRECISION))).any())


def _own_entries(given: Sensitivity | None, inverter_names: tuple[str, ...]) -> Floats:
    """What a file says of each inverter's P at its own first phase, or NaN.

    This tells one file from another, and stays the same when the site gains or loses other inverters.
    """
    if given is None or not given.matrix.size:
        return np.full(len(inverter_names), np.nan)
    first_rows = {row.device: at for at, row in reversed(list(enumerate(given.rows)))}
    columns = places(inverter_names, given.inverter_names)
    entries = given.matrix[[first_rows.get(name, 0) for name in inverter_names], columns]
    return np.where(columns < 0, np.nan, entries.astype(STORED_PRECISION).astype(float))
