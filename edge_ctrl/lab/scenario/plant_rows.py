"""A simulated plant's readings as a controller's measurements, and its slopes as a sensitivity."""

from collections.abc import Collection, Sequence

import numpy as np

from edge_ctrl.config.limits import LimitedMeter, MeterLimits
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.measurements import device_rows
from edge_ctrl.control.model import KW_PER_MW
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity
from edge_ctrl.tables.sensitivity import Sensitivity
from simulators.network.loads import PHASES
from simulators.network.metering import Readings
from simulators.plant.sample import Sample
from simulators.plant.setup import Inverter, Meter, PlantSetup

_FLOWS = (Quantity.POWER_KW, Quantity.REACTIVE_POWER_KVAR, Quantity.CURRENT_A)


def limited_meters(setup: PlantSetup) -> list[LimitedMeter]:
    meters = []
    for meter, phase_v in zip(setup.meters, setup.meter_phase_v(), strict=True):
        limits = MeterLimits.model_construct(
            export_max_kw=meter.export_max_kw,
            import_max_kw=meter.import_max_kw,
            current_max_a=meter.current_max_a,
        )
        if limits.has_limit:
            meters.append(LimitedMeter(meter.name, phase_v or meter.v_nominal_v, limits))
    return meters


class PlantRows:
    """A row for each phase of each device, or one for all three on a balanced feeder."""

    def __init__(
        self, setup: PlantSetup, flow_meters: Collection[str] | None = None, *, own_letters: bool = False
    ) -> None:
        """`flow_meters` get rows for their flows too. By default they are the meters with a limit.

        With `own_letters`, a device's first phase is "a" whichever of the grid's it is, as in the field.
        """
        if flow_meters is None:
            flow_meters = [meter.name for meter in limited_meters(setup)]
        self._setup = setup
        self.rows: list[Measurement] = []
        places = []
        devices, meters = len(setup.devices), len(setup.meters)
        for at, device in enumerate(setup.devices):
            has_flows, meter = device.name in flow_meters, at - len(setup.inverters)
            phases = "" if setup.is_balanced and not has_flows else device.phases
            letters = PHASES[: len(phases)] if own_letters else phases
            for row in device_rows(device.name, letters, has_flows=has_flows):
                self.rows.append(row)
                column = 0 if row.phase is Phase.ALL else PHASES.index(phases[letters.index(row.phase.value)])
                if row.is_voltage:
                    places.append(3 * at + column)
                elif row.phase is Phase.ALL:
                    places.append(3 * (devices + len(_FLOWS) * meters) + meter)
                else:
                    places.append(3 * (devices + _FLOWS.index(row.quantity) * meters + meter) + column)
        self._places = np.array(places, dtype=np.intp)

    def values(self, read: Readings | Sample) -> Floats:
        """A value for each row, or a row of slopes for each row."""
        by_phase = np.concatenate([read.phase_v_pu, read.flow_kw, read.flow_kvar, read.flow_a])
        summed_kw = np.add.reduce(read.flow_kw, axis=1, where=~np.isnan(read.flow_kw))
        values: Floats = np.concatenate([by_phase.reshape(-1, *by_phase.shape[2:]), summed_kw])[self._places]
        return values

    def sensitivity(self, slopes: Readings) -> Sensitivity:
        """A current is far from linear in the powers, so it has no row."""
        kept = [at for at, row in enumerate(self.rows) if row.quantity is not Quantity.CURRENT_A]
        rows = tuple(self.rows[at] for at in kept)
        matrix = self.values(slopes)[kept] * [[KW_PER_MW if row.is_voltage else 1.0] for row in rows]
        return Sensitivity(_names(self._setup.devices), _names(self._setup.inverters), matrix, rows=rows)


def _names(devices: Sequence[Inverter | Meter]) -> tuple[str, ...]:
    return tuple(each.name for each in devices)
