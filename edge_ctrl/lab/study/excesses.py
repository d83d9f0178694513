"""The band and the meters' limits as rows for the optimum, each of which must stay at or below zero."""

import math

import numpy as np

from edge_ctrl.control.arrays import Floats
from simulators.network.metering import Readings
from simulators.plant.setup import PlantSetup

OVERVOLTAGE, UNDERVOLTAGE, METER_LIMIT = range(3)
# The score has no tolerance, so the answer stays this far inside.
INSET_PU = 1e-5
# A flow as large as the fleet's rating counts as this much voltage, so that all rows have a like size.
_FLEET_PU = 0.1
# A current's limit is a circle. The polygon inside it gives up 0.008 %.
_SIDES = 256
_NOT_BINDING_PU = -1.0
_NUDGE_KW = 1e-3


class Excesses:
    def __init__(self, setup: PlantSetup) -> None:
        self._setup = setup
        self._phases = slice(0, 1 if setup.is_balanced else 3)
        self._pu_per_kw = _FLEET_PU / sum(each.rated_kw for each in setup.inverters)
        self._phase_kv = [phase_v / 1e3 for phase_v in setup.meter_phase_v()]
        flows = np.zeros((len(setup.meters), 3))
        blank = Readings(np.zeros((len(setup.devices), 3)), flows, flows, flows)
        voltages = blank.phase_v_pu[:, self._phases].size
        counts = [voltages, voltages, len(self.of(blank)) - 2 * voltages]
        self.kinds = np.repeat([OVERVOLTAGE, UNDERVOLTAGE, METER_LIMIT], counts)

    def of(self, read: Readings) -> Floats:
        return self._rows(Readings(*(each[..., np.newaxis] for each in read)))[:, 0]

    def per_kw(self, read: Readings, slopes: Readings) -> Floats:
        """How far each row moves with each P and Q, near `read`."""
        pairs = zip(read, slopes, strict=True)
        nudged = Readings(*(value[..., np.newaxis] + _NUDGE_KW * slope for value, slope in pairs))
        return (self._rows(nudged) - self.of(read)[:, np.newaxis]) / _NUDGE_KW

    def _rows(self, read: Readings) -> Floats:
        setup, cases = self._setup, read.phase_v_pu.shape[-1]
        supplied_pu = np.where(read.phase_v_pu > 0, read.phase_v_pu, np.nan)[:, self._phases]
        rows = [supplied_pu - setup.v_max_pu, setup.v_min_pu - supplied_pu]
        for at, meter in enumerate(setup.meters):
            export_kw = np.nansum(read.flow_kw[at], axis=0)
            if meter.export_max_kw is not None:
                rows.append((export_kw - meter.export_max_kw) * self._pu_per_kw)
            if meter.import_max_kw is not None:
                rows.append((-export_kw - meter.import_max_kw) * self._pu_per_kw)
            if meter.current_max_a is not None:
                # A current's magnitude is not linear in the powers, but its two components nearly are.
                angles = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)[:, np.newaxis, np.newaxis]
                kw, kvar = read.flow_kw[at, self._phases], read.flow_kvar[at, self._phases]
                v_pu = supplied_pu[len(setup.inverters) + at]
                along_kw = (kw * np.cos(angles) + kvar * np.sin(angles)) / v_pu
                most_kw = meter.current_max_a * self._phase_kv[at] * math.cos(math.pi / _SIDES)
                rows.append(3 * (along_kw - most_kw) * self._pu_per_kw)
        stacked = np.vstack([each.reshape(-1, cases) for each in rows])
        return np.where(np.isnan(stacked), _NOT_BINDING_PU, stacked + INSET_PU)
