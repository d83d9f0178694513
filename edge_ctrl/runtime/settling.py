"""Waiting for inverters to take a last setpoint, without waiting for dead ones."""

import asyncio
from collections.abc import Callable, Sequence

from edge_ctrl.runtime.channel import Channel
from edge_ctrl.runtime.gate import WriteGate

_WAIT_STEP_S = 0.02
# An offer goes through every inverter, and must leave a large site the time to take it.
_WAIT_STEP_PER_INVERTER_S = 0.00025
_LONGEST_S = 30.0

Gated = Sequence[tuple[Channel, WriteGate]]


def hurry(gated: Gated) -> None:
    for channel, gate in gated:
        gate.insist()
        channel.retry_now()


async def settle(gated: Gated, offer: Callable[[], None], patience_s: float) -> list[str]:
    """Repeat an offer while that makes progress, and name the inverters that have not taken it."""

    def count_pending() -> int:
        offer()
        return sum(
            not (channel.is_failing or (channel.has_tried and gate.is_settled)) for channel, gate in gated
        )

    hurry(gated)
    loop = asyncio.get_running_loop()
    deadline_s = loop.time() + _LONGEST_S
    step_s = max(_WAIT_STEP_S, _WAIT_STEP_PER_INVERTER_S * len(gated))
    while (pending := count_pending()) and loop.time() < deadline_s:
        if not await wait_until(lambda: count_pending() < pending, patience_s, step_s):
            break
    return [channel.status.name for channel, gate in gated if not gate.is_settled]


async def wait_until(condition: Callable[[], bool], timeout_s: float, step_s: float = _WAIT_STEP_S) -> bool:
    loop = asyncio.get_running_loop()
    deadline_s = loop.time() + timeout_s
    while not condition():
        if loop.time() >= deadline_s:
            return False
        await asyncio.sleep(step_s)
    return True
