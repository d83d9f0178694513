"""One customer's statement, from a report that holds only that customer's inverter."""

from collections.abc import Iterator

from edge_ctrl.observe.history.time_range import duration_text
from edge_ctrl.observe.report import layout, tables
from edge_ctrl.observe.report.figures import Report
from edge_ctrl.observe.report.layout import Headline, card
from edge_ctrl.observe.report.markup import Content
from edge_ctrl.observe.report.tables import amount, number, table
from edge_ctrl.observe.status.document import Json

_METHOD = (
    "The voltage and the energy produced are the inverter's own readings, and not those of a billing meter. "
    "Energy lost is an estimate of what the inverter could have produced while a limit held it, less what it "
    "did produce. Where that could not be estimated, this statement says so and leaves it out. "
    "Shaded gaps in the charts were not recorded."
)
_SHADOW_NOTE = (
    "During this trial nothing was sent to the inverter. Only someone else's limit can have cost energy."
)


def headlines(figures: Json) -> list[Headline]:
    share = number(figures["curtailed_pct"], 1, "%")
    remarks = [] if figures["curtailed_pct"] is None else [f"{share} of what was known to be available"]
    if figures["loss_unknown_s"]:
        remarks.append(f"unknown for {duration_text(figures['loss_unknown_s'])}")
    period_s, good_s = figures["to_s"] - figures["from_s"], sum(i["good_s"] for i in figures["inverters"])
    recorded = f"of {duration_text(max(period_s, figures['recorded_s']))}"
    return [
        ("Produced", f"{amount(figures['produced_kwh'])} kWh", f"over {duration_text(good_s)} of readings"),
        (
            "Energy lost, estimated",
            tables.lost(figures, "kWh"),
            "; ".join(remarks) or "nothing was available",
        ),
        _voltage_headline(figures),
        ("Recorded", duration_text(figures["recorded_s"]), recorded),
    ]


def statement_page(report: Report) -> str:
    figures = report.figures
    return layout.document("Statement", figures["only"], figures, _sections(report), _METHOD)


def _voltage_headline(figures: Json) -> Headline:
    judged = [each["ten_minutes"] for each in figures["inverters"] if each["ten_minutes"]["blocks"]]
    if not judged:
        return "Ten-minute voltage", "Not judged", "no ten-minute block has enough readings"
    outside, blocks = (sum(each[key] for each in judged) for key in ("blocks_outside", "blocks"))
    low_v, high_v = min(each["low_v"] for each in judged), max(each["high_v"] for each in judged)
    remark = f"{low_v:,.1f} to {high_v:,.1f} V; {outside:,} of {blocks:,} means outside the band"
    return "Ten-minute voltage", "Outside" if outside else "Within", remark


def _sections(report: Report) -> Iterator[Content]:
    figures = report.figures
    yield layout.headline_cards(headlines(figures))
    yield from layout.chart_cards(report, figures["inverters"][0]["v_nominal_v"])
    for inverter in sorted(figures["inverters"], key=lambda each: each["mode"]):
        reasons = table(tables.REASONS, _reasons(inverter))
        if inverter["mode"] == "active":
            yield card("What the inverter was asked to do, and the energy lost", reasons)
            yield layout.episode_card("When energy was lost", tables.OWN_EPISODES, figures, "active")
        else:
            yield card("What it would have been asked to do", reasons, _SHADOW_NOTE)
    yield layout.ten_minute_card(figures)


def _reasons(inverter: Json) -> list[Json]:
    kwh, seconds = inverter["lost_kwh_by_reason"], inverter["seconds_by_reason"]
    return [{"reason": each, "kwh": kwh.get(each), "seconds": seconds.get(each)} for each in kwh | seconds]
