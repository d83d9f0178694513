"""The report as one HTML file, with no script and nothing loaded from elsewhere."""

import base64
import hashlib
from collections.abc import Iterator
from pathlib import Path

from edge_ctrl.observe.history.time_range import duration_text, local_time, time_text
from edge_ctrl.observe.report import tables
from edge_ctrl.observe.report.charts import power_chart, voltage_chart
from edge_ctrl.observe.report.figures import Report
from edge_ctrl.observe.report.markup import Content, Markup, tag
from edge_ctrl.observe.report.tables import amount, number, table
from edge_ctrl.observe.status.document import Json

_STATIC = Path(__file__).parents[1] / "web" / "static"
_MOST_EPISODES = 100

_SHADOW_CAVEAT = (
    "Nothing was sent to these inverters. The sensitivity stood in for the feeder's response, "
    "so the amounts are only as good as that model. The voltages in this report are as measured."
)
_METHOD = (
    "Time outside the band is time in which any good reading, on any phase, was beyond a limit; its share is "
    "of the time with a good reading. Energy lost is an estimate: the available power, from the inverter or "
    "as the controller inferred it, less the larger of the limit and the output, while readings were good. "
    "It misses sun that returns to one inverter while that is limited, and is not fit for billing. "
    "Availability is the share of the recorded time in which a device answered, asleep or awake. "
    "Writes count commands, lease renewals included. Shaded gaps in the charts were not recorded."
)


def headlines(figures: Json) -> list[tuple[str, str, str]]:
    """Each is a label, a figure and a remark."""
    low, high = number(figures["v_low_pu"], 4), number(figures["v_high_pu"], 4)
    outside = f"{number(figures['outside_pct'], 2, '%')} of the time; {low} to {high} p.u."
    produced = f"{amount(figures['produced_kwh'])} kWh produced"
    lost = ("Energy lost, estimated", f"{amount(figures['lost_kwh'])} kWh")
    remark = f"{number(figures['curtailed_pct'], 2, '%')} of the total; {produced}"
    if all(inverter["mode"] == "shadow" for inverter in figures["inverters"]):
        lost = ("Would have been lost", f"{amount(figures['would_lose_kwh'])} kWh")
        remark = f"estimated, of {produced}"
    recorded = f"of the devices, over {duration_text(figures['recorded_s'])} recorded"
    return [
        ("Outside the band", duration_text(figures["outside_s"]), outside),
        (*lost, remark),
        ("Availability", number(figures["availability_pct"], 1, "%"), recorded),
        ("Writes", number(figures["writes"]), f"{number(figures['errors'])} failed requests"),
    ]


def period_text(figures: Json) -> str:
    return f"{time_text(figures['from_s'])} to {time_text(figures['to_s'])} {local_time(figures['to_s']):%Z}"


def report_page(report: Report, site_name: str) -> str:
    style = (_STATIC / "theme.css").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"edge-ctrl report: {site_name}"),
        tag("style", Markup(style)),
    )
    icon = Markup((_STATIC / "icon.svg").read_text(encoding="utf-8"))
    brand = tag(
        "div", icon, tag("h1", "edge-ctrl report"), tag("span", site_name, class_="muted"), class_="brand"
    )
    header = tag("header", brand, tag("span", period_text(report.figures), class_="muted"))
    body = tag("body", header, tag("main", _sections(report)), tag("footer", _METHOD))
    return f"<!doctype html>\n{tag('html', tag('head', head), body, lang='en')}\n"


def _sections(report: Report) -> Iterator[Content]:
    figures = report.figures
    if damaged := figures["damaged_blocks"]:
        yield tag("p", f"{damaged} damaged blocks of the history are left out.", class_="banner bad")
    yield tag("div", map(_figure, headlines(figures)), class_="figures")
    yield from _charts(report)
    inverters = sorted(figures["inverters"], key=lambda inverter: -inverter["lost_kwh"])
    active, shadow = ([i for i in inverters if i["mode"] == mode] for mode in ("active", "shadow"))
    if active:
        yield _card("Inverters", table(tables.ACTIVE_INVERTERS, active))
        yield _episodes("Curtailment", figures, "active")
    if shadow:
        yield _card("What would have been commanded", table(tables.SHADOW_COMMANDS, shadow), _SHADOW_CAVEAT)
        yield _episodes("When it would have curtailed", figures, "shadow")
        yield _card("Inverters in shadow mode", table(tables.SHADOW_INVERTERS, shadow))
    if figures["meters"]:
        yield _card("Meters", table(tables.METERS, figures["meters"]))
    shown, count = len(figures["events"]), figures["event_count"]
    note = (
        f"The latest {shown} of {count:,}. Choose a shorter period to see others." if count > shown else None
    )
    yield (
        _card("Events", table(tables.EVENTS, figures["events"]), note)
        if count
        else _card("Events", None, "None.")
    )


def _charts(report: Report) -> Iterator[Content]:
    band_pu, *earlier = report.figures["bands_pu"]
    note = (
        "The band changed in this period. The last is drawn; each time is judged by its own."
        if earlier
        else None
    )
    band = f"Band, {band_pu[0]:g} to {band_pu[1]:g}"
    keys = {"voltage-high": "Highest", "voltage-low": "Lowest", "limit": band}
    yield _card("Voltage, p.u.", voltage_chart(report.trend, band_pu), note, keys)
    keys = {"produced": "Produced", "curtailed": "Curtailed", "reactive": "Reactive"}
    if report.figures["would_lose_kwh"]:
        keys["would-curtail"] = "Would be curtailed"
    yield _card("Power, kW and kvar", power_chart(report.trend), None, keys)


def _episodes(title: str, figures: Json, mode: str) -> Markup:
    episodes = [episode for episode in figures["episodes"] if episode["mode"] == mode]
    if not episodes:
        return _card(title, None, "None in this period.")
    largest = sorted(episodes, key=lambda episode: -episode["lost_kwh"])[:_MOST_EPISODES]
    note = f"The largest {len(largest)} of {len(episodes):,}." if len(episodes) > len(largest) else None
    return _card(title, table(tables.EPISODES, sorted(largest, key=lambda episode: episode["from_s"])), note)


def _figure(headline: tuple[str, str, str]) -> Markup:
    label, value, remark = headline
    return tag("section", tag("h2", label), tag("strong", value), tag("p", remark), class_="card figure")


def _card(
    title: str, content: Content, note: str | None = None, keys: dict[str, str] | None = None
) -> Markup:
    legend = keys and tag(
        "ul", (tag("li", text, class_=f"key-{key}") for key, text in keys.items()), class_="legend"
    )
    head = tag("div", tag("h2", title), legend, class_="card-head")
    return tag("section", head, note and tag("p", note, class_="note"), content, class_="card")
