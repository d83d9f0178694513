"""The inverters whose measurements alone are simulated: Solis, GoodWe, and Deye, also sold as Sunsynk."""

from simulators.devices.inverter import SimulatedInverter
from simulators.vendors import table as t
from simulators.vendors.table import HOLDING, I16, I32, INPUT, U16, U32, Build, VendorTable

_SOLIS_GAP_S = 0.3


def solis_string(inverter: SimulatedInverter, build: Build) -> VendorTable:
    table = VendorTable(inverter, "solis")
    table.least_gap_s = _SOLIS_GAP_S
    table.show(INPUT, 35000, U16, 1020)
    table.show(INPUT, 2999, U16, 0x0113)
    table.show(INPUT, 3004, U32, t.watts)
    # A single-phase inverter uses the last of the three.
    terminals = (3035, 3033, 3034) if build.phases == 1 else (3033, 3034, 3035)
    table.show_phases(INPUT, terminals, U16, build.phases, t.volts, 10)
    table.show(INPUT, 3042, U16, t.hertz, 100)
    table.show(INPUT, 3043, U16, t.state_code(running=3, fault=0x1010, idle=0))
    for offset, digits in enumerate((0x1801, 0x0502, 0x2204, inverter.index + 1)):
        table.show(INPUT, 3060 + offset, U16, digits)
    return table


def solis_hybrid(inverter: SimulatedInverter, build: Build) -> VendorTable:
    table = VendorTable(inverter, "solis")
    table.least_gap_s = _SOLIS_GAP_S
    table.show(INPUT, 35000, U16, 2060)
    table.show(INPUT, 33000, U16, 0x3105)
    table.show_text(INPUT, 33004, 16, t.serial_of(inverter))
    table.show_phases(INPUT, (33073, 33074, 33075), U16, build.phases, t.volts, 10)
    table.show(INPUT, 33079, I32, t.watts)
    # As on a 3P-5G, a negative value fills only the lowest 20 bits.
    table.show(INPUT, 33081, I32, lambda measured: round(t.reactive_vars(measured)) & 0xF_FFFF)
    table.show(INPUT, 33094, U16, t.hertz, 100)
    table.show(INPUT, 33095, U16, t.state_code(running=3, fault=0x1010, idle=0))
    return table


def goodwe_et(inverter: SimulatedInverter, build: Build) -> VendorTable:
    table = VendorTable(inverter, "goodwe")
    table.show(HOLDING, 35001, U16, t.stated(inverter, inverter.rated_kw), 1e3)
    table.show_text(HOLDING, 35003, 8, t.serial_of(inverter))
    table.show_text(HOLDING, 35011, 5, "GWSIM-ET")
    table.show_phases(HOLDING, (35121, 35126, 35131), U16, build.phases, t.volts, 10)
    table.show(HOLDING, 35123, U16, t.hertz, 100)
    table.show(HOLDING, 35137, I32, t.watts)
    table.show(HOLDING, 35141, I32, t.reactive_vars)
    table.show(HOLDING, 35187, U16, t.state_code(running=1, fault=3, idle=0))
    return table


def goodwe_dt(inverter: SimulatedInverter, build: Build) -> VendorTable:
    table = VendorTable(inverter, "goodwe")
    table.show_text(HOLDING, 30004, 8, t.serial_of(inverter))
    table.show_text(HOLDING, 30012, 5, "GWSIM-DT")
    table.show_phases(HOLDING, (30118, 30119, 30120), U16, build.phases, t.volts, 10)
    table.show(HOLDING, 30124, U16, t.hertz, 100)
    table.show(HOLDING, 30127, I32, t.watts)
    table.show(HOLDING, 30129, U16, t.state_code(running=1, fault=2, idle=0))
    table.show(HOLDING, 30135, I32, t.reactive_vars)
    return table


def _deye(inverter: SimulatedInverter, *, family: int, rating: int, state: int) -> VendorTable:
    table = VendorTable(inverter, "deye", low_first=True)
    table.show(HOLDING, 0, U16, family)
    table.show_text(HOLDING, 3, 5, t.serial_of(inverter))
    table.show(HOLDING, rating, U32, t.stated(inverter, inverter.rated_kw), 1e4)
    table.show(HOLDING, state, U16, t.state_code(running=2, fault=4, idle=0))
    return table


def deye_string(inverter: SimulatedInverter, build: Build) -> VendorTable:
    table = _deye(inverter, family=0x200, rating=16, state=59)
    table.show_phases(HOLDING, (73, 74, 75), U16, build.phases, t.volts, 10)
    table.show(HOLDING, 79, U16, t.hertz, 100)
    table.show(HOLDING, 86, U32, t.watts, 10)
    return table


def deye_single_phase_hybrid(inverter: SimulatedInverter, build: Build) -> VendorTable:
    table = _deye(inverter, family=0x300, rating=16, state=59)
    table.show(HOLDING, 79, U16, t.hertz, 100)
    table.show_phases(HOLDING, [150], U16, build.phases, t.volts, 10)
    table.show(HOLDING, 175, I16, t.watts)
    return table


def deye_three_phase_hybrid(inverter: SimulatedInverter, build: Build) -> VendorTable:
    table = _deye(inverter, family=0x500, rating=20, state=500)
    table.show_phases(HOLDING, (598, 599, 600), U16, build.phases, t.volts, 10)
    table.show(HOLDING, 609, U16, t.hertz, 100)
    table.show(HOLDING, 636, U16, lambda measured: round(t.watts(measured)) & 0xFFFF)
    table.show(HOLDING, 694, I16, lambda measured: round(t.watts(measured)) >> 16)
    return table
