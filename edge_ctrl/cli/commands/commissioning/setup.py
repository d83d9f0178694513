import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.cli.scanning import finite, scan_address, scan_options
from edge_ctrl.problems import InputError, Problem, RunError, first_few, printable

if TYPE_CHECKING:
    from edge_ctrl.commission.setup.entries import Outcome
    from edge_ctrl.config.site import Site


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@click.argument("urls", metavar="URL...", nargs=-1, required=True)
@scan_options
@click.option(
    "--v-nominal",
    "v_nominal_v",
    metavar="V",
    type=click.FloatRange(10, 1e6),
    callback=finite,
    help="The voltage that counts as 1 p.u., line to neutral. By default a guess from each device.",
)
@json_option
def command(
    site_path: Path,
    urls: tuple[str, ...],
    units: tuple[str, ...],
    register_map: str | None,
    timeout_s: float | None,
    connect_delay_s: float | None,
    v_nominal_v: float | None,
    as_json: bool,
) -> None:
    """Write a shadow site with the Modbus devices at each URL, or add them to SITE. Never writes to a device.

    URL is tcp://HOST:PORT, rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600.

    What SITE holds stays as it is, and a device that it lists is not asked again. Exits 1 if an
    address gave nothing; the others are still added.
    """
    from dataclasses import asdict

    from edge_ctrl.commission.scan import AddressDownError, Found, parse_target
    from edge_ctrl.commission.scan_report import Keys
    from edge_ctrl.commission.setup.entries import Outcome, add_entries, listed_at
    from edge_ctrl.commission.setup.site_text import SiteText
    from edge_ctrl.saving import check_output

    _refuse_other_arguments(site_path, urls)
    parsed = [(url, *parse_target(url, units)) for url in urls]
    targets = {endpoint.place: (url, endpoint, unit_ids) for url, endpoint, unit_ids in parsed}
    check_output(site_path)
    site, outcome = SiteText(site_path).site, Outcome()
    scans: list[tuple[Found, Keys]] = []
    for url, endpoint, unit_ids in targets.values():
        listed = listed_at(site, endpoint, unit_ids)
        outcome.already_listed += [device.name for device in listed]
        unlisted = [unit for unit in unit_ids if all(device.unit != unit for device in listed)]
        if listed and not unlisted:
            continue
        try:
            found, keys = scan_address(url, endpoint, unlisted, register_map, timeout_s, connect_delay_s)
        except RunError as error:
            # A range that is given again has only its empty units left.
            outcome.failures += [] if listed and not isinstance(error, AddressDownError) else [str(error)]
            continue
        scans += [(each, keys | ({"v_nominal_v": v_nominal_v} if v_nominal_v else {})) for each in found]

    # It is read again, since someone may have edited it during a long scan.
    text = SiteText(site_path)
    add_entries(text, scans, outcome)
    if outcome.added:
        text.save()
    if as_json:
        print_json(
            {"site": str(site_path), "created": text.is_new and bool(outcome.added), **asdict(outcome)}
        )
    else:
        click.echo("\n".join(map(printable, _summary(outcome, text.site, site_path))))
    if outcome.failures:
        raise RunError("\n".join(map(printable, outcome.failures)))


def _refuse_other_arguments(site_path: Path, urls: tuple[str, ...]) -> None:
    if site_path.parts and site_path.parts[0].endswith(":"):
        mend = "Name the site file first: edge-ctrl setup site.toml URL..."
        raise InputError(Problem("SITE", "", "this is an address", mend))
    if any(url.startswith(("mqtt://", "mqtts://")) for url in urls):
        mend = "Write the entries of MQTT devices yourself, as docs/mqtt.md shows."
        raise InputError(Problem("URL", "", "a broker cannot be scanned", mend))


def _summary(outcome: "Outcome", site: "Site", path: Path) -> Iterator[str]:
    for each in outcome.added:
        make = " ".join(filter(None, (each.manufacturer, each.model)))
        facts = (
            each.kind,
            make,
            each.rated_kw and f"{each.rated_kw:g} kW",
            f"{each.v_nominal_v:g} V nominal",
        )
        yield f"Added {each.name}: {', '.join(map(str, filter(None, facts)))}"
        yield from (f"  Warning: {warning}" for warning in each.warnings)
    if outcome.already_listed:
        yield f"Already listed: {first_few(outcome.already_listed)}"
    if not outcome.added:
        yield f"{path} is unchanged." if path.exists() else f"{path} was not written."
        return
    yield f"Saved {path}, with inverters: {len(site.inverters)}, meters: {len(site.meters)}."
    quoted = shlex.quote(str(path))
    if not site.inverters:
        yield "Next, add an inverter: a site needs one."
    elif site.mode == "shadow":
        yield "Check the band and each v_nominal_v in it. Then:"
        yield f"  edge-ctrl run {quoted}       to watch; it writes nothing while the mode is shadow"
        yield f'  edge-ctrl verify {quoted}    once you have set mode = "active"; then run it again'
    elif any(each.kind == "inverter" for each in outcome.added):
        yield 'The site is active, so each new inverter has mode = "shadow". A reload starts reading it.'
        yield "To command it, delete that line, stop the service, and test it:"
        yield f"  edge-ctrl verify {quoted} --only NAME"
