"""What the service hands to its observers after each cycle."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from device_drivers.contract import RELEASE, Description, Reading
from edge_ctrl.config.site import Site
from edge_ctrl.control.energy.losses import Losses
from edge_ctrl.control.signals import Decision, Snapshot
from edge_ctrl.observe.alarms import Event
from edge_ctrl.observe.orders import OrderStatus


class Commanded(Protocol):
    """The setpoints that an inverter last acknowledged, while their lease lasts. None means released."""

    @property
    def p_limit_kw(self) -> float | None: ...

    @property
    def q_kvar(self) -> float | None: ...


@dataclass(slots=True)
class DeviceStatus:
    """A live view of one device. Only the runtime changes it, and only the event loop reads it."""

    name: str
    online: bool = False
    is_wrong_device: bool = False
    """It is offline because what answers at its address is not what its map describes."""
    description: Description | None = None
    """What the device last said about itself. It is kept while the device is offline."""
    reading: Reading | None = None
    """The latest reading. It too is kept while the device is offline."""
    commanded: Commanded = RELEASE
    reads: int = 0
    writes: int = 0
    """Commands sent, lease renewals included."""
    errors: int = 0
    is_released: bool = False
    """Whether an operator has released this one inverter, with `release --only`."""
    last_rated_kw: float | None = None
    """The last rating that an inverter gave, in this run or in an earlier one."""


@dataclass(frozen=True, slots=True, eq=False)
class CycleRecord:
    site: Site
    """A new object after a reload, which may also change the list of devices."""
    cycle: int
    """The number of finished cycles, including this one."""
    missed_cycles: int
    wall_time_s: float
    """Unix time, which may jump. `snapshot.now_s` is monotonic."""
    duration_s: float
    released: bool
    """Whether an operator's `release` is in force."""
    snapshot: Snapshot
    decision: Decision
    """In shadow mode, what would have been commanded."""
    losses: Losses
    devices: tuple[DeviceStatus, ...]
    """The inverters and then the meters."""
    alarms: tuple[Event, ...]
    events: tuple[Event, ...]
    """The events since the previous record."""
    orders: tuple[OrderStatus, ...] = ()
    """The orders in force, the lowest limit first."""


Observer = Callable[[CycleRecord], None]
"""Called inside the cycle, so it must return at once and do its I/O elsewhere."""
