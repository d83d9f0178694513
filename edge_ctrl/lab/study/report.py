"""The study's report: one HTML page that needs no script and no other file."""

from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

from edge_ctrl.lab.scenario.loading import Scenario
from edge_ctrl.lab.study import tables
from edge_ctrl.lab.study.conclusion import finding, kind_of, labelled, verdict, who_is_who
from edge_ctrl.lab.study.hosting import Capacity, Hosting
from edge_ctrl.lab.study.limits import RULE
from edge_ctrl.lab.study.panels import MOST_LINES, Panels, hue
from edge_ctrl.lab.study.run import StudyRun
from edge_ctrl.lab.study.summary import TenMinuteVerdict, ten_minute_means
from edge_ctrl.problems import printable

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_METHODS = {
    "none": "No control",
    "ieee1547": "The inverters' own Volt-VAR and Volt-Watt curves",
    "optimum": "A bound: the least curtailment, with perfect knowledge",
    "standard": "edge-ctrl, standard update",
    "ridge": "edge-ctrl, ridge update",
    "lasso": "edge-ctrl, lasso update",
    "custom": "Your own law",
}
# With more runs side by side, a table would be wider than a sheet of A4.
_MOST_RUNS_ACROSS = 5
_LONGEST_UNBROKEN_WORD = 16
_TABLE_END = "</tbody></table></div>\n"
_LEGEND = {
    "inverter": "One inverter",
    "spread": "Lowest to highest voltage, over every step",
    "limit": "Limit",
    "outside": "Outside the band",
    "event": "Event",
    "produced": "Produced",
    "curtailed": "Curtailed",
}


def report_html(scenario: Scenario, runs: Sequence[StudyRun], hosting: Hosting | None) -> Iterator[str]:
    title = escape(printable(f"Study of {Path(*scenario.path.resolve().parts[-2:])}"))
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    yield (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{title}</title>\n<style>\n{style}</style></head>\n<body><main>\n"
        f"<h1>{title}</h1>\n"
    )
    yield from _conclusion(runs)
    if hosting is not None:
        yield "<h2>Hosting capacity</h2>\n"
        yield from _by_run(hosting.capacities, tables.capacities(hosting.capacities), style="prose")
        yield _remark(" ".join(tables.capacity_remarks(hosting)))
    yield from _results(scenario, runs)
    yield from _charts(scenario, runs)
    yield from _ten_minute_means(scenario, runs)
    yield from _curtailment(scenario, runs)
    yield "</main></body></html>\n"


def _overview(scenario: Scenario, duration_s: float) -> str:
    setup = scenario.setup
    rated_kw = sum(each.rated_kw for each in setup.inverters)
    duration = f"{duration_s / 3600:.4g} h" if duration_s >= 3600 else f"{duration_s:g} s"
    return (
        f"Simulated by edge-ctrl over {duration}. Buses: {len(setup.feeder.buses):,}. "
        f"Inverters: {len(setup.inverters):,}, with {rated_kw:,.0f} kW. "
        f"Inverter lag: {setup.response_time_constant_s:g} s. "
        f"Measurement delay: {setup.measurement_delay_s:g} s. "
        f"Voltage noise: {setup.voltage_noise_pu:g} p.u. Seed: {setup.seed}."
    )


def _conclusion(runs: Sequence[StudyRun]) -> Iterator[str]:
    yield f'<h2>Conclusion</h2>\n<p class="verdict">{escape(verdict(runs))}</p>\n<ul class="findings">\n'
    for run in runs:
        yield f"<li><b>{escape(labelled(run))}</b> {escape(printable(finding(run)))}</li>\n"
    yield "</ul>\n" + _remark(" ".join([*who_is_who(runs), RULE]))


def _results(scenario: Scenario, runs: Sequence[StudyRun]) -> Iterator[str]:
    overview = tables.overview(runs)
    yield f"<h2>Results</h2>\n{_remark(_overview(scenario, runs[0].duration_s))}"
    yield _table_start(["Controller", *overview.headings])
    most_outside = max(run.score.outside_pct for run in runs)
    most_curtailed = max(run.score.curtailed_pct for run in runs)
    for number, (run, (outside, curtailed, *others)) in enumerate(zip(runs, overview.rows, strict=True)):
        yield _row(
            f'<a href="#run{number}">{_text(run.name)}</a> <small>{kind_of(run.method)}</small>',
            _bar_cell(outside, run.score.outside_pct, most_outside, "outside"),
            _bar_cell(curtailed, run.score.curtailed_pct, most_curtailed, "curtailed"),
            *map(_cell, others),
        )
    yield _TABLE_END
    yield from _by_run(runs, tables.voltages_and_loading(runs))
    yield from _by_run(runs, tables.energy(runs))
    for meter in runs[0].score.meters:
        yield from _by_run(runs, tables.meter(runs, meter), f"At {meter}")
    definitions = (
        "Outside is the share of the time in which any true voltage is out of the band. "
        "Curtailed is the share of the available energy that is not produced. "
        "Loading is the highest current against the rating. The export is that at the feeder's source."
    )
    yield from map(_remark, (definitions, *tables.remarks(runs), *scenario.notes))


