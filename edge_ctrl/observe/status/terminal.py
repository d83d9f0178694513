"""Formats a status for a terminal.

Devices supply some of the text, so characters that cannot be printed are made harmless.
"""

from collections.abc import Iterator
from statistics import fmean

from edge_ctrl.observe.history.time_range import duration_text, time_text
from edge_ctrl.observe.status.document import Json
from edge_ctrl.problems import printable

_HEADINGS = ("device", "state", "age s", "V p.u.", "P kW", "Q kvar", "P limit", "Q set", "why")
_TEXT_COLUMNS = (0, 1, 8)
_LIMITS = {
    "export_max_kw": ("export", "kW"),
    "import_max_kw": ("import", "kW"),
    "current_max_a": ("current", "A"),
}


def status_lines(status: Json) -> list[str]:
    """The status may come from the history or an earlier release, and then lacks the newer keys."""
    parts = (_overview(status), _voltages(status), _energy(status), _limits(status), _alarms(status))
    return [printable(line) for part in (*parts, [""], _table(status)) for line in part]


def _overview(status: Json) -> Iterator[str]:
    if "verdict" in status:
        yield f"Site      {status['site_name']}"
        if status["health"] == "ok":
            level = status["verdict"]["level"]
            loud = f"{level.upper()}: " if level in ("warning", "critical") else ""
            yield f"Verdict   {loud}{status['verdict']['headline']}"
            yield f"          {status['verdict']['detail']}"
        crash = ", after a crash" if status["after_crash"] else ""
        yield f"Started   {time_text(status['started_wall_time_s'])}{crash}"
    yield "Mode      " + ("active" if status["mode"] == "active" else "shadow: no setpoint is sent")
    yield (
        f"Cycles    {status['cycle']:,} of {status['period_s']:g} s, {status['missed_cycles']:,} missed; "
        f"the last took {status['cycle_duration_s'] * 1e3:.1f} ms"
    )
    yield "Devices   {online} of {devices} online, {good_voltages} with good readings".format(
        **status["summary"]
    )
    if known := [each for each in status["inverters"] if each.get("model_known") is not None]:
        least = min(known, key=lambda inverter: inverter["model_known"])
        mean = fmean(inverter["model_known"] for inverter in known)
        yield f"Model     {mean:.0%} known on average; least {least['name']}, {least['model_known']:.0%}"


def _voltages(status: Json) -> Iterator[str]:
    summary = status["summary"]
    if summary["v_high_pu"] is None or not summary["online"]:
        return
    readings = f"{summary['v_low_pu']:.4f} to {summary['v_high_pu']:.4f} p.u."
    beyond = summary.get("beyond_limit", summary["outside"])
    verdict = f"{beyond} OUTSIDE" if beyond else "within"
    band = f"the band of {status['v_min_pu']:g} to {status['v_max_pu']:g}"
    if summary.get("v_mean_high_pu") is None:
        yield f"Voltage   {readings}, {verdict} {band}"
    else:
        means = f"{summary['v_mean_low_pu']:.4f} to {summary['v_mean_high_pu']:.4f} p.u."
        yield f"Voltage   {readings} now; over {duration_text(status['average_s'])}, means of {means}"
        yield f"          {verdict} {band} for the mean, and the peak limit of {status['v_peak_pu']:g}"


def _energy(status: Json) -> Iterator[str]:
    summary, today = status["summary"], status.get("today")
    curtailed = _loss(
        status, summary["curtailed_kw"], summary["would_curtail_kw"], summary.get("loss_unknown"), "kW"
    )
    p_kw, q_kvar = (
        "unknown" if summary[key] is None else f"{summary[key]:z,.1f}" for key in ("p_kw", "q_kvar")
    )
    unread = sum(map(_is_unread, status["inverters"])) if summary["p_kw"] is not None else 0
    without = f", without {unread:,} of the inverters" if unread else ""
    yield f"Power     {p_kw} kW and {q_kvar} kvar{without}; {curtailed}"
    if today:
        lost = _loss(status, today["lost_kwh"], today["would_lose_kwh"], today["loss_unknown_s"], "kWh")
        outside = f"outside the band for {duration_text(today['beyond_limit_s'])}"
        outside = outside if today["good_s"] else "no voltage measured"
        yield f"Today     {today['produced_kwh']:z,.1f} kWh produced; {lost}; {outside}"


