"""Model 122's status, and the inverter's own Volt-VAR curve in models 126 and 705."""

from collections.abc import Collection, Sequence

from simulators.devices.device import State
from simulators.devices.inverter import SimulatedInverter
from simulators.modbus.bank import ServedBlock
from simulators.sunspec.makes import Make
from simulators.sunspec.models import CURVE_POINTS_705, finest_exponent, new_model

_CONNECTED_AND_AVAILABLE, _OPERATING = 0b011, 0b100
_PERCENT_OF_WATTS = {126: 1, 705: 0}
_MOST_POINTS = {126: 20, 705: CURVE_POINTS_705}


def status(inverter: SimulatedInverter, make: Make) -> ServedBlock:
    block = new_model(122)
    for name in ("VArAval_SF", "WAval_SF") if make.reports_available_power else ("VArAval_SF",):
        block.scale(name, finest_exponent(inverter.rated_kva * 1e3, finest=0))

    def refresh() -> None:
        measured = inverter.measure()
        producing = measured.state in (State.RUNNING, State.THROTTLED)
        fixed_p, fixed_q = inverter.p.command is not None, inverter.q.command is not None
        block.put_all(
            PVConn=_CONNECTED_AND_AVAILABLE | _OPERATING * producing,
            StorConn=0,
            ECPConn=producing,
            VArAval=inverter.q_available_kvar * 1e3,
            StActCtl=fixed_p | fixed_q << 1 | (inverter.local_curve_on and not fixed_q) << 3,
        )
        if make.reports_available_power:
            block.put("WAval", measured.p_available_kw * 1e3)

    block.before_read = refresh
    return block


def volt_var(model_id: int, inverter: SimulatedInverter, curve: Sequence[tuple[float, float]]) -> ServedBlock:
    """The plant's curve, which can be switched but not changed."""
    block = new_model(model_id)
    switch, selector = ("ModEna", "ActCrv") if model_id == 126 else ("Ena", "AdptCrvReq")
    block.accept_one_of(switch, inverter.local_curve_on, (0, 1))
    block.accept_one_of(selector, 1, (1,))
    block.in_flash.update((switch, selector))
    block.scale("V_SF", -1)
    block.scale("DeptRef_SF", -1)
    if model_id == 705:
        block.scale("RspTms_SF", 0)
        block.put("AdptCrvRslt", 1)
    shown = curve[: _MOST_POINTS[model_id]]
    block.put_all(NCrv=1, NPt=_MOST_POINTS[model_id])
    for name, value in (("ActPt", len(shown)), ("DeptRef", _PERCENT_OF_WATTS[model_id]), ("ReadOnly", 1)):
        block.put(f"curve.{name}", value)
    for number, (v_pu, q_share) in enumerate(shown, start=1):
        block.put(f"curve.V{number}", 100 * v_pu)
        block.put(f"curve.VAr{number}", 100 * q_share)

    def apply(written: Collection[str]) -> None:
        if switch in written:
            inverter.local_curve_on = bool(block.get(switch))

    block.before_read = lambda: block.put(switch, inverter.local_curve_on)
    block.after_write = apply
    return block
