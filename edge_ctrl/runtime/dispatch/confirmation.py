"""Waiting for inverters to take a last setpoint, for as long as they keep answering."""

import asyncio
from collections.abc import Callable, Collection, Sequence

from edge_ctrl.runtime.devices.poller import Poller
from edge_ctrl.runtime.dispatch.write_gate import WriteGate

LONGEST_SETTLING_S = 45.0
"""It leaves a margin inside the systemd units' TimeoutStopSec."""
_WAIT_STEP_S = 0.02
# An offer goes through every inverter, and must leave a large site the time to take it.
_WAIT_STEP_PER_INVERTER_S = 0.00025

Inverters = Sequence[tuple[Poller, WriteGate]]


def hurry(inverters: Inverters) -> None:
    for poller, gate in inverters:
        gate.insist()
        poller.retry_now()


async def settle(inverters: Inverters, offer: Callable[[], Collection[Poller]]) -> set[Poller]:
    """Repeat an offer until each inverter has taken it or has failed, and return those that failed.

    `offer` returns the pollers that have work to do. There is no patience to tune: each request
    has its device's own timeout, so a slow inverter is waited for, and a dead one is not.
    A device that shows a release only in its next report, such as a DTU, is waited for too.
    """
    unsettled = dict(inverters)

    def is_over() -> bool:
        has_work = set(offer())
        busy = {
            each for each, gate in inverters if each.is_writing or each.wants_discovery or gate.is_releasing
        }
        for poller, gate in list(unsettled.items()):
            awaits_discovery = poller in has_work and not poller.status.description
            if gate.is_settled and not (poller in busy or awaits_discovery):
                del unsettled[poller]
        return all(each.is_failing or not (each in busy or each in has_work) for each in unsettled)

    hurry(inverters)
    await wait_until(
        is_over, LONGEST_SETTLING_S, max(_WAIT_STEP_S, _WAIT_STEP_PER_INVERTER_S * len(inverters))
    )
    return set(unsettled)


async def wait_until(condition: Callable[[], bool], timeout_s: float, step_s: float = _WAIT_STEP_S) -> bool:
    loop = asyncio.get_running_loop()
    deadline_s = loop.time() + timeout_s
    while not condition():
        if loop.time() >= deadline_s:
            return False
        await asyncio.sleep(step_s)
    return True
