"""Formats a status for a terminal.

Devices supply some of the text, so characters that cannot be printed are made harmless.
"""

from collections.abc import Iterator

from edge_ctrl.observe.history.time_range import time_text
from edge_ctrl.observe.status.document import Json
from edge_ctrl.problems import printable

_HEADINGS = ("device", "state", "age s", "V p.u.", "P kW", "Q kvar", "P limit", "Q set", "why")
_TEXT_COLUMNS = (0, 1, 8)


def status_lines(status: Json) -> list[str]:
    return [printable(line) for line in (*_overview(status), "", *_table(status))]


def _overview(status: Json) -> Iterator[str]:
    summary = status["summary"]
    yield "Mode      " + ("active" if status["mode"] == "active" else "shadow: no setpoint is sent")
    yield (
        f"Cycles    {status['cycle']:,} of {status['period_s']:g} s, {status['missed_cycles']:,} missed; "
        f"the last took {status['cycle_duration_s'] * 1e3:.1f} ms"
    )
    yield "Devices   {online} of {devices} online, {good_voltages} with good readings".format(**summary)
    band = f"the band of {status['v_min_pu']:g} to {status['v_max_pu']:g}"
    if summary["good_voltages"]:
        verdict = f"{summary['outside']} OUTSIDE" if summary["outside"] else "within"
        yield f"Voltage   {summary['v_low_pu']:.4f} to {summary['v_high_pu']:.4f} p.u., {verdict} {band}"
    would = f", {summary['would_curtail_kw']:,.1f} kW would be" if summary["would_curtail_kw"] else ""
    lost = "an unknown power" if summary["curtailed_kw"] is None else f"{summary['curtailed_kw']:,.1f} kW"
    # A status that an earlier version left in the history lacks this key.
    more = ", and more that is unknown" if summary["curtailed_kw"] and summary.get("loss_unknown") else ""
    yield (
        f"Power     {summary['p_kw']:z,.1f} kW and {summary['q_kvar']:z,.1f} kvar; "
        f"{lost} curtailed{more}{would}"
    )
    yield f"Alarms    {len(status['alarms']) or 'none'}"
    for alarm in status["alarms"]:
        device = f"{alarm['device']}: " if alarm["device"] else ""
        yield f"  since {time_text(alarm['wall_time_s'])}  {device}{alarm['text']}"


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
    remarks = [
        device.get("why", "Meter"),
        *(["outside the band"] if device["outside"] else []),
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
