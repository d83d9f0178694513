"""The point list: what each point means, and its present value."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from edge_ctrl.config.control_room import Iec104Config
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.runtime.orders.compliance import why_inactive
from edge_ctrl.runtime.orders.table import OrderTable
from edge_ctrl.runtime.orders.totals import summed_ratings_kw, totals_of


class Point(NamedTuple):
    kind: Literal["measurement", "echo", "state", "setpoint", "command"]
    unit: str
    meaning: str


_NO_ORDER = "the summed ratings without one"
POINTS = {
    "production_kw": Point("measurement", "kW", "The inverters' summed active power; positive is produced"),
    "reactive_power_kvar": Point("measurement", "kvar", "Their summed reactive power; positive is injected"),
    "available_kw": Point("measurement", "kW", "What they could produce without a limit; an estimate"),
    "export_kw": Point("measurement", "kW", "The power at the export meter; positive is exported"),
    "rated_kw": Point("measurement", "kW", "The inverters' summed ratings"),
    "v_high_pu": Point("measurement", "p.u.", "The highest voltage"),
    "v_low_pu": Point("measurement", "p.u.", "The lowest voltage"),
    "production_limit_kw": Point("echo", "kW", f"The tightest production order of any source; {_NO_ORDER}"),
    "export_limit_kw": Point("echo", "kW", f"The tightest export order of any source; {_NO_ORDER}"),
    "echo_production_max_kw": Point("echo", "kW", f"This server's production order; {_NO_ORDER}"),
    "echo_production_max_pct": Point("echo", "%", "The same as a share of the summed ratings"),
    "echo_export_max_kw": Point("echo", "kW", f"This server's export order; {_NO_ORDER}"),
    "in_control": Point("state", "", "The site is active and is not released"),
    "order_in_force": Point("state", "", "An order of any source is in force"),
    "order_unmet": Point("state", "", "An order is not met"),
    "critical_alarm": Point("state", "", "A critical alarm stands"),
    "warning_alarm": Point("state", "", "A warning stands"),
    "band_alarm": Point("state", "", "The voltage band is not held"),
    "device_unreachable": Point("state", "", "An inverter or a meter does not answer"),
    "limit_alarm": Point("state", "", "A limit at a meter is broken or unguarded"),
    "set_production_max_kw": Point("setpoint", "kW", "Limits the production"),
    "set_production_max_pct": Point(
        "setpoint", "%", "The same as a share of the summed ratings; 100 ends it"
    ),
    "set_export_max_kw": Point("setpoint", "kW", "Limits the export"),
    "cancel_orders": Point("command", "", "ON ends this server's orders"),
}
_ALARM_KINDS = {
    "order_unmet": ("order_unmet",),
    "band_alarm": ("band_unreachable", "band_broken", "band_yields"),
    "device_unreachable": ("unreachable",),
    "limit_alarm": ("limit_broken", "meter_lost", "meter_reversed"),
}
# For each kind of point: its type identification without a time tag, and with one.
_TYPES = {
    "measurement": ((13, "M_ME_NC_1"), (36, "M_ME_TF_1")),
    "echo": ((13, "M_ME_NC_1"), (36, "M_ME_TF_1")),
    "state": ((1, "M_SP_NA_1"), (30, "M_SP_TB_1")),
    "setpoint": ((50, "C_SE_NC_1"), (63, "C_SE_TC_1")),
    "command": ((45, "C_SC_NA_1"), (58, "C_SC_TA_1")),
}

Values = dict[str, float | bool | None]
"""By the point's name. None is invalid."""


def point_list(config: Iec104Config) -> Iterator[dict[str, object]]:
    for name, address in sorted(config.addresses, key=lambda pair: pair[1]):
        point = POINTS[name]
        type_id, type_name = _TYPES[point.kind][config.time_tags]
        yield {
            "common_address": config.common_address,
            "address": address,
            "name": name,
            "direction": "control" if point.kind in ("setpoint", "command") else "monitor",
            "type_id": type_id,
            "type": type_name,
            "unit": point.unit,
            "meaning": point.meaning,
        }


def type_ids_text(name: str) -> str:
    return " or ".join(str(type_id) for type_id, _ in _TYPES[POINTS[name].kind])


def cycle_values(record: CycleRecord) -> Values:
    """The values that change only with a cycle."""
    totals, alarms = totals_of(record), record.alarms
    measured = {name: getattr(totals, name) for name, point in POINTS.items() if point.kind == "measurement"}
    return {
        **measured,
        "rated_kw": totals.rated_kw or None,
        "in_control": why_inactive(record.site.mode, is_released=record.released) is None,
        "critical_alarm": any(alarm.severity == "critical" for alarm in alarms),
        "warning_alarm": any(alarm.severity == "warning" for alarm in alarms),
        **{name: any(alarm.kind in kinds for alarm in alarms) for name, kinds in _ALARM_KINDS.items()},
    }


def order_values(record: CycleRecord, table: OrderTable) -> Values:
    """The echoes, which change as soon as an order is taken."""
    rated_kw, orders = summed_ratings_kw(record), table.in_force(record.site)

    def tightest_kw(kind: str, source: str | None = None) -> float | None:
        if kind == "export" and record.site.export_meter is None:
            return None
        chosen = [each for each in orders if each.kind == kind and source in (None, each.source)]
        return min((each.in_kw(rated_kw) for each in chosen), default=rated_kw or None)

    production_kw = tightest_kw("production", "iec104")
    own = table.find("iec104", "production")
    share_pct = own.limit_pct if own and own.limit_pct is not None else None
    if share_pct is None and production_kw is not None and rated_kw:
        share_pct = min(100 * production_kw / rated_kw, 100.0)
    return {
        "production_limit_kw": tightest_kw("production"),
        "export_limit_kw": tightest_kw("export"),
        "echo_production_max_kw": production_kw,
        "echo_production_max_pct": share_pct,
        "echo_export_max_kw": tightest_kw("export", "iec104"),
        "order_in_force": bool(orders),
    }


def has_changed(name: str, value: float | None, sent: float | None, rated_kw: float) -> bool:
    """Whether a value is far enough from the one last sent to be sent unasked."""
    if value is None or sent is None or POINTS[name].kind != "measurement":
        return value != sent
    deadband = 0.001 if POINTS[name].unit == "p.u." else 0.005 * rated_kw
    return not math.isclose(value, sent, abs_tol=deadband)
