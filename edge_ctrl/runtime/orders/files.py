"""The orders on disk, with a copy in each of the site's folders.

Each file has one writer, so none needs a lock. The service writes the whole table to `orders.json`.
`edge-ctrl order` writes a request to `order-SOURCE-KIND.json`, which the table takes once. Of the copies
of one file, that with the highest serial counts.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from edge_ctrl.observe.orders import Kind, Source
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.orders.table import Order, OrderTable
from edge_ctrl.runtime.state.state_dir import StateDir, replace_as_owner
from edge_ctrl.textfile import MIB, read_bytes

TABLE_FILE = "orders.json"
_REQUEST_FILES = "order-*.json"
_EMPTIED_BY_A_REBOOT = Path("/run")


class OrderFile(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    version: Literal[1] = 1
    serial: int
    boot_id: str
    monotonic_s: float
    wall_time_s: float
    """These three tell what the monotonic times in the table mean after a reboot."""
    table: OrderTable
    replaces: tuple[Source, Kind] | None = None
    """In a request: the order that the table's one order replaces. An empty table cancels it."""
    is_of_this_boot: bool = Field(default=False, exclude=True)

    def age_s(self, now_s: float) -> float:
        if self.is_of_this_boot and now_s >= self.monotonic_s:
            return now_s - self.monotonic_s
        # Only the wall clock spans a reboot. If it is behind, as on a gateway without a clock battery, no
        # time counts as having passed, so an order errs towards lasting longer.
        return max(time.time() - self.wall_time_s, 0)

    def on_this_clock(self, now_s: float) -> OrderTable:
        shift_s = now_s - self.monotonic_s - self.age_s(now_s)
        orders = [
            each if each.until_s is None else each.model_copy(update={"until_s": each.until_s + shift_s})
            for each in self.table.orders
        ]
        return self.table.model_copy(update={"orders": orders})


@dataclass(slots=True)
class Found:
    newest: dict[str, OrderFile] = field(default_factory=dict)
    unreadable: list[Path] = field(default_factory=list)

    @property
    def serial(self) -> int:
        return max((file.serial for file in self.newest.values()), default=0)

    def table(self, now_s: float) -> OrderTable:
        """The table as it was last saved, without the requests that came since."""
        return self.newest[TABLE_FILE].on_this_clock(now_s) if TABLE_FILE in self.newest else OrderTable()

    def clock_behind_s(self, now_s: float) -> float:
        """The least by which the wall clock is wrong, if it was right when an order was last saved."""
        file = self.newest.get(TABLE_FILE)
        return max(file.wall_time_s + file.age_s(now_s) - time.time(), 0) if file and file.table.orders else 0

    def take_requests(self, table: OrderTable, now_s: float) -> list[tuple[Source, Kind, Order | None]]:
        """Return the requests that the table has not taken yet, and mark them as taken."""
        requests = []
        for name, file in self.newest.items():
            if file.replaces and file.serial > table.taken_serials.get(name, 0):
                table.taken_serials[name] = file.serial
                requests.append((*file.replaces, file.on_this_clock(now_s).find(*file.replaces)))
        return requests

    def present_table(self, now_s: float) -> OrderTable:
        """The table as a service would have it now."""
        table = self.table(now_s).model_copy(deep=True)
        for request in self.take_requests(table, now_s):
            table.put(*request)
        table.lapse(now_s)
        return table


def read_files(folders: Sequence[StateDir], *, requests_only: bool = False) -> Found:
    found = Found()
    for folder in folders:
        paths: list[Path] = []
        with suppress(OSError):
            paths += sorted(folder.path.glob(_REQUEST_FILES))
            paths += () if requests_only else folder.path.glob(TABLE_FILE)
        for path in paths:
            try:
                file = OrderFile.model_validate_json(read_bytes(path, max_bytes=MIB))
            except (InputError, ValueError):
                found.unreadable.append(path)
                continue
            if file.boot_id and _boot_id():
                file.is_of_this_boot = file.boot_id == _boot_id()
            else:
                file.is_of_this_boot = path.is_relative_to(_EMPTIED_BY_A_REBOOT)
            copies = file, found.newest.get(path.name, file)
            found.newest[path.name] = max(copies, key=lambda each: (each.serial, each.is_of_this_boot))
    return found


def request_name(source: Source, kind: Kind) -> str:
    return f"order-{source}-{kind}.json"


def stamped(
    table: OrderTable, after_serial: int, now_s: float, replaces: tuple[Source, Kind] | None = None
) -> OrderFile:
    # The time keeps serials rising when the files are deleted, and the last serial when the clock is reset.
    return OrderFile(
        serial=max(time.time_ns() // 1000, after_serial + 1),
        boot_id=_boot_id(),
        monotonic_s=now_s,
        wall_time_s=time.time(),
        table=table.model_copy(deep=True),
        replaces=replaces,
    )


def write_file(folders: Sequence[StateDir], name: str, file: OrderFile) -> list[str]:
    """Write it into every folder, and describe each failure."""
    failures = []
    for folder in folders:
        try:
            replace_as_owner(folder.path / name, file.model_dump_json(indent=1).encode())
        except OSError as error:
            failures.append(f"{folder.path}: {error.strerror}")
    return failures


@cache
def _boot_id() -> str:
    """Empty where it is hidden, as by systemd's ProcSubset."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""
