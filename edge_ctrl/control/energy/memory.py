"""The part of a ledger that outlasts a reload or a restart, as named arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.energy.fairness import Shares
from edge_ctrl.control.energy.losses import Ledger, new_ledger
from edge_ctrl.control.energy.peers import Peers, rearranged

VERSION = 1
"""Raise this when the arrays change their meaning, or when `peers_of` chooses other peers."""

Memory = Mapping[str, NDArray[Any]]


def memory_of(ledger: Ledger, wall_time_s: float) -> Memory:
    availability = ledger.availability
    return {
        "inverter_names": np.array(ledger.inverter_names),
        "known_share": availability.known,
        "known_at_wall_time_s": wall_time_s - availability.known_age_s,
        "peak_share": availability.peak,
        "peers": np.array(availability.peers, np.float32),
        **ledger.shares._asdict(),
    }


def recalled(memory: Memory, inverter_names: Sequence[str], wall_time_s: float) -> Ledger:
    """A ledger for these inverters, with what the memory holds of those of the same names."""
    fresh = new_ledger(inverter_names)
    place = {name: index for index, name in enumerate(memory["inverter_names"].tolist())}
    places = np.array([place.get(name, -1) for name in inverter_names], dtype=np.intp)

    def kept(name: str, otherwise: float) -> Floats:
        return np.append(memory[name], otherwise)[places]

    availability = fresh.availability._replace(
        known=kept("known_share", np.nan),
        # If the clock has gone back, a value is not known to be any younger than that jump.
        known_age_s=np.abs(wall_time_s - kept("known_at_wall_time_s", wall_time_s)),
        peak=kept("peak_share", 0.0),
        peers=rearranged(Peers(*memory["peers"]), places),
    )
    return fresh._replace(availability=availability, shares=Shares(*(kept(n, 0.0) for n in Shares._fields)))
