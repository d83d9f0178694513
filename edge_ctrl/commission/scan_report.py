"""What a scan found, as JSON and as entries for a site file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from statistics import fmean

from device_drivers.contract import Control, OperatingState, Reading
from edge_ctrl.commission.scan import Found, live_values
from edge_ctrl.config.toml.writer import toml_lines
from edge_ctrl.problems import printable

Keys = Mapping[str, str | float]

# Line to neutral. 208 and 240 V are single-phase inverters between two lines; 462 V is an 800 V plant.
_STANDARDS_V = (110, 120, 208, 220, 230, 240, 277, 347, 400, 462)
# The feeders that need this controller run high.
_LIKELY_PU = (0.9, 1.15)


def guess_nominal_v(reading: Reading, stated_v: float | None) -> int | None:
    """The first that the reading bears out: the device's own figure, the usual one, or the nearest."""
    if stated_v:
        stated_v = next((each for each in _STANDARDS_V if abs(stated_v / each - 1) < 0.005), stated_v)
    volts = reading.phase_voltages_v
    if not volts:
        return round(stated_v) if stated_v and stated_v >= 10 else None
    measured_v = fmean(volts)
    usual_v = _usual_v(reading.frequency_hz, len(volts))
    nearest_v = min(_STANDARDS_V, key=lambda standard_v: abs(measured_v / standard_v - 1))
    lowest_pu, highest_pu = _LIKELY_PU
    candidates_v = filter(None, (stated_v, *usual_v, nearest_v))
    return next((round(each) for each in candidates_v if lowest_pu <= measured_v / each <= highest_pu), None)


def _usual_v(frequency_hz: float | None, phase_count: int) -> tuple[int, ...]:
    if (frequency_hz or 50) >= 55:
        return 120, 240 if phase_count == 1 else 277
    # Grids with 230 V between their lines, as in Belgium and Norway, would pass for a high 120 V.
    return (230, 133) if frequency_hz and phase_count == 3 else (230,)


def as_json(found: Sequence[Found], connection: Keys) -> list[dict[str, object]]:
    """`connection` holds the keys that every entry shares, such as `url`."""
    return [_as_json(each, found, connection) for each in found]


def _as_json(found: Found, everything: Sequence[Found], connection: Keys) -> dict[str, object]:
    description, reading, in_force = found.description, found.reading, found.in_force
    volts = reading.phase_voltages_v
    return {
        "unit": found.unit,
        "subdevice": found.subdevice,
        "kind": "meter" if found.is_meter else "inverter",
        "manufacturer": description.manufacturer,
        "model": description.model,
        "serial": description.serial,
        "firmware": description.firmware,
        "profile": description.profile,
        "register_map": found.recognised_as or connection.get("register_map"),
        "sunspec_models": list(found.models),
        "state": reading.state.value,
        "v_v": _tidy(fmean(volts)) if volts else None,
        "phase_voltages_v": [_tidy(each) for each in volts],
        "v_nominal_v": guess_nominal_v(reading, description.v_nominal_v),
        "frequency_hz": _tidy(reading.frequency_hz),
        "p_kw": _tidy(reading.p_kw),
        "q_kvar": _tidy(reading.q_kvar),
        "phase_currents_a": [_tidy(each) for each in reading.phase_currents_a],
        "phase_p_kw": [_tidy(each) for each in reading.phase_p_kw],
        "positive": description.positive,
        **{name: _tidy(value) for name, value in asdict(description.ratings).items()},
        "p_control": _control_json(description.p_control),
        "q_control": _control_json(description.q_control),
        "p_limit_kw": _tidy(in_force.p_limit_kw),
        "p_limit_timer_s": in_force.p_limit_timer_s,
        "local_curve_on": in_force.local_curve_on,
        "warnings": list(warnings_about(found, everything)),
        "site_entry": "\n".join(_entry(found, connection)) + "\n",
    }


def _control_json(control: Control | None) -> dict[str, object] | None:
    return {**asdict(control), "resolution": _tidy(control.resolution)} if control else None


def _tidy(value: float | None) -> float | None:
    """Drops the digits that scaling by a power of ten adds."""
    return None if value is None else float(f"{value:.7g}")


def as_toml(found: Sequence[Found], connection: Keys) -> str:
    """Each entry under a comment that describes the device, so that it can be added to a site file."""
    blocks = []
    for each in found:
        facts = [*_facts(each), *(f"  Warning: {text}" for text in warnings_about(each, found))]
        blocks.append("\n".join([*(f"# {printable(line)}" for line in facts), *_entry(each, connection)]))
    return "\n" + "\n\n".join(blocks)


def _facts(found: Found) -> Iterator[str]:
    about, reading, ratings = found.description, found.reading, found.description.ratings
    name = " ".join(filter(None, (about.manufacturer, about.model))) or "unnamed device"
    labelled = (("serial", about.serial), ("firmware", about.firmware), ("profile", about.profile))
    yield f"Unit {found.unit}: " + ", ".join([name, *(f"{label} {text}" for label, text in labelled if text)])
    if found.models:
        yield f"  Models    {' '.join(map(str, found.models))}"
    yield f"  Now       {live_values(reading)}"
    if found.is_meter:
        yield from _meter_facts(found)
    yield from (f"  Note      {caveat}" for caveat in (found.layout.caveats if found.layout else ()))
    if found.is_meter:
        return
    rated = _listed(
        (ratings.rated_kw, "kW"),
        (ratings.rated_kva, "kVA"),
        (ratings.q_inject_kvar, "kvar injected"),
        (ratings.q_absorb_kvar, "kvar absorbed"),
    )
    yield f"  Ratings   {', '.join(rated) or 'not reported'}"
    yield f"  P limit   {_control_text(about.p_control, 'kW')}"
    yield f"  Q         {_control_text(about.q_control, 'kvar')}"
    yield f"  In force  {', '.join(_in_force(found))}"


