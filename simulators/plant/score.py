"""How well a run held the band and the limits, and what that cost."""

import math

import numpy as np

from simulators.network.grid import Grid
from simulators.network.powerflow import Floats
from simulators.plant.peaks import Loadings, Peak
from simulators.plant.sample import Sample
from simulators.plant.setup import PlantSetup
from simulators.plant.ten_minutes import TenMinuteMeans

_SECONDS_PER_HOUR = 3600.0


class Score:
    """Judges every phase of every inverter and meter, with no tolerance. It skips those cut off."""

    def __init__(self, setup: PlantSetup) -> None:
        self._band_pu = (setup.v_min_pu, setup.v_max_pu)
        self._peak_room_pu = setup.peak_room_pu
        self._rated_kva = np.array([each.rated_kva or np.inf for each in setup.inverters], dtype=float)
        self.duration_s = 0.0
        self.outside_s = 0.0
        self.below_band_s = self.above_band_s = 0.0
        self.below_peak_band_s = self.above_peak_band_s = 0.0
        """How long any reading was beyond the band by more than the setup's `peak_room_pu`."""
        self.v_min_pu = math.inf
        self.v_max_pu = -math.inf
        self.ten_minutes = TenMinuteMeans(len(setup.devices), *self._band_pu)
        self._available_kws, self._curtailed_kws, self._reactive_kvars = np.zeros((3, len(setup.inverters)))

        self.export_kw = Peak()
        """Of the whole feeder, at its source."""
        self._exported_kws = 0.0
        self._metered = [(at, meter) for at, meter in enumerate(setup.meters) if meter.branch is not None]
        self.meters = {
            meter.name: {
                "export_kw": Peak(meter.export_max_kw),
                "import_kw": Peak(meter.import_max_kw),
                "current_a": Peak(meter.current_max_a),
            }
            for _, meter in self._metered
        }
        """For each meter with a branch. Powers are summed over the phases, and the current is the highest."""

        rated: dict[str, list[int]] = {}
        for at, branch in enumerate(setup.feeder.branches):
            if branch.rated_kva or (branch.element and any(branch.element.rated_pu)):
                rated.setdefault("transformer" if branch.is_transformer else "line", []).append(at)
        self._rated = {
            kind: Loadings(branches, list(map(setup.feeder.branch_label, branches)))
            for kind, branches in rated.items()
        }

    def add(self, dt_s: float, sample: Sample, grid: Grid) -> None:
        """Count one state as lasting `dt_s`. It must be the last that `grid` has read."""
        v_pu = sample.phase_v_pu
        lowest, highest = float(v_pu.min(where=v_pu > 0, initial=math.inf)), float(sample.v_pu.max())
        self.v_min_pu, self.v_max_pu = min(self.v_min_pu, lowest), max(self.v_max_pu, highest or -math.inf)
        self.duration_s += dt_s
        if lowest < self._band_pu[0] or highest > self._band_pu[1]:
            self.outside_s += dt_s
            self.below_band_s += dt_s * (lowest < self._band_pu[0])
            self.above_band_s += dt_s * (highest > self._band_pu[1])
            self.below_peak_band_s += dt_s * (lowest < self._band_pu[0] - self._peak_room_pu)
            self.above_peak_band_s += dt_s * (highest > self._band_pu[1] + self._peak_room_pu)
        self.ten_minutes.add(dt_s, v_pu)
        self.export_kw.add(dt_s, export_kw := grid.export_kw(sample.p_kw))
        self._exported_kws += max(export_kw, 0.0) * dt_s
        # Sun that an inverter is too small for is nobody's curtailment.
        available_kw = np.minimum(sample.p_available_kw, self._rated_kva)
        self._available_kws += available_kw * dt_s
        self._curtailed_kws += (available_kw - sample.p_kw) * dt_s
        self._reactive_kvars += np.abs(sample.q_kvar) * dt_s
        for at, meter in self._metered:
            peaks = self.meters[meter.name]
            export_kw = sum(kw for kw in sample.flow_kw[at].tolist() if not math.isnan(kw))
            peaks["export_kw"].add(dt_s, export_kw)
            peaks["import_kw"].add(dt_s, -export_kw)
            peaks["current_a"].add(dt_s, float(np.fmax.reduce(sample.flow_a[at])))
        if self._rated:
            self._add_loading(dt_s, grid)

    def _add_loading(self, dt_s: float, grid: Grid) -> None:
        loading_pct = grid.loading_pct()
        for loadings in self._rated.values():
            loadings.add(dt_s, loading_pct[loadings.branches])

    @property
    def loading_pct(self) -> dict[str, Peak]:
        """The most loaded "transformer" and "line", if the feeder gives a rating for any."""
        return {kind: loadings.worst() for kind, loadings in self._rated.items()}

    @property
    def outside_pct(self) -> float:
        """The share of the time in which any voltage is out of the band."""
        return 100 * self.outside_s / self.duration_s if self.duration_s else 0.0

    @property
    def curtailed_pct(self) -> float:
        """The share of the available energy that is not produced."""
        available = self._available_kws.sum()
        return float(100 * self._curtailed_kws.sum() / available) if available else 0.0

    @property
    def reactive_mvarh(self) -> float:
        """The reactive energy of all inverters. Injecting and absorbing both count as positive."""
        return float(self.reactive_kvarh.sum() / 1e3)

    @property
    def available_kwh(self) -> Floats:
        """The energy that each inverter could have produced."""
        return self._available_kws / _SECONDS_PER_HOUR

    @property
    def curtailed_kwh(self) -> Floats:
        return self._curtailed_kws / _SECONDS_PER_HOUR

    @property
    def curtailed_shares_pct(self) -> Floats:
        """The share of its own available energy that each inverter did not produce."""
        return 100 * self._curtailed_kws / np.where(self._available_kws > 0, self._available_kws, math.inf)

    @property
    def exported_kwh(self) -> float:
        """What the feeder gave to its source. Imports at other times are not subtracted."""
        return self._exported_kws / _SECONDS_PER_HOUR

    @property
    def reactive_kvarh(self) -> Floats:
        return self._reactive_kvars / _SECONDS_PER_HOUR
