"""What an engineer should know about a site file that is valid."""

from collections.abc import Iterator

from edge_ctrl.commission.check.gain_check import covered_by, gain_warnings
from edge_ctrl.commission.check.limit_check import limit_warnings
from edge_ctrl.commission.check.map_check import map_warnings
from edge_ctrl.commission.check.sensitivity_check import sensitivity_warnings
from edge_ctrl.commission.verify.result import in_use, known_ratings, load_record, slow_response_warnings
from edge_ctrl.config.connections.serial_lines import pause_warnings, serial_line_warnings
from edge_ctrl.config.site import Site
from edge_ctrl.problems import first_few
from edge_ctrl.runtime.loaded_site import LoadedSite


def warnings_about(loaded: LoadedSite) -> Iterator[str]:
    site, timeouts = loaded.site, loaded.site.timeouts
    yield from warnings_about_devices(site)
    if site.watchdog.fallback == "fixed":
        yield (
            f'After the service exits, the "fixed" fallback lasts one lease ({timeouts.revert_after_s:g} s) '
            "unless the inverter stores a revert value. Then the inverter is on its own settings."
        )
    if ignored := [device.name for device in site.devices if device.ignore_voltage]:
        yield f"With ignore_voltage, nothing holds the voltage at {first_few(ignored)} in the band."
    record = load_record(site)
    known = known_ratings(record)
    yield from slow_response_warnings(site, record)
    if failed := [each.name for each in in_use(site, record) if each.verdict == "failed"]:
        yield f"{first_few(failed)} failed `verify`, and so may follow neither a setpoint nor the fallback."
    yield from limit_warnings(site, loaded.sensitivity, known)
    if loaded.sensitivity:
        yield from sensitivity_warnings(site, loaded.sensitivity, known)
        yield from gain_warnings(covered_by(site, loaded.sensitivity), loaded.sensitivity)
    elif site.state_dir is None:
        yield "Without a state_dir, what is learned is forgotten at each restart."


def warnings_about_devices(site: Site) -> Iterator[str]:
    """The warnings that apply to a relay's file as well as to a site file."""
    if site.mode == "shadow" and any(inverter.mode == "active" for inverter in site.inverters):
        yield 'An inverter has mode = "active", but nothing is written until the site has it too.'
    if untimed := [inverter.name for inverter in site.inverters if inverter.allow_no_revert]:
        yield f"If the gateway dies, its last command may stay for ever on {first_few(untimed)}."
    if site.timeouts.revert_after_s < 3 * site.control.period_s:
        yield "revert_after_s is under three periods, so one missed cycle may let a lease end."
    yield from serial_line_warnings(site.devices, site.control.period_s)
    yield from pause_warnings(site.devices, site.timeouts.stale_after_s)
    yield from map_warnings(site)
