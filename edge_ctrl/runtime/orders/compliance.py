"""Judges from the measurements whether each order is met, and raises the alarm when one is not."""

import asyncio
from collections.abc import Sequence

import numpy as np

from edge_ctrl.control.signals import Alarm, Quality
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.orders import Compliance, Kind, OrderStatus, Source
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.problems import first_few
from edge_ctrl.runtime.orders.table import Order, refusal
from edge_ctrl.runtime.orders.totals import Totals, totals_of

# At the default timing this is 15 s.
_SETTLING_RESPONSE_TIMES = 3
# Power readings are noisy, and an inverter at a limit of zero may still show a little.
_TOLERANCE_OF_LIMIT = 0.005
_TOLERANCE_OF_RATINGS = 0.002

_Key = tuple[Source, Kind, bool]


class ComplianceJudge:
    def __init__(self, alarms: AlarmBoard) -> None:
        self._alarms = alarms
        self._exceeded_since_s: dict[_Key, float] = {}

    def judge(self, orders: Sequence[Order], record: CycleRecord) -> tuple[OrderStatus, ...]:
        """Give each order's status, the lowest limit first."""
        earlier, self._exceeded_since_s = self._exceeded_since_s, {}
        statuses: list[OrderStatus] = []
        if orders:
            totals = totals_of(record)
            for order in sorted(orders, key=lambda order: order.in_kw(totals.rated_kw)):
                since_s = earlier.get(_key(order), record.snapshot.now_s)
                is_tightest = all(status.kind != order.kind for status in statuses)
                statuses.append(self._status(order, record, totals, since_s, is_tightest=is_tightest))
        if unmet := next((status for status in statuses if status.state == "unmet"), None):
            order_text = f"{unmet.kind} at most {unmet.limit_kw:g} kW, from {unmet.source}"
            self._alarms.set("order_unmet", f"an order is not met ({order_text}): {unmet.why}")
        else:
            self._alarms.clear("order_unmet", "no order is unmet any longer")
        return tuple(statuses)

    def _status(
        self, order: Order, record: CycleRecord, totals: Totals, since_s: float, *, is_tightest: bool
    ) -> OrderStatus:
        control, now_s = record.site.control, record.snapshot.now_s
        limit_kw = order.in_kw(totals.rated_kw)
        actual_kw = totals.production_kw if order.kind == "production" else totals.export_kw
        state: Compliance = "unmet"
        why = refusal(record.site, order.kind) or why_inactive(record.site.mode, is_released=record.released)
        if why is None:
            why = _why_exceeded(order.kind, limit_kw, actual_kw, record, totals)
            settling_s = _SETTLING_RESPONSE_TIMES * max(control.response_time_s, control.period_s)
            if why is None:
                state = "met"
            else:
                self._exceeded_since_s[_key(order)] = since_s
                if now_s - since_s <= settling_s:
                    state, why = "settling", "the inverters are still moving"
        return OrderStatus(
            source=order.source,
            kind=order.kind,
            limit_kw=round(limit_kw, 3),
            until_wall_time_s=order.until_wall_time_s(asyncio.get_running_loop().time()),
            is_default=order.is_default,
            is_tightest=is_tightest,
            actual_kw=None if actual_kw is None else round(actual_kw, 3),
            state=state,
            why=why,
        )


def why_inactive(mode: str, *, is_released: bool) -> str | None:
    if mode != "active":
        return "the site is in shadow mode, so nothing is commanded"
    return "the site is released by an operator, so nothing is commanded" if is_released else None


def _why_exceeded(
    kind: Kind, limit_kw: float, actual_kw: float | None, record: CycleRecord, totals: Totals
) -> str | None:
    """None if the limit is known to hold."""
    if actual_kw is None:
        return f"{'the export meter gives no' if kind == 'export' else 'no inverter gives a'} good reading"
    allowed_kw = limit_kw + max(_TOLERANCE_OF_LIMIT * limit_kw, _TOLERANCE_OF_RATINGS * totals.rated_kw)
    unmeasured_kw = totals.unmeasured_kw if kind == "production" else 0.0
    if actual_kw + unmeasured_kw <= allowed_kw:
        return None
    decision, fleet = record.decision, record.snapshot.fleet
    quality = decision.quality[: len(fleet.rated_kw)]
    for applies, cause in (
        ((quality != Quality.GOOD) & (quality != Quality.ASLEEP), "there is no good reading from"),
        (~fleet.controls_p, "no power limit can be sent to"),
        (decision.unresponsive, "the setpoint is not followed by"),
    ):
        if applies.any():
            return f"{cause} {first_few([record.devices[index].name for index in np.flatnonzero(applies)])}"
    if Alarm.ORDER_UNMET in decision.alarms or fleet.p_min_kw.sum() > allowed_kw:
        return "the inverters cannot go low enough"
    return f"the {kind} is still above the limit"


def _key(order: Order) -> _Key:
    return order.source, order.kind, order.is_default
