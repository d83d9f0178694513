"""Proves the revert timers: stop renewing the leases, and watch the inverters let go by themselves."""

import asyncio
from collections.abc import Callable

import numpy as np

from device_drivers.contract import Control
from edge_ctrl.commission.verify.judge import TOLERANCE
from edge_ctrl.commission.verify.result import Result
from edge_ctrl.commission.verify.stepper import PATIENCE_IN_RESPONSE_TIMES, Stepper, inputs_of
from edge_ctrl.control.arrays import Floats, Mask

# The service renews after a third of a lease.
_EARLIEST_SHARE_OF_LEASE = 0.4
_LATEST_SHARE_OF_LEASE = 1.1
_AWAY_SHARE_OF_STEP = 2 * TOLERANCE


async def check_revert_timers(
    stepper: Stepper,
    working: Mask,
    levels: Floats,
    signs: Floats,
    results: dict[int, Result],
    retry: Callable[[int, str], None],
) -> None:
    """`levels` are the two steps of each input. The second is held, and their distance is the yardstick.

    `signs` is -1 for an input whose reading counts the other way than its setpoint.
    """
    for at, result in results.items():
        description = stepper.rig.pool.statuses[at].description
        controls = (description.p_control, description.q_control) if description else ()
        if any(each and not each.has_revert_timer for each in controls):
            result.notes.append("It has no revert timer, so a command outlives the controller")
    timed = working & _with_control(stepper, lambda control: control.has_revert_timer)
    if not timed.any():
        return
    stepper.set(working, levels[1])
    slowest_s = max(result.response_time_s or 0 for result in results.values())
    periods = 2 * max(stepper.rig.periods(slowest_s), stepper.response_periods)
    step = np.abs(levels[1] - levels[0])
    needs_silence = _with_control(stepper, lambda control: control.polling_renews_lease)
    for group, watch in ((timed & ~needs_silence, _watch), (timed & needs_silence, _watch_in_silence)):
        if group.any():
            await stepper.rig.hold(periods)
            seen = await watch(stepper, group, signs * levels[1], step)
            _judge(stepper, group, seen, results, retry)


def _judge(
    stepper: Stepper,
    timed: Mask,
    seen: tuple[Floats, Mask],
    results: dict[int, Result],
    retry: Callable[[int, str], None],
) -> None:
    count, leases_s = len(stepper.rig.site.inverters), _leases_s(stepper)
    (left_at_s, has_stayed), written_at_s = seen, stepper.rig.written_at_s
    for column in np.flatnonzero(timed).tolist():
        at, quantity = column % count, "PQ"[column // count]
        lease_s = leases_s[column]
        after_s = left_at_s[column] - written_at_s[at]
        if after_s < _EARLIEST_SHARE_OF_LEASE * lease_s:
            results[at].fail(f"Its {quantity} command lapses too early: the lease is {lease_s:g} s")
        elif np.isfinite(after_s):
            results[at].reverted_after_s = max(round(float(after_s), 2), results[at].reverted_after_s or 0)
        elif has_stayed[column]:
            waited_s = asyncio.get_running_loop().time() - written_at_s[at]
            results[at].fail(
                f"The revert timer did not fire: {quantity} was still held {waited_s:.3g} s into a lease of "
                f"{lease_s:g} s. If the gateway dies, its last command stays"
            )
        else:
            retry(at, f"The revert timer for {quantity} could not be judged: the sun or the link was lost")


def _with_control(stepper: Stepper, is_so: Callable[[Control], bool]) -> Mask:
    found = [status.description for status in stepper.rig.pool.statuses[: len(stepper.rig.site.inverters)]]
    controls = [each.p_control if each else None for each in found]
    controls += [each.q_control if each else None for each in found]
    return np.array([control is not None and is_so(control) for control in controls])


def _leases_s(stepper: Stepper) -> Floats:
    """For each input. A make's timer may not honour the site's `revert_after_s`."""
    site, wanted_s = stepper.rig.site, stepper.rig.site.timeouts.revert_after_s
    found = [status.description for status in stepper.rig.pool.statuses[: len(site.inverters)]]
    return np.array(2 * [each.lease_s(wanted_s) if each else wanted_s for each in found])


async def _watch(stepper: Stepper, timed: Mask, level: Floats, step: Floats) -> tuple[Floats, Mask]:
    """When each input left its setpoint, or infinity, and whether it plainly stayed there past its lease."""
    rig, loop = stepper.rig, asyncio.get_running_loop()
    lease_periods = rig.periods(_LATEST_SHARE_OF_LEASE * _leases_s(stepper)[timed].max())
    spare_periods = PATIENCE_IN_RESPONSE_TIMES * stepper.response_periods
    left_at_s, since_s = np.full(len(timed), np.inf), np.full(len(timed), np.inf)
    periods_held = np.zeros(len(timed))
    for number in range(lease_periods + spare_periods):
        is_away, is_held = await _look(stepper, level, step)
        # It takes two readings in a row.
        left_at_s = np.minimum(left_at_s, np.where(is_away, since_s, np.inf))
        since_s = np.where(is_away, loop.time(), np.inf)
        periods_held += is_held & (number >= lease_periods)
        if np.isfinite(left_at_s[timed]).all():
            break
    return left_at_s, periods_held > 0.75 * spare_periods


async def _watch_in_silence(
    stepper: Stepper, timed: Mask, level: Floats, step: Floats
) -> tuple[Floats, Mask]:
    """As `_watch`, where every request restarts the timer. The times that it gives are upper bounds."""
    rig, loop = stepper.rig, asyncio.get_running_loop()
    lease_s = _leases_s(stepper)[timed].max()
    response_s = stepper.response_periods * rig.site.control.period_s
    await asyncio.sleep(_LATEST_SHARE_OF_LEASE * lease_s + 2 * response_s)
    looked_at_s = loop.time()
    looks = [await _look(stepper, level, step) for _ in range(2)]
    is_away, is_held = np.all(looks, axis=0)
    return np.where(is_away & timed, looked_at_s, np.inf), is_held


async def _look(stepper: Stepper, level: Floats, step: Floats) -> tuple[Mask, Mask]:
    """Which inputs have left their setpoints, and which are still at them, in one more reading."""
    offset = (inputs_of(stepper.rig.reading([await stepper.rig.cycle(renew=False)])) - level) / step
    is_p = np.arange(len(level)) < len(level) // 2
    # A cloud lowers P too, so only a rise shows that a limit has ended.
    return np.where(is_p, offset, np.abs(offset)) > _AWAY_SHARE_OF_STEP, np.abs(offset) <= _AWAY_SHARE_OF_STEP
