"""Every simulated make with registers of its own, by name."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol

from simulators.devices.device import SimulatedDevice
from simulators.devices.inverter import SimulatedInverter
from simulators.modbus.link import ServedUnit
from simulators.vendors import growatt, meters, read_only
from simulators.vendors.huawei import Huawei
from simulators.vendors.solaredge import SolarEdge
from simulators.vendors.sungrow import SungrowSg, sungrow_sh
from simulators.vendors.table import Build, VendorTable


class _Commanded(Protocol):
    def unit(self) -> ServedUnit: ...


COMMANDED: Mapping[str, Callable[[SimulatedInverter, Build], _Commanded]] = {
    "huawei": Huawei,
    "solaredge": SolarEdge,
    "sungrow-sg": SungrowSg,
    "growatt": partial(growatt.Growatt, layout=growatt.MAX),
    "growatt-min": partial(growatt.Growatt, layout=growatt.MIN),
    "growatt-legacy": partial(growatt.Growatt, layout=growatt.OLDEST),
}
READ_ONLY: Mapping[str, Callable[[SimulatedInverter, Build], VendorTable]] = {
    "sungrow-sh": sungrow_sh,
    "solis": read_only.solis_string,
    "solis-hybrid": read_only.solis_hybrid,
    "goodwe": read_only.goodwe_et,
    "goodwe-dt": read_only.goodwe_dt,
    "deye": read_only.deye_string,
    "deye-hybrid-1p": read_only.deye_single_phase_hybrid,
    "deye-hybrid-3p": read_only.deye_three_phase_hybrid,
}
METERS: Mapping[str, Callable[[SimulatedDevice, Build], VendorTable]] = {
    "sdm630": meters.sdm630,
    "em24": meters.em24_e1,
    "em24-rs485": meters.em24_rs485,
    "umg": meters.umg,
    "iem3000": meters.iem3000,
}
VENDOR_KINDS = (*COMMANDED, *READ_ONLY, *METERS)


class PanelOnly:
    """The firmware of an inverter that takes no command over Modbus. Its panel can still limit it."""

    def __init__(self, inverter: SimulatedInverter) -> None:
        self._inverter = inverter

    def restart(self) -> None:
        """Nothing that it knows is volatile."""

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        self._inverter.p.force(None if limit_pct is None else self._inverter.rated_kw * limit_pct / 100)


def usual_unit_id(kind: str) -> int:
    return 247 if kind.startswith("goodwe") else 1


def has_no_timer(kind: str) -> bool:
    return kind.startswith(("growatt", "sungrow-sg"))


def takes_q(kind: str) -> bool:
    return kind in ("huawei", "sungrow-sg")


def turnaround_s(kind: str) -> float:
    """How long a command and the next reading take, on a make that wants a pause between requests."""
    return {"growatt": 3.5, "solis": 0.4, "huawei": 0.4, "sungrow": 0.15}.get(kind.partition("-")[0], 0.0)


def vendor_unit(kind: str, device: SimulatedDevice, build: Build) -> ServedUnit:
    if not isinstance(device, SimulatedInverter):
        return ServedUnit(device, METERS[kind](device, build))
    if kind in COMMANDED:
        return COMMANDED[kind](device, build).unit()
    device.firmware = PanelOnly(device)
    return ServedUnit(device, READ_ONLY[kind](device, build))
