"""The models that report voltage and power, encoded when they are read."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from simulators.devices.device import PhaseMetering, SimulatedDevice, State
from simulators.modbus.bank import ServedBlock
from simulators.sunspec.makes import Make
from simulators.sunspec.models import finest_exponent, new_model

_STATES = {State.ASLEEP: 2, State.RUNNING: 4, State.THROTTLED: 5, State.FAULT: 7, State.STANDBY: 8}
_LINE_PAIRS = {1: 0, 2: 1, 3: 3}
_HEADROOM = 1.35
_CABINET_CELSIUS = 35.0


class Values(NamedTuple):
    """In volts, amperes and watts. None is "no valid value"."""

    volts: float | None = None
    """The mean of the phases, like the next."""
    line_volts: float | None = None
    amps: float | None = None
    """The sum of the phases."""
    watts: float | None = None
    vars: float | None = None
    volt_amps: float | None = None
    power_factor: float | None = None
    hertz: float | None = None
    state: int | None = None
    phases: Sequence[PhaseMetering] = ()


class _Measurements:
    """Subclasses name their model's points."""

    volts_are_signed = False
    sign = 1
    """Of power that is produced, or that flows towards the source."""
    power_scales: tuple[str, str, str]
    """Of the active, reactive and apparent power."""

    def __init__(self, model_id: int, device: SimulatedDevice, make: Make, rated_kva: float) -> None:
        self.block: ServedBlock = new_model(model_id)
        self.block.before_read = self._refresh
        self._device = device
        self._make = make
        self._rated_va = rated_kva * 1e3
        self._line_pairs = _LINE_PAIRS[make.phases] if make.reports_line_to_line else 0
        self._scales_moved = False
        self._set_usual_scales()
        self._put_constants()

    def _put_constants(self) -> None:
        raise NotImplementedError

    def _put(self, values: Values) -> None:
        raise NotImplementedError

    def _refresh(self) -> None:
        values = self._values()
        if "moving_scale_factors" in self._device.faults:
            self._move_scales(values)
        elif self._scales_moved:
            self._set_usual_scales()
        if self._device.has_branch:
            self._fit_scales(values)
        self._put(values)

    def _values(self) -> Values:
        measured, make = self._device.measure().with_power_times(self.sign, self.sign), self._make
        _, p_kw, q_kvar, _, hertz, state, _ = measured
        if state is State.ASLEEP:
            zeros = [PhaseMetering(0, 0, 0, 0)] * make.phases
            return Values(0, 0, 0, 0, 0, 0, 0, 0, _STATES[state], zeros) if make.zeros_at_night else Values()
        phases = measured.on_terminals(make.phases)
        volts = sum(each.volts for each in phases) / len(phases) if measured.phases else measured.volts
        if not volts and make.zeros_show_a_fault:
            state = State.FAULT
        volt_amps = math.hypot(p_kw, q_kvar) * 1e3
        return Values(
            volts,
            volts * make.line_over_phase_volts,
            sum(each.amps for each in phases),
            p_kw * 1e3,
            q_kvar * 1e3,
            volt_amps,
            abs(p_kw) * 1e3 / volt_amps if volt_amps else 1.0,
            hertz,
            _STATES[state],
            phases,
        )

    def _fit_scales(self, values: Values) -> None:
        """A meter has no rating to fix its scale factors, so they follow the size of the flow."""
        self.block.scale("A_SF", finest_exponent(values.amps or 0.0))
        largest_va = sum(math.hypot(each.p_kw, each.q_kvar) for each in values.phases) * 1e3
        for name in self.power_scales:
            self.block.scale(name, finest_exponent(largest_va, finest=0))

    def _set_usual_scales(self) -> None:
        nominal_v, make = self._device.v_nominal_v, self._make
        highest_v = _HEADROOM * nominal_v * make.line_over_phase_volts
        volts = finest_exponent(highest_v, signed=self.volts_are_signed, finest=make.volt_scale_factor)
        self.block.scale("V_SF", volts)
        self.block.scale("A_SF", finest_exponent(_HEADROOM * self._rated_va / nominal_v))
        self.block.scale("Hz_SF", -2)
        for name in self.power_scales:
            self.block.scale(name, finest_exponent(_HEADROOM * self._rated_va, finest=0))
        self._scales_moved = False

    def _move_scales(self, values: Values) -> None:
        sizes = (values.line_volts, values.watts, values.vars, values.volt_amps)
        for name, size in zip(("V_SF", *self.power_scales), sizes, strict=True):
            finest = finest_exponent(size or 0.0, signed=name != "V_SF" or self.volts_are_signed)
            # Whole volts would be too coarse for any real device.
            coarser = self._device.chance.random() < 0.5 and (name != "V_SF" or finest < -1)
            self.block.scale(name, finest + coarser)
        self._scales_moved = True

    def _put_phases(self, pattern: str, values: Values, field: str, factor: float = 1.0) -> None:
        """`pattern` names a phase's point from its letter {0} or its number {1}."""
        for at in range(self._make.phases):
            value = getattr(values.phases[at], field) * factor if values.phases else None
            self.block.put(pattern.format("ABC"[at], at + 1), value)

    def _put_lines(self, names: tuple[str, str, str], value: float | None) -> None:
        for name in names[: self._line_pairs]:
            self.block.put(name, value)


