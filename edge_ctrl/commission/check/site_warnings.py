"""What an engineer should know about a site file that is valid."""

from collections.abc import Iterator

from edge_ctrl.commission.check.gain_check import gain_warnings
from edge_ctrl.config.connections.serial_lines import serial_line_warnings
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
    count, matrix = len(site.inverters), loaded.sensitivity.matrix
    own = matrix[:count, :count].diagonal() + matrix[:count, count:].diagonal()
    if backwards := [inverter.name for inverter, rise in zip(site.inverters, own, strict=True) if rise < 0]:
        yield f"Check the sensitivity's signs: it has power lowering the voltage at {first_few(backwards)}."
    if site.control.uncertainty_from_sensitivity and loaded.sensitivity.uncertainty is None:
        yield "uncertainty_from_sensitivity has no effect, since the sensitivity file gives no uncertainty."
    yield from gain_warnings(site, loaded.sensitivity)


def warnings_about_devices(site: Site) -> Iterator[str]:
    """The warnings that apply to a relay's file as well as to a site file."""
    if site.mode == "shadow" and any(inverter.mode == "active" for inverter in site.inverters):
        yield 'An inverter has mode = "active", but nothing is written until the site has it too.'
    if untimed := [inverter.name for inverter in site.inverters if inverter.allow_no_revert]:
        yield f"If the gateway dies, its last command may stay for ever on {first_few(untimed)}."
    if site.timeouts.revert_after_s < 3 * site.control.period_s:
        yield "revert_after_s is under three periods, so one missed cycle may let a lease end."
    yield from serial_line_warnings(site.devices, site.control.period_s)
