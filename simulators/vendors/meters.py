"""Feeder-head meters. All count import as positive, hence the negative gains on their power."""

from simulators.devices.device import PhaseMetering, SimulatedDevice
from simulators.vendors import table as t
from simulators.vendors.table import F32, HOLDING, I32, INPUT, U16, Build, VendorTable


def _amps(phase: PhaseMetering) -> float:
    return phase.amps


def _three(first: int) -> range:
    return range(first, first + 6, 2)


def sdm630(meter: SimulatedDevice, build: Build) -> VendorTable:
    table = VendorTable(meter, "sdm630")
    table.show_phases(INPUT, _three(0), F32, build.phases, t.volts)
    table.show_phases(INPUT, _three(6), F32, build.phases, _amps)
    table.show_phases(INPUT, _three(12), F32, build.phases, t.watts, -1)
    table.show_phases(INPUT, _three(24), F32, build.phases, t.reactive_vars, -1)
    table.show(INPUT, 52, F32, t.watts, -1)
    table.show(INPUT, 60, F32, t.reactive_vars, -1)
    table.show(INPUT, 70, F32, t.hertz)
    return table


def em24_rs485(meter: SimulatedDevice, build: Build, frequency_address: int = 55) -> VendorTable:
    table = VendorTable(meter, "em24", low_first=True)
    table.show_phases(INPUT, _three(0), I32, build.phases, t.volts, 10)
    table.show_phases(INPUT, _three(12), I32, build.phases, _amps, 1000)
    table.show_phases(INPUT, _three(18), I32, build.phases, t.watts, -10)
    table.show(INPUT, 40, I32, t.watts, -10)
    table.show(INPUT, frequency_address, U16, t.hertz, 10)
    return table


def em24_e1(meter: SimulatedDevice, build: Build) -> VendorTable:
    table = em24_rs485(meter, build, frequency_address=51)
    table.show(INPUT, 11, U16, 1651)
    return table


def umg(meter: SimulatedDevice, build: Build) -> VendorTable:
    table = VendorTable(meter, "umg")
    table.show_phases(HOLDING, _three(19000), F32, build.phases, t.volts)
    table.show_phases(HOLDING, _three(19012), F32, build.phases, _amps)
    table.show_phases(HOLDING, _three(19020), F32, build.phases, t.watts, -1)
    table.show(HOLDING, 19026, F32, t.watts, -1)
    table.show_phases(HOLDING, _three(19036), F32, build.phases, t.reactive_vars, -1)
    table.show(HOLDING, 19042, F32, t.reactive_vars, -1)
    table.show(HOLDING, 19050, F32, t.hertz)
    return table


def iem3000(meter: SimulatedDevice, build: Build) -> VendorTable:
    table = VendorTable(meter, "iem3000")
    table.show_text(HOLDING, 49, 20, "iEM3255")
    table.show_phases(HOLDING, _three(2999), F32, build.phases, _amps)
    table.show_phases(HOLDING, _three(3027), F32, build.phases, t.volts)
    table.show_phases(HOLDING, _three(3053), F32, build.phases, t.watts, -0.001)
    table.show(HOLDING, 3059, F32, t.watts, -0.001)
    table.show(HOLDING, 3067, F32, t.reactive_vars, -0.001)
    table.show(HOLDING, 3109, F32, t.hertz)
    return table
