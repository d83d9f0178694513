"""SMA's model 123, which is a second view of the settings on its own register map.

SMA's register list maps WMaxLim_Ena to the mode at 40210, and both VArPct_Ena and OutPFSet_Ena to the
mode at 40200. It does not say which code each value stands for. Here 1 selects external control and
0 selects off, so either write replaces an installer's mode.
"""

from collections.abc import Collection

from simulators.devices.inverter import SimulatedInverter
from simulators.modbus import sma
from simulators.sunspec.controls_123 import ImmediateControls
from simulators.sunspec.makes import Make
from simulators.sunspec.ratings import Bases

_SETPOINTS = {"WMaxLimPct": 40023, "VArWMaxPct": 40022, "OutPFSet": 41257}
_ENABLES = {
    "WMaxLim_Ena": (40210, sma.P_EXTERNAL),
    "VArPct_Ena": (40200, sma.Q_EXTERNAL),
    "OutPFSet_Ena": (40200, sma.Q_EXTERNAL_COS_PHI),
}


class SmaControls(ImmediateControls):
    def __init__(self, inverter: SimulatedInverter, make: Make, bases: Bases) -> None:
        super().__init__(inverter, make, bases)
        self.own_map = sma.SmaRegisters(
            inverter, phases=make.phases, max_read_registers=make.rules.max_read_registers
        )
        self.own_map.max_kw = bases.kw
        self.block.before_read = self._show_modes

    def restart(self) -> None:
        self._inverter.halt("disconnected", on=not self.block.get("Conn"))
        self.own_map.restart()

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        self.own_map.take_foreign_limit(limit_pct)

    def _show_modes(self) -> None:
        settings = self.own_map.settings
        self.block.put_all(**{name: settings[at] == mode for name, (at, mode) in _ENABLES.items()})

    def _written(self, names: Collection[str]) -> None:
        if "Conn" in names:
            self._inverter.halt("disconnected", on=not self.block.get("Conn"))
        values = {address: self.block.get(name) for name, address in _SETPOINTS.items() if name in names}
        for name, (address, mode) in _ENABLES.items():
            if name in names:
                values[address] = mode if self.block.get(name) else sma.OFF
        self.own_map.max_kw = self._bases.kw
        self.own_map.take(values)
