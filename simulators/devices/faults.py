"""What can go wrong with a device, and the numbers that each kind of fault takes."""

import random
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

FaultKind = Literal[
    # On the wire
    "delay",
    "loss",
    "hang",
    "disconnect",
    "late_replies",
    "one_connection",
    "idle_close",
    "slow_start",
    "busy",
    "resets",
    "wrong_transaction_id",
    "garbled_replies",
    # In the readings
    "frozen",
    "zero_readings",
    "moving_scale_factors",
    "swapped_words",
    "misread_voltage",
    "misread_p",
    "misread_q",
    "misread_rating",
    "stuck_voltage",
    "biased_voltage",
    "immovable_voltage",
    "reversed_meter",
    # In the commands
    "ignored_writes",
    "reversed_q",
    "scale_error",
    "share_of_limit",
    "slow_commands",
    "lapsing_limit",
    "dead_revert_timer",
    "foreign_limit",
    "export_limit",
    "local_curve",
    # In the whole device
    "reboot",
    "night",
    "trip",
    "overvoltage_trip",
]

DEFAULTS: Mapping[FaultKind, Mapping[str, float]] = {
    "delay": {"delay_s": 0.5},
    "loss": {"probability": 0.2},
    "late_replies": {"delay_s": 3.0, "probability": 0.1},
    "idle_close": {"delay_s": 120.0},
    "slow_start": {"delay_s": 2.0},
    "busy": {"probability": 0.2},
    "resets": {"probability": 0.05},
    "garbled_replies": {"probability": 0.1},
    "zero_readings": {"probability": 1.0},
    "misread_voltage": {"factor": 10.0},
    "misread_p": {"factor": -1.0},
    "misread_q": {"factor": -1.0},
    "misread_rating": {"factor": 10.0},
    "stuck_voltage": {"at_pu": 1.06},
    "biased_voltage": {"factor": 1.03},
    "immovable_voltage": {"at_pu": 1.06},
    "share_of_limit": {"factor": 0.7},
    "scale_error": {"factor": 10.0},
    "slow_commands": {"delay_s": 300.0},
    "lapsing_limit": {"delay_s": 60.0},
    "foreign_limit": {"limit_pct": 60.0},
    "export_limit": {"limit_pct": 60.0},
    "overvoltage_trip": {"above_pu": 1.1, "delay_s": 60.0},
}


@dataclass(frozen=True, slots=True, eq=False)
class Fault:
    """One occurrence. Its times are seconds of the event loop's clock."""

    kind: FaultKind
    delay_s: float = 0.0
    probability: float = 1.0
    factor: float = 1.0
    limit_pct: float = 100.0
    above_pu: float = 0.0
    at_pu: float = 0.0

    @classmethod
    def of(cls, kind: FaultKind, **numbers: float) -> "Fault":
        """A fault with its kind's usual numbers, except for those given."""
        usual = DEFAULTS.get(kind, {})
        if unknown := numbers.keys() - usual.keys():
            raise ValueError(f"a {kind} fault takes no {', '.join(sorted(unknown))}")
        return cls(kind, **{**usual, **numbers})


class ScheduledFault(NamedTuple):
    """Its start and end are in the plant's time."""

    device: str
    fault: Fault
    start_s: float
    end_s: float


class ActiveFaults:
    """The faults that one device has now. Of several of one kind, the latest counts."""

    def __init__(self, chance: random.Random) -> None:
        self._chance = chance
        self._by_kind: dict[FaultKind, list[Fault]] = {}

    def __bool__(self) -> bool:
        return bool(self._by_kind)

    def __contains__(self, kind: FaultKind) -> bool:
        return kind in self._by_kind

    def all(self) -> list[Fault]:
        return [fault for faults in self._by_kind.values() for fault in faults]

    def get(self, kind: FaultKind) -> Fault | None:
        faults = self._by_kind.get(kind)
        return faults[-1] if faults else None

    def strikes(self, kind: FaultKind) -> Fault | None:
        """The fault, if it is active and its chance comes up this time."""
        fault = self.get(kind)
        return fault if fault and self._chance.random() < fault.probability else None

    def factor(self, kind: FaultKind) -> float:
        fault = self.get(kind)
        return fault.factor if fault else 1.0

    def delay_s(self, kind: FaultKind) -> float:
        fault = self.strikes(kind)
        return fault.delay_s if fault else 0.0

    def add(self, fault: Fault) -> None:
        self._by_kind.setdefault(fault.kind, []).append(fault)

    def remove(self, fault: Fault) -> None:
        self._by_kind[fault.kind].remove(fault)
        if not self._by_kind[fault.kind]:
            del self._by_kind[fault.kind]
