"""Builds the bench's devices that have their maker's own registers, or those of a capture."""

from device_drivers.profiles import shipped_maps
from edge_ctrl.commission.capture.file import read_capture
from edge_ctrl.config.toml.writer import Keys
from edge_ctrl.lab.bench.plan import Placement
from simulators.devices.device import SimulatedDevice
from simulators.devices.inverter import SimulatedInverter
from simulators.modbus.link import ServedUnit
from simulators.vendors.captured import CapturedRegisters, Moment
from simulators.vendors.catalogue import READ_ONLY, PanelOnly, has_no_timer, usual_unit_id, vendor_unit
from simulators.vendors.table import Build


def vendor_device(placed: Placement, device: SimulatedDevice) -> tuple[ServedUnit, int, Keys]:
    """Return it with its usual unit id, and the keys that its entry in a site file needs."""
    keys: Keys = {"driver": "registers", "register_map": placed.kind}
    if placed.kind in READ_ONLY:
        keys["mode"] = "shadow"
    if has_no_timer(placed.kind):
        keys["allow_no_revert"] = True
    unit = vendor_unit(placed.kind, device, Build(placed.options.phases or 3, placed.variant))
    return unit, usual_unit_id(placed.kind), keys


def captured_device(placed: Placement, device: SimulatedDevice) -> tuple[ServedUnit, int, Keys]:
    """Like `vendor_device`. Its readings are the file's, and have nothing to do with the plant."""
    assert placed.capture
    capture = read_capture(placed.capture)
    trace = [Moment(step.at_s, step.words(), step.failed) for step in capture.trace]
    if isinstance(device, SimulatedInverter):
        device.firmware = PanelOnly(device)
    is_mapped = capture.register_map in shipped_maps()
    keys: Keys = {"driver": "registers", "register_map": capture.register_map} if is_mapped else {}
    return ServedUnit(device, CapturedRegisters(capture.words(), trace)), capture.unit, keys
