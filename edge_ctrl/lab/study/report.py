"""The study's report: one HTML page that needs no script and no other file."""

from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

import numpy as np

from edge_ctrl.lab.scenario.loading import Scenario
from edge_ctrl.lab.study.panels import MOST_LINES, Panels, hue
from edge_ctrl.lab.study.run import StudyRun
from edge_ctrl.lab.study.terminal import HEADINGS, figures, remarks
from edge_ctrl.problems import printable

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_METHODS = {
    "none": "No control",
    "ieee1547": "The inverters' own Volt-VAR and Volt-Watt curves",
    "optimum": "The least curtailment, with perfect knowledge",
    "standard": "Feedback, standard update",
    "ridge": "Feedback, ridge update",
    "lasso": "Feedback, lasso update",
}
_LEGEND = {
    "inverter": "One inverter",
    "spread": "Lowest to highest voltage, over every step",
    "limit": "Limit",
    "outside": "Outside the band",
    "event": "Event",
    "produced": "Produced",
    "curtailed": "Curtailed",
}


def report_html(scenario: Scenario, runs: Sequence[StudyRun]) -> Iterator[str]:
    title = escape(printable(f"Study of {Path(*scenario.path.resolve().parts[-2:])}"))
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    yield (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{title}</title>\n<style>\n{style}</style></head>\n<body><main>\n"
        f'<h1>{title}</h1>\n<p class="quiet">{_overview(scenario, runs[0].duration_s)}</p>\n'
    )
    yield from _results(scenario, runs)
    yield from _charts(scenario, runs)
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


def _results(scenario: Scenario, runs: Sequence[StudyRun]) -> Iterator[str]:
    yield f"<h2>Results</h2>\n{_table_start(['Controller', *HEADINGS])}"
    most_outside = max(run.score.outside_pct for run in runs)
    most_curtailed = max(run.score.curtailed_pct for run in runs)
    for number, run in enumerate(runs):
        outside, curtailed, *others = figures(run)
        yield (
            f'<tr><th scope="row"><a href="#run{number}">{escape(run.name)}</a></th>'
            + _bar_cell(outside, run.score.outside_pct, most_outside, "outside")
            + _bar_cell(curtailed, run.score.curtailed_pct, most_curtailed, "curtailed")
            + "".join(f"<td>{figure}</td>" for figure in others)
            + "</tr>\n"
        )
    yield "</tbody></table></div>\n"
    definitions = (
        "Outside is the share of the time in which any true voltage is out of the band. "
        "Curtailed is the share of the available energy that is not produced."
    )
    for line in (definitions, *remarks(runs), *scenario.notes):
        yield f'<p class="quiet">{escape(printable(line))}</p>\n'


def _charts(scenario: Scenario, runs: Sequence[StudyRun]) -> Iterator[str]:
    yield '<h2>Over time</h2>\n<ul class="legend">'
    yield "".join(f'<li><i class="{style}"></i>{label}</li>' for style, label in _LEGEND.items())
    thinned = (
        f" {MOST_LINES} of the inverters are drawn." if len(scenario.setup.inverters) > MOST_LINES else ""
    )
    yield f'</ul>\n<p class="quiet">All rows share their scales. Point at a line for its name.{thinned}</p>\n'
    panels = Panels(scenario.setup, runs)
    for number, run in enumerate(runs):
        method = _METHODS[run.comparison.method]
        yield f'<section id="run{number}"><h3>{escape(run.name)} <span class="quiet">{method}</span></h3>\n'
        for caption, svg in panels.of(run):
            yield f"<figure><figcaption>{caption}</figcaption>{svg}</figure>\n"
        yield "</section>\n"


def _curtailment(scenario: Scenario, runs: Sequence[StudyRun]) -> Iterator[str]:
    inverters = scenario.setup.inverters
    shares_pct = np.column_stack(
        [100 * run.score.curtailed_kwh / np.maximum(run.score.available_kwh, 1e-12) for run in runs]
    )
    yield '<h2>Curtailment per inverter</h2>\n<p class="quiet">As a share of its own available energy.</p>\n'
    yield _table_start(["Inverter", "Bus", "Rating", "Available", *(run.name for run in runs)])
    most_pct, available_kwh = float(shares_pct.max()), runs[0].score.available_kwh
    for at, inverter in enumerate(inverters):
        yield (
            f'<tr><th scope="row"><i class="inverter" style="--hue:{hue(at, len(inverters)):.0f}"></i>'
            f"{escape(inverter.name)}</th><td>{escape(scenario.setup.feeder.bus_label(inverter.bus))}</td>"
            f"<td>{inverter.rated_kw:,g} kW</td>"
            f"<td>{available_kwh[at]:,.1f} kWh</td>"
            + "".join(_bar_cell(f"{pct:.2f} %", pct, most_pct, "curtailed") for pct in shares_pct[at])
            + "</tr>\n"
        )
    yield "</tbody></table></div>\n"


def _table_start(headings: Sequence[str]) -> str:
    cells = "".join(f'<th scope="col">{escape(heading)}</th>' for heading in headings)
    return f'<div class="wide"><table><thead><tr>{cells}</tr></thead><tbody>\n'


def _bar_cell(text: str, value: float, most: float, colour: str) -> str:
    width_pct = 100 * value / most if most > 0 else 0.0
    style = f"--bar:var(--{colour});--width:{width_pct:.1f}%"
    return f'<td class="bar"><span style="{style}">{escape(text)}</span></td>'
