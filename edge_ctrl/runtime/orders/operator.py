"""What `edge-ctrl order` does. It works whether or not the service is running."""

import time
from collections.abc import Sequence
from pathlib import Path

from edge_ctrl.config.relay import RelayFile
from edge_ctrl.config.site_draft import SiteDraft
from edge_ctrl.observe.orders import Kind, OrderStatus, Source
from edge_ctrl.observe.status.client import NoAnswer, ask_service
from edge_ctrl.problems import InputError, Problem, RunError
from edge_ctrl.runtime.dispatch.confirmation import wait_until
from edge_ctrl.runtime.orders.compliance import why_inactive
from edge_ctrl.runtime.orders.expiry import Expiry
from edge_ctrl.runtime.orders.files import read_files, request_name, stamped, write_file
from edge_ctrl.runtime.orders.table import KINDS, Order, OrderTable, refusal
from edge_ctrl.runtime.state.last_run import find_last_run

# A service that is starting, or is saving a stream of other orders, takes a few seconds.
_PATIENCE_S = 12.0
_LOOK_INTERVAL_S = 0.1


class OperatorOrders:
    def __init__(self, site_path: Path) -> None:
        self.warnings: list[str] = []
        self._run = run = find_last_run(site_path)
        if not run.folders:
            # If the file cannot be read at all, this reports why.
            SiteDraft(site_path)
            cause = "has no state_dir, so it is a shadow site that can neither keep nor meet an order"
            raise InputError(Problem(site_path, "", cause, "Name the site file that the service runs."))
        run.check_access()
        self._site = (None if run.is_running else run.site_file()) or run.site()
        if isinstance(self._site, RelayFile):
            cause = "is a relay's file, and a relay only passes on its controller's commands"
            raise InputError(Problem(site_path, "", cause, "Give the order to the controller's site."))

    async def place(self, limits_kw: dict[Kind, float], expiry: Expiry) -> None:
        for kind in limits_kw:
            if cause := refusal(self._site, kind):
                mend = "Mark a [[meter]] with connection_point = true, or limit the production."
                mend = mend if "meter" in cause else 'Use objective = "band".'
                raise InputError(Problem(f"--{kind}-max-kw", "", cause, mend))
        now_s = _now_s()
        await self._request(
            [
                ("operator", kind, Order.timed("operator", kind, limit_kw, expiry, now_s))
                for kind, limit_kw in limits_kw.items()
            ]
        )

    async def cancel(self, source: Source) -> int:
        """Return how many orders that ends."""
        table = read_files(self._run.folders).present_table(_now_s())
        await self._request([(source, kind, None) for kind in KINDS])
        return sum(order.source == source for order in table.orders)

    def in_force(self) -> list[OrderStatus]:
        """As the service reports them, or else as the files have them."""
        answer = ask_service(self._site) if self._run.is_running else None
        if isinstance(answer, dict) and answer["health"] == "ok" and "orders" in answer:
            return [OrderStatus(**order) for order in answer["orders"]]
        found, now_s = read_files(self._run.folders), _now_s()
        self.warnings += [f"{path} cannot be read." for path in found.unreadable]
        why = why_inactive(self._site.mode, is_released=self._run.is_released) or (
            "the service gives no status" if self._run.is_running else "the service is not running"
        )
        orders = sorted(found.present_table(now_s).in_force(self._site), key=lambda order: order.limit_kw)
        return [
            OrderStatus(
                source=order.source,
                kind=order.kind,
                limit_kw=order.limit_kw,
                until_wall_time_s=order.until_wall_time_s(now_s),
                is_default=order.is_default,
                is_tightest=all(lower.kind != order.kind for lower in orders[:index]),
                actual_kw=None,
                state="unmet",
                why=why,
            )
            for index, order in enumerate(orders)
        ]

    async def _request(self, requests: Sequence[tuple[Source, Kind, Order | None]]) -> None:
        folders, serials = self._run.folders, {}
        if not self._run.record:
            folders[0].make()
        for source, kind, order in requests:
            name, table = request_name(source, kind), OrderTable(orders=[order] if order else [])
            file = stamped(table, read_files(folders).serial, _now_s(), (source, kind))
            serials[name], failures = file.serial, write_file(folders, name, file)
            if len(failures) == len(folders):
                raise RunError(f"The {kind} order is unchanged, because it cannot be saved: {failures[0]}.")
            self.warnings += [f"This may not outlast a reboot: {failure}." for failure in failures]

        def is_taken() -> bool:
            taken = read_files(folders).table(_now_s()).taken_serials
            return not self._run.is_running or all(taken.get(name, 0) >= serials[name] for name in serials)

        if not await wait_until(is_taken, _PATIENCE_S, _LOOK_INTERVAL_S):
            raise RunError(
                "This is saved, but the process that holds the site has not taken it. See `edge-ctrl status`."
            )
        if self._run.is_running:
            await self._await_next_cycle()

    async def _await_next_cycle(self) -> None:
        """The status is that of the last cycle, so only the next one is sure to show a change."""

        def cycle() -> int | None:
            answer = ask_service(self._site)
            return None if isinstance(answer, NoAnswer) else answer.get("cycle", 0)

        if (last := cycle()) is None:
            return
        if not await wait_until(lambda: cycle() != last, _PATIENCE_S, _LOOK_INTERVAL_S):
            self.warnings.append("The service has taken this, but shows it only after its next cycle.")


def _now_s() -> float:
    return time.monotonic()
