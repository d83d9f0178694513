"""The parts that the report and a customer's statement share: one HTML file that loads nothing."""

import base64
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from edge_ctrl.observe.history.time_range import local_time, time_text
from edge_ctrl.observe.report.charts import power_chart, voltage_chart
from edge_ctrl.observe.report.figures import Report
from edge_ctrl.observe.report.markup import Content, Markup, tag
from edge_ctrl.observe.report.tables import TEN_MINUTES, Column, table
from edge_ctrl.observe.status.document import Json

Headline = tuple[str, str, str]
"""A label, a figure and a remark."""

_STATIC = Path(__file__).parents[1] / "web" / "static"
_STYLES = (_STATIC / "theme.css", Path(__file__).with_name("report.css"))
_MOST_EPISODES = 100
_TEN_MINUTE_METHOD = (
    "Each phase's mean over each of the clock's ten-minute blocks, against the band. "
    "A block is judged only if good readings cover eight minutes of it."
)


def period_text(figures: Json) -> str:
    first_zone, last_zone = (f" {local_time(figures[key]):%Z}" for key in ("from_s", "to_s"))
    start = time_text(figures["from_s"]) + (first_zone if first_zone != last_zone else "")
    return f"{start} to {time_text(figures['to_s'])}{last_zone}"


def document(title: str, subject: str, figures: Json, sections: Content, footer: str) -> str:
    style = "".join(path.read_text(encoding="utf-8") for path in _STYLES)
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title}: {subject}"),
        tag("style", Markup(style)),
    )
    icon = Markup((_STATIC / "icon.svg").read_text(encoding="utf-8"))
    brand = tag("div", icon, tag("h1", title), tag("span", subject, class_="muted"), class_="brand")
    header = tag("header", brand, tag("span", period_text(figures), class_="muted"))
    damaged = figures["damaged_blocks"]
    warning = tag("p", f"{damaged} damaged blocks of the history are left out.", class_="banner bad")
    body = tag("body", header, tag("main", warning if damaged else None, sections), tag("footer", footer))
    return f"<!doctype html>\n{tag('html', tag('head', head), body, lang='en')}\n"


def headline_cards(headlines: Iterable[Headline]) -> Markup:
    cards = (
        tag("section", tag("h2", label), tag("strong", value), tag("p", remark), class_="card figure")
        for label, value, remark in headlines
    )
    return tag("div", cards, class_="figures")


def chart_cards(report: Report, v_nominal_v: float | None = None) -> Iterator[Markup]:
    """With `v_nominal_v`, the voltage is drawn in volts."""
    unit, factor = ("V", v_nominal_v) if v_nominal_v else ("p.u.", 1.0)
    (low_pu, high_pu), *earlier = report.figures["bands_pu"]
    band = low_pu * factor, high_pu * factor
    note = "The band changed in this period. The last is drawn; each time is judged by its own."
    keys = {"voltage-high": "Highest", "voltage-low": "Lowest", "limit": f"Band, {band[0]:g} to {band[1]:g}"}
    yield card(f"Voltage, {unit}", voltage_chart(report.trend, band, factor), note if earlier else None, keys)
    keys = {"produced": "Produced", "curtailed": "Curtailed", "reactive": "Reactive"}
    if report.figures["would_lose_kwh"]:
        keys["would-curtail"] = "Would be curtailed"
    note = "Curtailment of an unknown amount is not drawn."
    yield card(
        "Power, kW and kvar",
        power_chart(report.trend),
        note if report.figures["loss_unknown_s"] else None,
        keys,
    )


def ten_minute_card(figures: Json) -> Markup:
    rows = [device | device["ten_minutes"] for device in (*figures["inverters"], *figures["meters"])]
    if not any(row["blocks"] for row in rows):
        return card("Ten-minute means", None, f"None in this period. {_TEN_MINUTE_METHOD}")
    rows.sort(key=lambda row: (-row["blocks_outside"], row["blocks"] > 0, -(row["high_pu"] or 0)))
    return card("Ten-minute means", table(TEN_MINUTES, rows), _TEN_MINUTE_METHOD)


def episode_card(title: str, columns: Sequence[Column], figures: Json, mode: str) -> Markup:
    episodes = [episode for episode in figures["episodes"] if episode["mode"] == mode]
    if not episodes:
        return card(title, None, "None in this period.")
    largest = sorted(episodes, key=lambda episode: -(episode["lost_kwh"] or 0))[:_MOST_EPISODES]
    note = f"The largest {len(largest)} of {len(episodes):,}." if len(episodes) > len(largest) else None
    return card(title, table(columns, sorted(largest, key=lambda episode: episode["from_s"])), note)


def card(title: str, content: Content, note: str | None = None, keys: dict[str, str] | None = None) -> Markup:
    legend = keys and tag(
        "ul", (tag("li", text, class_=f"key-{key}") for key, text in keys.items()), class_="legend"
    )
    head = tag("div", tag("h2", title), legend, class_="card-head")
    return tag("section", head, note and tag("p", note, class_="note"), content, class_="card")
