"""The operator's report on the whole site."""

from collections.abc import Iterator

from edge_ctrl.observe.history.time_range import duration_text
from edge_ctrl.observe.report import layout, tables
from edge_ctrl.observe.report.figures import Report
from edge_ctrl.observe.report.layout import Headline, card
from edge_ctrl.observe.report.markup import Content
from edge_ctrl.observe.report.tables import amount, number, table
from edge_ctrl.observe.status.document import Json

_MOST_ORDERS = 100
# Every device is missing for a moment at a start, which is not worth a remark.
_WHOLE_SHARE = 0.99
_OF_LIMITS = ("over_limit_s", "unchecked_s")
_SHADOW_CAVEAT = (
    "Nothing was sent to these inverters. The sensitivity stood in for the feeder's response, "
    "so the amounts are only as good as that model. The voltages in this report are as measured."
)
_METHOD = (
    "Time outside the band is time in which any good reading, on any phase, was beyond a limit; its share is "
    "of the time with a good reading. Energy lost is an estimate: while a limit held an inverter, its "
    "available power less its output. The available power is the inverter's own figure, or else follows from "
    "inverters that ran free. Where neither tells, the loss is unknown and is left out. "
    "So is whatever a device produced, and its voltage, while it gave no good reading. "
    "Availability is the share of the recorded time in which a device answered, asleep or awake. "
    "Writes count commands, lease renewals included. Shaded gaps in the charts were not recorded. "
    "Where the history has been thinned, an episode or an order begins and ends with a ten-minute block."
)


def headlines(figures: Json) -> list[Headline]:
    low, high = number(figures["v_low_pu"], 4), number(figures["v_high_pu"], 4)
    outside = f"{number(figures['outside_pct'], 2, '%')} of the time; {low} to {high} p.u."
    devices = figures["inverters"] + figures["meters"]
    if away := {each["name"] for each in devices if each["answering_s"] < _WHOLE_SHARE * each["recorded_s"]}:
        outside += f" Not seen at {len(away)} of the devices while they did not answer."
    if (is_within := figures["ten_minutes_within"]) is not None:
        outside += " All judged ten-minute means are within it" if is_within else " Ten-minute means left it"
    elif any(each["ten_minutes"]["blocks"] for each in devices):
        outside += f" No ten-minute mean is known for {figures['devices_not_judged']} of the devices"
    is_measured = figures["outside_pct"] is not None
    produced = f"{amount(figures['produced_kwh'])} kWh produced"
    lost = ("Energy lost, estimated", tables.lost(figures, "kWh"))
    remark = produced
    if figures["curtailed_pct"] is not None:
        remark = f"{number(figures['curtailed_pct'], 2, '%')} of the total; {produced}"
    if unknown := {each["name"] for each in figures["inverters"] if each["loss_unknown_s"]}:
        remark += f"; unknown at times for {len(unknown)} of the inverters"
    if all(inverter["mode"] == "shadow" for inverter in figures["inverters"]):
        lost = ("Would have been lost", f"{amount(figures['would_lose_kwh'])} kWh")
        remark = f"estimated, of {produced}"
    recorded = f"of the devices, over {duration_text(figures['recorded_s'])} recorded"
    return [
        ("Outside the band", duration_text(figures["outside_s"]) if is_measured else "unknown", outside),
        (*lost, remark),
        ("Availability", number(figures["availability_pct"], 1, "%"), recorded),
        ("Writes", number(figures["writes"]), f"{number(figures['errors'])} failed requests"),
        *_limit_headlines(figures),
    ]


def _watched_meters(figures: Json) -> list[Json]:
    return [each for each in figures["meters"] if each["over_limit_s"] is not None or each["unchecked_s"]]


def _limit_headlines(figures: Json) -> Iterator[Headline]:
    """A broken limit or order must show among the main figures, which are all that a terminal gets."""
    meters = _watched_meters(figures)
    over, unchecked = (max(meters, key=lambda m: m[key] or 0, default=None) for key in _OF_LIMITS)
    remarks = []
    if over and over["over_limit_s"]:
        remarks.append(f"at {over['name']}")
    if unchecked and unchecked["unchecked_s"]:
        remarks.append(f"not checked for {duration_text(unchecked['unchecked_s'])} at {unchecked['name']}")
    if over and remarks:
        over_s = over["over_limit_s"]
        yield (
            "Over a meter's limit",
            "unknown" if over_s is None else duration_text(over_s),
            "; ".join(remarks),
        )
    if orders := figures["orders"]:
        unmet_s, in_force_s = (sum(order[key] for order in orders) for key in ("unmet_s", "in_force_s"))
        yield (
            "Orders not met",
            duration_text(unmet_s),
            f"of {duration_text(in_force_s)} in force; settling is not counted",
        )


def report_page(report: Report, site_name: str) -> str:
    return layout.document("edge-ctrl report", site_name, report.figures, _sections(report), _METHOD)


def _sections(report: Report) -> Iterator[Content]:
    figures = report.figures
    yield layout.headline_cards(headlines(figures))
    yield from layout.chart_cards(report)
    inverters = sorted(figures["inverters"], key=lambda inverter: -(inverter["lost_kwh"] or 0))
    active, shadow = ([i for i in inverters if i["mode"] == mode] for mode in ("active", "shadow"))
    if active:
        yield card("Inverters", table(tables.ACTIVE_INVERTERS, active))
        yield layout.episode_card("Curtailment", tables.EPISODES, figures, "active")
    if shadow:
        yield card("What would have been commanded", table(tables.SHADOW_COMMANDS, shadow), _SHADOW_CAVEAT)
        yield layout.episode_card("When it would have curtailed", tables.EPISODES, figures, "shadow")
        yield card("Inverters in shadow mode", table(tables.SHADOW_INVERTERS, shadow))
    if figures["meters"]:
        yield card("Meters", table(tables.METERS, figures["meters"]))
    if watched := _watched_meters(figures):
        yield card("Flows at meters", table(tables.FLOWS, watched))
    yield layout.ten_minute_card(figures)
    if orders := figures["orders"][-_MOST_ORDERS:]:
        yield card("Orders", table(tables.ORDERS, orders), _latest(len(orders), len(figures["orders"])))
    if events := figures["events"]:
        yield card("Events", table(tables.EVENTS, events), _latest(len(events), figures["event_count"]))
    else:
        yield card("Events", None, "None.")


def _latest(shown: int, count: int) -> str | None:
    note = f"The latest {shown} of {count:,}. Choose a shorter period to see others."
    return note if count > shown else None
