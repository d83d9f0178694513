"""The report's tables."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from edge_ctrl.observe.history.time_range import duration_text, time_text
from edge_ctrl.observe.reasons import phrase_for
from edge_ctrl.observe.report.markup import Content, Markup, tag
from edge_ctrl.observe.status.document import Json

_MOST_ROWS_UNSCROLLED = 30
_LONGEST_WHOLE_NAME = 24
_UNKNOWN = "\N{EN DASH}"


class Column(NamedTuple):
    heading: str
    cell: Callable[[Json], Content]
    style: str | None = "number"


def number(value: float | None, decimals: int = 0, unit: str = "") -> str:
    return _UNKNOWN if value is None else f"{value:z,.{decimals}f} {unit}".rstrip()


def amount(value: float) -> str:
    """Format an energy, with more decimals the smaller it is."""
    return number(value, 0 if not value or abs(value) >= 100 else 1 if abs(value) >= 1 else 3)


def lost(row: Json, unit: str = "") -> str:
    """The energy lost by a site or an inverter, which is a lower bound if some of it is unknown."""
    if row["lost_kwh"] is None:
        return "unknown"
    return f"{'at least ' if row['loss_unknown_s'] else ''}{amount(row['lost_kwh'])} {unit}".rstrip()


def table(columns: Sequence[Column], rows: Sequence[Json]) -> Markup:
    head = tag("tr", (tag("th", column.heading, class_=column.style, scope="col") for column in columns))
    body = (
        tag("tr", (tag("td", column.cell(row), class_=column.style) for column in columns)) for row in rows
    )
    style = "scrolls long" if len(rows) > _MOST_ROWS_UNSCROLLED else "scrolls"
    return tag("div", tag("table", tag("thead", head), tag("tbody", body)), class_=style, tabindex=0)


def _range(low: float | None, high: float | None, decimals: int) -> str:
    if low is None:
        return _UNKNOWN
    return " to ".join(dict.fromkeys((number(low, decimals), number(high, decimals))))


def _time_spent(seconds: float | None, style: str | None = None) -> Content:
    if seconds is None:
        return "unknown"
    return tag("span", duration_text(seconds) if seconds else "none", class_=style if seconds else "muted")


def _reasons(row: Json) -> str:
    lost = row["lost_kwh_by_reason"]
    if len(lost) <= 1:
        return phrase_for(next(iter(lost))) if lost else _UNKNOWN
    shares = {reason: 100 * kwh / row["lost_kwh"] for reason, kwh in lost.items()}
    return ", ".join(
        f"{phrase_for(reason)} ({round(share) if share >= 1 else '<1'} %)" for reason, share in shares.items()
    )


def _reasons_and_gaps(row: Json) -> str:
    if not row["loss_unknown_s"]:
        return _reasons(row)
    gap = f"Loss unknown for {duration_text(row['loss_unknown_s'])}"
    return f"{_reasons(row)}. {gap}" if row["lost_kwh"] else gap


def _name(name: str) -> Content:
    """Only a name that is too long for any column may be split across lines."""
    return tag("span", name, class_="whole" if len(name) <= _LONGEST_WHOLE_NAME else None)


def _verdict(row: Json) -> Content:
    words = {True: ("Within", "good"), False: ("Outside", "bad"), None: ("Not judged", "")}
    label, tone = words[row["is_within"]]
    return tag("span", label, class_=f"pill {tone}")


def _highest_block(row: Json) -> str:
    return f"{time_text(row['high_from_s'])[:-3]}, phase {row['high_phase']}" if row["blocks"] else _UNKNOWN


def _flow(key: str, sign: int) -> Callable[[Json], str]:
    return lambda row: number(None if row[key] is None else max(sign * row[key], 0), 1)


def _share(row: Json) -> Content:
    bar = tag("svg", tag("rect", width=f"{row['curtailed_pct'] or 0:.1f}%", height="100%"), class_="share")
    return number(row["curtailed_pct"], 1, "%"), bar


def _who(episode: Json) -> Content:
    others = episode["inverters"] - len(episode["most_affected"])
    names = [(", " if at else "", _name(name)) for at, name in enumerate(episode["most_affected"])]
    return names, f" and {others} more" if others else ""


def _peak(episode: Json) -> Content:
    place = episode["v_high_at"] and tag("span", " at ", _name(episode["v_high_at"]), class_="muted")
    return number(episode["v_high_pu"], 4), place


def _change(event: Json) -> Content:
    label, tone = {"raised": ("Alarm", "bad"), "cleared": ("Cleared", "good")}.get(
        event["change"], ("Note", "")
    )
    return tag("span", label, class_=f"pill {tone}")


_INVERTER = Column("Inverter", lambda row: _name(row["name"]), "name")
_AVAILABLE = Column("Availability", lambda row: number(row["availability_pct"], 1, "%"))
_VOLTAGE = Column("Voltage, p.u.", lambda row: _range(row["v_low_pu"], row["v_high_pu"], 3))
_OUTSIDE = Column(
    "Outside band", lambda row: _time_spent(None if row["v_high_pu"] is None else row["outside_s"], "bad")
)
_PRODUCED = Column("Produced, kWh", lambda row: amount(row["produced_kwh"]))
_WRITES = Column("Writes", lambda row: number(row["writes"]))
_ERRORS = Column("Errors", lambda row: number(row["errors"]))
_WHY = Column("Why", _reasons, "prose")

ACTIVE_INVERTERS = (
    _INVERTER,
    _AVAILABLE,
    _VOLTAGE,
    _OUTSIDE,
    _PRODUCED,
    Column("Lost, kWh", lost),
    Column("Share lost", _share),
    _WHY._replace(cell=_reasons_and_gaps),
    _WRITES,
    _ERRORS,
)
SHADOW_INVERTERS = (_INVERTER, _AVAILABLE, _VOLTAGE, _OUTSIDE, _PRODUCED, _WRITES, _ERRORS)
SHADOW_COMMANDS = (
    _INVERTER,
    Column("P limited for", lambda row: _time_spent(row["p_limited_s"])),
    Column("Lowest limit, kW", lambda row: number(row["p_limit_low_kw"], 1)),
    Column("Q set for", lambda row: _time_spent(row["q_set_s"])),
    Column("Q setpoint, kvar", lambda row: _range(row["q_set_low_kvar"], row["q_set_high_kvar"], 1)),
    Column("Would lose, kWh", lost),
    Column("Share", _share),
    _WHY,
)
METERS = (_INVERTER._replace(heading="Meter"), _AVAILABLE, _VOLTAGE, _OUTSIDE, _ERRORS)
FLOWS = (
    METERS[0],
    Column("Highest export, kW", _flow("p_high_kw", 1)),
    Column("Highest import, kW", _flow("p_low_kw", -1)),
    Column("Highest current, A", _flow("current_high_a", 1)),
    Column("Over its limit", lambda row: _time_spent(row["over_limit_s"], "bad")),
    Column("Limit not checked", lambda row: _time_spent(row["unchecked_s"], "bad")),
)
TEN_MINUTES = (
    Column("Device", lambda row: (_name(row["name"]), " (shadow)" * (row["mode"] == "shadow")), "name"),
    Column("Verdict", _verdict, None),
    Column("Means outside", lambda row: f"{row['blocks_outside']:,} of {row['blocks']:,}"),
    Column("Means, V", lambda row: _range(row["low_v"], row["high_v"], 1)),
    Column("Means, p.u.", lambda row: _range(row["low_pu"], row["high_pu"], 4)),
    Column("Highest from", _highest_block, "time"),
)
ORDERS = (
    Column("Start", lambda row: time_text(row["from_s"]), "time"),
    Column("In force for", lambda row: duration_text(row["in_force_s"])),
    Column("Source", lambda row: row["source"], None),
    Column("Limit on", lambda row: row["kind"], None),
    Column("Limit, kW", lambda row: _range(row["limit_low_kw"], row["limit_high_kw"], 1)),
    Column("Not met for", lambda row: _time_spent(row["unmet_s"], "bad")),
)
REASONS = (
    Column("Reason", lambda row: phrase_for(row["reason"]), "prose"),
    Column("For", lambda row: _time_spent(row["seconds"])),
    Column("Energy, kWh", lambda row: amount(row["kwh"]) if row["kwh"] else _UNKNOWN),
)
EPISODES = (
    Column("Start", lambda row: time_text(row["from_s"]), "time"),
    Column("Lasted", lambda row: duration_text(row["to_s"] - row["from_s"])),
    Column("Energy, kWh", lost),
    _WHY,
    Column("Highest voltage, p.u.", _peak, None),
    Column("Inverters, most affected first", _who, "prose"),
)
OWN_EPISODES = EPISODES[:4]
EVENTS = (
    Column("Time", lambda row: time_text(row["wall_time_s"]), "time"),
    Column("Kind", _change, None),
    Column("Device", lambda row: _name(row["device"] or _UNKNOWN), "name"),
    Column("What happened", lambda row: row["text"], "prose wide"),
)
