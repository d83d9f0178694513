"""What each interface to a control room is given, and what it has to do."""

from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.runtime.orders.book import OrderBook


class Service(NamedTuple):
    site_path: Path
    book: OrderBook
    alarms: AlarmBoard


class Interface(Protocol):
    takes_orders: ClassVar[bool]
    """If false, it only sends alarms, outlasts the cycles and follows new settings by itself."""

    def __init__(self, record: CycleRecord, service: Service) -> None: ...

    def observe(self, record: CycleRecord) -> None:
        """Called inside each cycle, so it must return at once.

        The last call has the site file that ends the interface, which may lack its table.
        """

    async def run(self) -> None:
        """Work until cancelled."""
