"""Waiting for inverters to take a last setpoint, for as long as they keep answering."""

import asyncio
from collections.abc import Callable, Collection, Sequence

from edge_ctrl.runtime.channel import Channel
from edge_ctrl.runtime.gate import WriteGate

LONGEST_SETTLING_S = 45.0
"""It leaves a margin inside the systemd units' TimeoutStopSec."""
_WAIT_STEP_S = 0.02
# An offer goes through every inverter, and must leave a large site the time to take it.
_WAIT_STEP_PER_INVERTER_S = 0.00025

Gated = Sequence[tuple[Channel, WriteGate]]


def hurry(gated: Gated) -> None:
    for channel, gate in gated:
        gate.insist()
        channel.retry_now()


async def settle(gated: Gated, offer: Callable[[], Collection[Channel]]) -> list[Channel]:
    """Repeat an offer until each inverter has taken it or has failed, and return those that failed.

    `offer` returns the channels that have work to do. There is no patience to tune: each request
    has its device's own timeout, so a slow inverter is waited for, and a dead one is not.
    """
    unsettled = dict(gated)

    def is_over() -> bool:
        has_work = set(offer())
        for channel, gate in list(unsettled.items()):
            awaits_discovery = channel in has_work and not channel.status.description
            if gate.is_settled and not (channel.is_writing or awaits_discovery):
                del unsettled[channel]
        return all(each.is_failing or not (each.is_writing or each in has_work) for each in unsettled)

    hurry(gated)
    await wait_until(is_over, LONGEST_SETTLING_S, max(_WAIT_STEP_S, _WAIT_STEP_PER_INVERTER_S * len(gated)))
    return list(unsettled)


async def wait_until(condition: Callable[[], bool], timeout_s: float, step_s: float = _WAIT_STEP_S) -> bool:
    loop = asyncio.get_running_loop()
    deadline_s = loop.time() + timeout_s
    while not condition():
        if loop.time() >= deadline_s:
            return False
        await asyncio.sleep(step_s)
    return True
