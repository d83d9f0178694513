"""The models that give ratings and settings: 120, 121 and 702."""

import math

from simulators.devices.channel import Command
from simulators.devices.inverter import SimulatedInverter
from simulators.modbus.bank import ServedBlock
from simulators.sunspec.makes import Make, QMode
from simulators.sunspec.models import finest_exponent, new_model

_SOLAR = 4
_LIMIT_Q_AND_CURVE_MODES = 1 << 0 | 1 << 2 | 1 << 4


class Bases:
    """What percentages refer to. They are read from the registers, so they are rounded as a client's are."""

    def __init__(self, inverter: SimulatedInverter, settings: ServedBlock) -> None:
        self._inverter = inverter
        self._settings = settings
        self._var_point = "VArMaxQ1" if "VArMaxQ1" in settings.points else "VarMaxInj"

    @property
    def kw(self) -> float:
        return self._settings.get("WMax") / 1e3

    def command(self, mode: QMode, percent: float) -> Command:
        if mode == "of_available":
            return lambda: self._inverter.q_available_kvar * percent / 100
        point = {"of_watts": "WMax", "of_vars": self._var_point, "of_va": "VAMax"}[mode]
        return self._settings.get(point) / 1e3 * percent / 100


def nameplate(inverter: SimulatedInverter, make: Make) -> ServedBlock:
    block = new_model(120)
    watts, volt_amps = _nameplate_powers(inverter, make)
    power_factor = inverter.rated_kw / math.hypot(inverter.rated_kw, inverter.q_max_kvar)
    block.put("DERTyp", _SOLAR)
    block.scale("PFRtg_SF", -3)
    block.put_all(PFRtgQ1=-power_factor, PFRtgQ2=power_factor, PFRtgQ3=-power_factor, PFRtgQ4=power_factor)
    _put_fitted(block, "VARtg_SF", VARtg=volt_amps)
    _put_fitted(block, "ARtg_SF", ARtg=volt_amps / inverter.v_nominal_v / make.phases)

    def refresh() -> None:
        _put_fitted(block, "WRtg_SF", WRtg=watts * inverter.faults.factor("misread_rating"))
        _put_quadrants(block, "VArRtg", inverter, make)
        if make.negative_rating_at_night and "night" in inverter.faults:
            block.scale("VArRtg_SF", 1)
            block.put_all(VArRtgQ1=-10, VArRtgQ2=None, VArRtgQ3=None, VArRtgQ4=None)

    block.before_read = refresh
    return block


def settings(inverter: SimulatedInverter, make: Make) -> ServedBlock:
    block = new_model(121)
    _put_fitted(block, "WMax_SF", WMax=inverter.rated_kw * 1e3)
    _put_fitted(block, "VAMax_SF", VAMax=inverter.rated_kva * 1e3)
    _put_fitted(block, "VRef_SF", VRef=inverter.v_nominal_v)
    _put_fitted(block, "VRefOfs_SF", VRefOfs=0)
    _put_quadrants(block, "VArMax", inverter, make)
    _accept_lower_maximum(block, inverter)
    return block


def capacity(inverter: SimulatedInverter, make: Make) -> ServedBlock:
    block = new_model(702)
    watts, volt_amps = _nameplate_powers(inverter, make)
    q_var = inverter.q_max_kvar * 1e3
    line_volts = inverter.v_nominal_v * make.line_over_phase_volts
    _put_fitted(block, "W_SF", WMaxRtg=watts, WMax=inverter.rated_kw * 1e3)
    _put_fitted(block, "VA_SF", VAMaxRtg=volt_amps, VAMax=inverter.rated_kva * 1e3)
    _put_fitted(block, "Var_SF", VarMaxInjRtg=q_var, VarMaxAbsRtg=q_var, VarMaxInj=q_var, VarMaxAbs=q_var)
    _put_fitted(block, "V_SF", VNomRtg=line_volts, VNom=line_volts)
    block.put("CtrlModes", _LIMIT_Q_AND_CURVE_MODES if q_var else 1)
    _accept_lower_maximum(block, inverter)
    block.before_read = lambda: block.put("WMaxRtg", watts * inverter.faults.factor("misread_rating"))
    return block


def _nameplate_powers(inverter: SimulatedInverter, make: Make) -> tuple[float, float]:
    size = 1e3 * make.nameplate_over_setting
    return inverter.rated_kw * size, inverter.rated_kva * size


def _put_fitted(block: ServedBlock, scale: str, **values: float) -> None:
    block.scale(scale, finest_exponent(max(map(abs, values.values())), finest=-1))
    block.put_all(**values)


def _put_quadrants(block: ServedBlock, stem: str, inverter: SimulatedInverter, make: Make) -> None:
    injected = inverter.q_max_kvar * 1e3
    absorbed = injected if make.positive_q4_rating else -injected
    quadrants = enumerate((injected, injected, absorbed, absorbed), start=1)
    _put_fitted(block, f"{stem}_SF", **{f"{stem}Q{number}": value for number, value in quadrants})


def _accept_lower_maximum(block: ServedBlock, inverter: SimulatedInverter) -> None:
    highest_w = block.get("WMax")
    block.accept("WMax", highest_w, 0, highest_w)
    block.in_flash.add("WMax")
    block.after_write = lambda _: inverter.cap(
        block.get("WMax") / 1e3 if block.get("WMax") < highest_w else math.inf
    )
