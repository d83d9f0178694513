"""Names one quantity of one device on one phase, which is one row of a sensitivity."""

from enum import Enum
from typing import NamedTuple


class Quantity(Enum):
    """A meter's power counts as positive when it flows towards the grid."""

    VOLTAGE_PU = "v"
    CURRENT_A = "i"
    POWER_KW = "p"
    REACTIVE_POWER_KVAR = "q"


class Phase(Enum):
    """A device's own terminals, which need not be the grid's phases of the same letter."""

    A = "a"
    B = "b"
    C = "c"
    ALL = ""
    """For a power, the sum over the phases. For a voltage, any of them alike."""


class Measurement(NamedTuple):
    device: str
    quantity: Quantity = Quantity.VOLTAGE_PU
    phase: Phase = Phase.ALL

    @property
    def is_voltage(self) -> bool:
        return self.quantity is Quantity.VOLTAGE_PU

    @property
    def label(self) -> str:
        """Its name in a table, such as "pv01", "pv01.a", "head.p" or "head.a.q"."""
        parts = self.device, self.phase.value, "" if self.is_voltage else self.quantity.value
        return ".".join(part for part in parts if part)