def _meter_facts(found: Found) -> Iterator[str]:
    """What a limit rests on. A current transformer that faces the wrong way shows only in its own phase."""
    reading, positive = found.reading, found.description.positive
    for label, values, unit in (
        ("Currents", reading.phase_currents_a, "A"),
        ("Powers", reading.phase_p_kw, "kW"),
    ):
        shown = " / ".join(f"{value:zg}" for value in values)
        yield f"  {label:<9} " + (f"{shown} {unit}" if values else "not given by phase")
    assumed = 'assumed to be import. If it is export, add positive = "export"'
    yield f"  Sign      positive power is {positive or assumed}"


def _listed(*values: tuple[float | None, str]) -> list[str]:
    return [f"{value:g} {unit}" for value, unit in values if value is not None]


def _control_text(control: Control | None, unit: str) -> str:
    if control is None or control.hindrance:
        return "not usable"
    timer = "with a revert timer" if control.has_revert_timer else "with no revert timer"
    return f"in steps of {control.resolution:.3g} {unit}, {timer}{' and value' * control.stores_revert_value}"


def _in_force(found: Found) -> Iterator[str]:
    limit_kw, timer_s = found.in_force.p_limit_kw, found.in_force.p_limit_timer_s
    if limit_kw is None:
        yield "no limit that can be read back"
    else:
        yield f"a limit of {limit_kw:g} kW " + (
            f"that reverts after {timer_s:g} s" if timer_s else "with no timer"
        )
    if found.in_force.local_curve_on is not None:
        yield f"its own Volt-VAR curve is {'on' if found.in_force.local_curve_on else 'off'}"


def warnings_about(found: Found, everything: Sequence[Found]) -> Iterator[str]:
    yield from found.description.warnings
    if found.reading.state is OperatingState.RUNNING and max(found.reading.phase_voltages_v, default=0) < 1:
        doubt = "it is not the device that this map describes" if found.layout else "it cannot be used"
        yield f"It shows no voltage. Unless its supply is off, {doubt}."
    if (control := found.description.p_control) and control.hindrance:
        yield f"It takes no limit, because {control.hindrance}."
    if found.in_force.p_limit_kw is not None:
        yield "A limit is in force. edge-ctrl leaves the power alone while someone else's limit stands."
    for quantity, setting in (("power", found.in_force.foreign_p), ("Q", found.in_force.foreign_q)):
        if setting:
            yield f"edge-ctrl leaves its {quantity} alone while {setting}, which may be someone else's."
    twin = next(each for each in everything if identity(each) == identity(found))
    if twin is not found and found.description.serial:
        yield f"Unit {twin.unit} has the same serial number. If it is one device, keep one entry."


def identity(found: Found) -> tuple[object, ...]:
    return found.description.manufacturer, found.description.serial, found.subdevice, found.is_meter


def _entry(found: Found, connection: Keys) -> Iterator[str]:
    about = found.description
    yield "[[meter]]" if found.is_meter else "[[inverter]]"
    keys = {"name": _name(found, str(connection["url"])), **connection, "unit": found.unit}
    if found.recognised_as:
        keys |= {"driver": "registers", "register_map": found.recognised_as}
    if found.is_only_read:
        keys["mode"] = "shadow"
    if found.subdevice > 1:
        keys["subdevice"] = found.subdevice
    yield from toml_lines(keys)
    if "v_nominal_v" not in keys:
        yield _nominal_line(guess_nominal_v(found.reading, about.v_nominal_v))
    if found.is_meter or found.is_only_read:
        return
    if found.layout and found.layout.q_command and found.layout.q_command.needs_sign:
        yield "# q_max_kvar =  # to use its Q too, give this and run verify, which measures the sign"
    if about.ratings.rated_kw is None:
        yield "# rated_kw =  # the device reports none"
    if any(control and not control.has_revert_timer for control in (about.p_control, about.q_control)):
        yield "# allow_no_revert = true  # needed to command it: a command would outlive the controller"


def _nominal_line(guess_v: int | None) -> str:
    if guess_v is None:
        return "# v_nominal_v =  # required, line to neutral; the device gave nothing to guess it from"
    return f"v_nominal_v = {guess_v}  # line to neutral; a guess, so check it"


def _name(found: Found, url: str) -> str:
    """Differs between endpoints too, so that the drafts of several scans fit one file."""
    place = url.partition("://")[2].partition("?")[0].rstrip("/").rpartition("/")[2].removesuffix(":502")
    words = "".join(char if char.isascii() and char.isalnum() else " " for char in place).split()
    suffix = f"-u{found.unit}" + (f"-{found.subdevice}" if found.subdevice > 1 else "")
    return f"{'meter' if found.is_meter else 'pv'}-{'-'.join(words)[-44:]}{suffix}"
