"""The report's tables."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from edge_ctrl.observe.history.time_range import duration_text, time_text
from edge_ctrl.observe.reasons import phrase_for
from edge_ctrl.observe.report.markup import Content, Markup, tag
from edge_ctrl.observe.status.document import Json

_MOST_ROWS_UNSCROLLED = 30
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


def table(columns: Sequence[Column], rows: Sequence[Json]) -> Markup:
    head = tag("tr", (tag("th", column.heading, class_=column.style, scope="col") for column in columns))
    body = (
        tag("tr", (tag("td", column.cell(row), class_=column.style) for column in columns)) for row in rows
    )
    style = "scrolls long" if len(rows) > _MOST_ROWS_UNSCROLLED else "scrolls"
    return tag("div", tag("table", tag("thead", head), tag("tbody", body)), class_=style, tabindex=0)


def _range(low: float | None, high: float | None, decimals: int) -> str:
    return _UNKNOWN if low is None else f"{number(low, decimals)} to {number(high, decimals)}"


def _time_spent(seconds: float, style: str | None = None) -> Content:
    return tag("span", duration_text(seconds), class_=style) if seconds else _UNKNOWN


def _reasons(row: Json) -> str:
    lost = row["lost_kwh_by_reason"]
    if len(lost) <= 1:
        return phrase_for(next(iter(lost))) if lost else _UNKNOWN
    shares = {reason: 100 * kwh / row["lost_kwh"] for reason, kwh in lost.items()}
    return ", ".join(
        f"{phrase_for(reason)} ({round(share) if share >= 1 else '<1'} %)" for reason, share in shares.items()
    )


def _share(row: Json) -> Content:
    bar = tag("svg", tag("rect", width=f"{row['curtailed_pct'] or 0:.1f}%", height="100%"), class_="share")
    return number(row["curtailed_pct"], 1, "%"), bar


def _who(episode: Json) -> str:
    others = episode["inverters"] - len(episode["most_affected"])
    return ", ".join(episode["most_affected"]) + (f" and {others} more" if others else "")


def _peak(episode: Json) -> Content:
    place = tag("span", f" at {episode['v_high_at']}", class_="muted") if episode["v_high_at"] else None
    return number(episode["v_high_pu"], 4), place


def _change(event: Json) -> Content:
    label, tone = {"raised": ("Alarm", "bad"), "cleared": ("Cleared", "good")}.get(
        event["change"], ("Note", "")
    )
    return tag("span", label, class_=f"pill {tone}")


_INVERTER = Column("Inverter", lambda row: row["name"], "name")
_AVAILABLE = Column("Availability", lambda row: number(row["availability_pct"], 1, "%"))
_VOLTAGE = Column("Voltage, p.u.", lambda row: _range(row["v_low_pu"], row["v_high_pu"], 3))
_OUTSIDE = Column("Outside band", lambda row: _time_spent(row["outside_s"], "bad"))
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
    Column("Lost, kWh", lambda row: amount(row["lost_kwh"])),
    Column("Share lost", _share),
    _WHY,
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
    Column("Would lose, kWh", lambda row: amount(row["lost_kwh"])),
    Column("Share", _share),
    _WHY,
)
METERS = (_INVERTER._replace(heading="Meter"), _AVAILABLE, _VOLTAGE, _OUTSIDE, _ERRORS)
EPISODES = (
    Column("Start", lambda row: time_text(row["from_s"]), "time"),
    Column("Lasted", lambda row: duration_text(row["to_s"] - row["from_s"])),
    Column("Energy, kWh", lambda row: amount(row["lost_kwh"])),
    _WHY,
    Column("Highest voltage, p.u.", _peak, "time"),
    Column("Inverters, most affected first", _who, "prose"),
)
EVENTS = (
    Column("Time", lambda row: time_text(row["wall_time_s"]), "time"),
    Column("Kind", _change, None),
    Column("Device", lambda row: row["device"] or _UNKNOWN, "name"),
    Column("What happened", lambda row: row["text"], "prose wide"),
)