def _times(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


class InverterMeasurements(_Measurements):
    """Models 101 to 103, and 111 to 113."""

    power_scales = ("W_SF", "VAr_SF", "VA_SF")

    def _put_constants(self) -> None:
        for name, exponent in (("PF_SF", -1), ("WH_SF", 0), ("Tmp_SF", -1)):
            self.block.scale(name, exponent)
        self.block.put_all(TmpCab=_CABINET_CELSIUS, WH=1_000_000, Evt1=0, Evt2=0)

    def _put(self, values: Values) -> None:
        self._put_phases("PhVph{0}", values, "volts")
        self._put_lines(("PPVphAB", "PPVphBC", "PPVphCA"), values.line_volts)
        self._put_phases("Aph{0}", values, "amps")
        self.block.put_all(
            A=values.amps,
            W=values.watts,
            VAr=values.vars,
            VA=values.volt_amps,
            PF=_times(values.power_factor, -100 if (values.vars or 0) > 0 else 100),
            Hz=values.hertz,
            St=values.state,
        )


class MeterMeasurements(_Measurements):
    """Models 201 to 204, and 211 to 214. The last of each has no neutral.

    The models leave the sign open. Like a Fronius meter, this one counts import as positive.
    """

    volts_are_signed = True
    sign = -1
    power_scales = ("W_SF", "VAR_SF", "VA_SF")

    def _put_constants(self) -> None:
        self.block.scale("TotWh_SF", 0)
        self.block.put_all(TotWhExp=1_000_000, TotWhImp=1_000_000, Evt=0)

    def _put(self, values: Values) -> None:
        if not self.block.label.endswith("4"):
            self.block.put("PhV", values.volts)
            self._put_phases("PhVph{0}", values, "volts")
        if self._line_pairs:
            self.block.put("PPV", values.line_volts)
        self._put_lines(("PhVphAB", "PhVphBC", "PhVphCA"), values.line_volts)
        self._put_phases("Aph{0}", values, "amps")
        self._put_phases("Wph{0}", values, "p_kw", 1e3)
        self._put_phases("VARph{0}", values, "q_kvar", 1e3)
        self.block.put_all(
            A=values.amps, W=values.watts, VAR=values.vars, VA=values.volt_amps, Hz=values.hertz
        )


class DerMeasurements(_Measurements):
    """Model 701."""

    power_scales = ("W_SF", "Var_SF", "VA_SF")

    def _put_constants(self) -> None:
        for name, exponent in (("PF_SF", -3), ("Tmp_SF", -1)):
            self.block.scale(name, exponent)
        self.block.put_all(ACType=self._make.phases - 1, Alrm=0, DERMode=1, TmpCab=_CABINET_CELSIUS)

    def _put(self, values: Values) -> None:
        self._put_phases("VL{1}", values, "volts")
        self._put_phases("AL{1}", values, "amps")
        self._put_phases("WL{1}", values, "p_kw", 1e3)
        self._put_phases("VarL{1}", values, "q_kvar", 1e3)
        self._put_lines(("VL1L2", "VL2L3", "VL3L1"), values.line_volts)
        producing = values.state in (_STATES[State.RUNNING], _STATES[State.THROTTLED])
        self.block.put_all(
            St=producing,
            InvSt=(values.state or _STATES[State.ASLEEP]) - 1,
            ConnSt=producing,
            W=values.watts,
            Var=values.vars,
            VA=values.volt_amps,
            PF=values.power_factor,
            A=values.amps,
            LNV=values.volts,
            LLV=values.line_volts if self._line_pairs else None,
            Hz=values.hertz,
        )