def _by_run(
    runs: Sequence[StudyRun | Capacity], table: tables.Results, corner: str = "Controller", style: str = ""
) -> Iterator[str]:
    yield _table_start([corner, *table.headings], style)
    for run, cells in zip(runs, table.rows, strict=True):
        yield _row(f"{_text(run.name)} <small>{kind_of(run.method)}</small>", *map(_cell, cells))
    yield _TABLE_END


def _charts(scenario: Scenario, runs: Sequence[StudyRun]) -> Iterator[str]:
    yield '<h2>Over time</h2>\n<ul class="legend">'
    yield "".join(f'<li><i class="{style}"></i>{label}</li>' for style, label in _LEGEND.items())
    thinned = (
        f" {MOST_LINES} of the inverters are drawn." if len(scenario.setup.inverters) > MOST_LINES else ""
    )
    yield f'</ul>\n<p class="quiet">All rows share their scales. Point at a line for its name.{thinned}</p>\n'
    panels = Panels(scenario.setup, runs)
    for number, run in enumerate(runs):
        method = _METHODS[run.method]
        yield f'<section id="run{number}"><h3>{escape(run.name)} <span class="quiet">{method}</span></h3>\n'
        for caption, svg in panels.of(run):
            yield f"<figure><figcaption>{caption}</figcaption>{svg}</figure>\n"
        yield "</section>\n"


def _ten_minute_means(scenario: Scenario, runs: Sequence[StudyRun]) -> Iterator[str]:
    yield "<h2>Ten-minute means per device</h2>\n"
    yield _remark(
        "The lowest and the highest sliding mean on any of the device's phases, and whether they are in the "
        "band. Blocks are the fixed ten minutes of a power-quality recorder."
    )
    for group in _side_by_side(runs):
        yield _table_start(["Device", "1 p.u.", *(run.name for run in group)])
        columns = [ten_minute_means(run) for run in group]
        for device in scenario.setup.devices:
            cells = (_verdict_cell(column[device.name]) for column in columns)
            yield _row(_text(device.name), _cell(f"{device.v_nominal_v:g} V"), *cells)
        yield _TABLE_END


def _verdict_cell(means: TenMinuteVerdict) -> str:
    if means.verdict == "unknown":
        return _cell(tables.UNKNOWN)
    volts = f"{means.lowest_v:.1f} to {means.highest_v:.1f}&nbsp;V"
    blocks = f", {means.blocks_outside} of {means.blocks} blocks" if means.verdict == "outside" else ""
    return f'<td class="{means.verdict}">{volts} <small>{means.verdict}{blocks}</small></td>'


def _curtailment(scenario: Scenario, runs: Sequence[StudyRun]) -> Iterator[str]:
    inverters, available_kwh = scenario.setup.inverters, runs[0].score.available_kwh
    most_pct = max(float(run.score.curtailed_shares_pct.max()) for run in runs)
    yield f"<h2>Curtailment per inverter</h2>\n{_remark('As a share of its own available energy.')}"
    for group in _side_by_side(runs):
        yield _table_start(["Inverter", "Bus", "Phases", "Rating", "Available", *(run.name for run in group)])
        shares_pct = zip(*(run.score.curtailed_shares_pct for run in group), strict=True)
        for at, (inverter, own_pct) in enumerate(zip(inverters, shares_pct, strict=True)):
            place = scenario.setup.feeder.bus_label(inverter.bus), inverter.phases
            yield _row(
                f'<i class="inverter" style="--hue:{hue(at, len(inverters)):.0f}"></i>{_text(inverter.name)}',
                *map(_cell, (*place, f"{inverter.rated_kw:,g} kW", f"{available_kwh[at]:,.1f} kWh")),
                *(_bar_cell(tables.percent(pct), pct, most_pct, "curtailed") for pct in own_pct),
            )
        yield _TABLE_END


def _side_by_side(runs: Sequence[StudyRun]) -> list[Sequence[StudyRun]]:
    return [runs[at : at + _MOST_RUNS_ACROSS] for at in range(0, len(runs), _MOST_RUNS_ACROSS)]


def _remark(text: str) -> str:
    return f'<p class="quiet">{escape(printable(text))}</p>\n'


def _table_start(headings: Sequence[str], style: str = "") -> str:
    cells = "".join(f'<th scope="col">{_text(heading)}</th>' for heading in headings)
    return f'<div class="wide {style}"><table><thead><tr>{cells}</tr></thead><tbody>\n'


def _row(heading: str, *cells: str) -> str:
    return f'<tr><th scope="row">{heading}</th>{"".join(cells)}</tr>\n'


def _cell(text: str) -> str:
    return f"<td>{_text(text)}</td>"


def _text(text: str) -> str:
    """On paper, a word is broken only if it is so long that it could push a column off the sheet."""
    is_long = any(len(word) > _LONGEST_UNBROKEN_WORD for word in text.split())
    return f'<span class="long">{escape(printable(text))}</span>' if is_long else escape(printable(text))


def _bar_cell(text: str, value: float, most: float, colour: str) -> str:
    width_pct = 100 * value / most if most > 0 else 0.0
    style = f"--bar:var(--{colour});--width:{width_pct:.1f}%"
    return f'<td class="bar"><span style="{style}">{escape(text)}</span></td>'
