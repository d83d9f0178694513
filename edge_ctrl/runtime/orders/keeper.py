"""Saves the running service's table of orders, and looks for the operator's requests.

Both happen in threads, so that no disk can delay a cycle.
"""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress

from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.orders.files import TABLE_FILE, Found, read_files, stamped, write_file
from edge_ctrl.runtime.orders.table import Order, OrderTable
from edge_ctrl.runtime.state.site_lock import SiteLock

# A change is saved at once. To spare the flash, a stream of changes is slowed after a burst.
_SAVES_IN_A_BURST = 30
_BETWEEN_SAVES_S = 5.0
# A client's timeout is often 1 s, and its answer waits for the save.
_LONGEST_WAIT_S = 0.3
_LAST_SAVE_S = 1.0
_CLOCK_JUMP_S = 2.0
# After a reboot with the clock in the past, an order gets back the time that has passed since the last save.
_COUNTDOWN_SAVE_S = 600.0
# A source may renew its order every second. The saved expiry may fall behind by the less of these two.
_UNSAVED_RENEWAL_S, _UNSAVED_RENEWAL_SHARE = 60.0, 1 / 3


class TableKeeper:
    def __init__(self, site_lock: SiteLock, alarms: AlarmBoard, on_requests: Callable[[Found], None]) -> None:
        self.table = OrderTable()
        self._last_saved = OrderTable()
        self._site_lock, self._alarms, self._on_requests = site_lock, alarms, on_requests
        self._changed, self._looked, self._is_saved = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._is_saved.set()
        self._serial = self._repairs = 0
        self.clock_jumps = 0
        self._clock_offset_s = self._clock_behind_s = 0.0
        self._save_at_s = math.inf
        self._tasks: list[asyncio.Task[None]] = []
        site_lock.on_look.append(self._looked.set)

    async def open(self) -> None:
        """Load the table. Call this under the site's lock."""
        found = await asyncio.to_thread(read_files, self._site_lock.folders)
        now_s = asyncio.get_running_loop().time()
        self.table, self._serial = found.table(now_s), found.serial
        self._clock_offset_s, self._clock_behind_s = time.time() - now_s, found.clock_behind_s(now_s)
        if self.table.orders:
            self.save_soon()
        if lost := [path for path in found.unreadable if path.name not in found.newest]:
            text = f"{lost[0]} cannot be read, so an order may be lost. Give it again"
            self._alarms.set("orders_damaged", text)
        self._on_requests(found)
        self._tasks = [asyncio.create_task(self._keep_saving()), asyncio.create_task(self._keep_looking())]

    async def close(self) -> None:
        tasks, self._tasks = self._tasks, []
        if not tasks:
            return
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        if not self._is_saved.is_set() or self._save_at_s < math.inf:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._save(), _LAST_SAVE_S)

    def save_soon(self) -> None:
        self._is_saved.clear()
        self._changed.set()

    def save_order(self, order: Order) -> None:
        """A slight renewal waits, since a stream of them would wear the flash and delay real changes."""
        saved, now_s = self._last_saved.find(order.source, order.kind), asyncio.get_running_loop().time()
        if saved and order.differs_only_in_expiry(saved):
            remaining_s = order.remaining_s(now_s)
            slack_s = min(_UNSAVED_RENEWAL_S, _UNSAVED_RENEWAL_SHARE * remaining_s)
            if 0 <= remaining_s - saved.remaining_s(now_s) <= slack_s:
                self._save_at_s = min(self._save_at_s, now_s + slack_s)
                return
        self.save_soon()

    async def saved(self) -> None:
        """Wait until the table is on disk, but only for a moment."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_WAIT_S):
                await self._is_saved.wait()

    def check(self, now_s: float) -> None:
        """Call this in every cycle. It saves again when the files have gone or their times are outdated."""
        for task in self._tasks:
            if task.done():
                task.result()
        clock_offset_s = time.time() - asyncio.get_running_loop().time()
        if abs(clock_offset_s - self._clock_offset_s) > _CLOCK_JUMP_S:
            self.clock_jumps += 1
            self._clock_offset_s, self._clock_behind_s = clock_offset_s, 0.0
            if self.table.orders:
                self.save_soon()
        if now_s >= self._save_at_s or (self._serial and self._repairs != self._site_lock.repairs):
            self.save_soon()

    async def _keep_looking(self) -> None:
        while True:
            await self._looked.wait()
            self._looked.clear()
            self._on_requests(
                await asyncio.to_thread(read_files, self._site_lock.folders, requests_only=True)
            )

    async def _keep_saving(self) -> None:
        loop = asyncio.get_running_loop()
        allowed_at_s = -_SAVES_IN_A_BURST * _BETWEEN_SAVES_S
        while True:
            await self._changed.wait()
            await asyncio.sleep(allowed_at_s - loop.time())
            allowed_at_s = max(allowed_at_s, loop.time() - _SAVES_IN_A_BURST * _BETWEEN_SAVES_S)
            allowed_at_s += _BETWEEN_SAVES_S
            await self._save()

    async def _save(self) -> None:
        self._changed.clear()
        file = stamped(self.table, self._serial, asyncio.get_running_loop().time())
        self._last_saved, self._serial, self._repairs = file.table, file.serial, self._site_lock.repairs
        # Until the clock is set, its error would count as time away if it is right at the next start.
        file.wall_time_s += self._clock_behind_s
        counts_down = any(order.until_s is not None for order in self.table.orders)
        self._save_at_s = file.monotonic_s + _COUNTDOWN_SAVE_S if counts_down else math.inf
        if failures := await asyncio.to_thread(write_file, self._site_lock.folders, TABLE_FILE, file):
            text = f"the orders cannot be saved, so a restart may lose the latest ({failures[0]})"
            self._alarms.set("orders_unsaved", text)
            self._changed.set()
            return
        self._alarms.clear("orders_unsaved", "the orders are saved again")
        if not self._changed.is_set():
            self._is_saved.set()