def _is_unread(inverter: Json) -> bool:
    """Whether it may be producing, and is missing from the site's power."""
    is_counted = inverter["quality"] == "good" and inverter["p_kw"] is not None
    return not is_counted and "asleep" not in (inverter["state"], inverter["quality"])


def _loss(
    status: Json, lost: float | None, would_lose: float | None, unknown: float | None, unit: str
) -> str:
    def amount(value: float | None) -> str:
        if value is None or (unknown and not value):
            return "an unknown amount"
        return f"{'at least ' if unknown else ''}{value:,.1f} {unit}"

    if status["mode"] == "shadow":
        return f"{amount(would_lose)} would be curtailed"
    return f"{amount(lost)} curtailed" + (f", {would_lose:,.1f} {unit} would be" if would_lose else "")


def _limits(status: Json) -> Iterator[str]:
    for each in status.get("limits", ()):
        quantity, unit = _LIMITS[each["key"]]
        actual = "not measured" if each["actual"] is None else f"now {max(each['actual'], 0):,.1f}"
        over = ", OVER" if each["exceeded"] else ""
        yield f"Limit     {quantity} at {each['meter']} at most {each['limit']:g} {unit}: {actual}{over}"
    for order in status.get("orders", ()):
        until = (
            f"until {time_text(order['until_wall_time_s'])}"
            if order["until_wall_time_s"]
            else "until changed"
        )
        actual = "not measured" if order["actual_kw"] is None else f"now {order['actual_kw']:z,.1f}"
        state = f"{actual}, {order['state']}" + (f": {order['why']}" if order["why"] else "")
        yield (
            "Order     {kind} at most {limit_kw:g} kW, from {source}, ".format(**order) + f"{until}: {state}"
        )


def _alarms(status: Json) -> Iterator[str]:
    yield f"Alarms    {len(status['alarms']) or 'none'}"
    for alarm in status["alarms"]:
        device = f"{alarm['device']}: " if alarm["device"] else ""
        severity = f"{alarm['severity']:8}  " if "severity" in alarm else ""
        yield f"  since {time_text(alarm['wall_time_s'])}  {severity}{device}{alarm['text']}"


def _table(status: Json) -> Iterator[str]:
    rows = [_HEADINGS, *(_row(device, status) for device in status["inverters"] + status["meters"])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [
            cell.ljust(width) if index in _TEXT_COLUMNS else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        yield "  ".join(cells).rstrip()


def _row(device: Json, status: Json) -> tuple[str, ...]:
    def number(key: str, decimals: int) -> str:
        return "-" if device.get(key) is None else f"{device[key]:z.{decimals}f}"

    is_low = device["v_low_pu"] is not None and device["v_low_pu"] < status["v_min_pu"]
    has_setpoint = device.get("p_limit_kw") is not None or device.get("q_set_kvar") is not None
    is_cut_off = has_setpoint and device["mode"] == "active" and device["state"] == "offline"
    remarks = [
        device.get("why", "Meter"),
        *(["outside the band"] if device.get("beyond_limit", device["outside"]) else []),
        *([f"voltage {doubt}"] if (doubt := device.get("voltage_doubt")) else []),
        *(["power stuck"] if device.get("power_is_stuck") else []),
        *(["not delivered"] if is_cut_off else []),
        *(["does not follow its setpoint"] if device.get("deaf") else []),
        *(["not sent"] if device.get("mode") == "shadow" and status["mode"] == "active" else []),
    ]
    is_suspect = device["state"] == "running" and device["quality"] != "good"
    return (
        device["name"],
        device["quality" if is_suspect else "state"],
        number("reading_age_s", 1),
        number("v_low_pu" if is_low else "v_high_pu", 4),
        *(number(key, 2) for key in ("p_kw", "q_kvar", "p_limit_kw", "q_set_kvar")),
        "; ".join(remarks),
    )
