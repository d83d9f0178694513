"""Deals a site's inverters into batches, tests them, and keeps the record."""

import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from edge_ctrl.commission.rig import borrowed
from edge_ctrl.commission.verify.batch import StepTest, pattern_steps
from edge_ctrl.commission.verify.result import Result, load_record, save_record
from edge_ctrl.config.site import Site
from edge_ctrl.problems import Problems, suggest

_LARGEST_BATCH = 20
# So that about a fifth of the site's power moves at a time.
_USUAL_BATCHES = 5
_ATTEMPTS = 3
_RESPONSE_TIMES_OF_STEPS = 16


class Verified(NamedTuple):
    results: list[Result]
    unreturned: list[str]
    """The inverters that did not confirm being handed back at the end."""


def choose_inverters(site: Site, only: Sequence[str]) -> list[int]:
    """Those named, or else all that are active."""
    by_name = {inverter.name: at for at, inverter in enumerate(site.inverters)}
    problems = Problems()
    for name in only:
        if name not in by_name:
            mend = suggest(name, by_name, "Give a name from the site file.")
            problems.add("--only", "", f'the site has no inverter "{name}"', mend)
        elif not site.is_active(site.inverters[by_name[name]]):
            problems.add(
                "--only", "", f'"{name}" has mode = "shadow"', "Remove that line to let it be moved."
            )
    problems.raise_any()
    return [
        at for name, at in by_name.items() if site.is_active(site.inverters[at]) and name in (only or by_name)
    ]


def usual_duration_s(site: Site, inverters: int) -> float:
    size = _batch_size(site)
    response_s = max(site.control.response_time_s, 2 * site.control.period_s)
    steps_s = (_RESPONSE_TIMES_OF_STEPS + 1.5 * pattern_steps(min(size, inverters))) * response_s
    return math.ceil(inverters / size) * (steps_s + site.timeouts.revert_after_s)


def _batch_size(site: Site) -> int:
    return min(math.ceil(len(site.inverters) / _USUAL_BATCHES), _LARGEST_BATCH)


async def verify(
    site: Site, chosen: Sequence[int], on_done: Callable[[int], None] = lambda _: None
) -> Verified:
    """The record is saved after each batch, so an interrupted run loses little."""
    waiting, attempts = deque(chosen), Counter[int]()
    done: dict[int, Result] = {}
    had_signs = {each.name for each in load_record(site) if each.q_setpoint_sign}
    async with borrowed(site, measures_q_signs=True) as rig:
        while waiting:
            members = [waiting.popleft() for _ in range(min(_batch_size(site), len(waiting)))]
            results = {at: Result(site.inverters[at].name, site.inverters[at].address()) for at in members}
            batch = StepTest(rig, results, is_second_try={at for at in members if attempts[at] == 1})
            await batch.run()
            attempts.update(members)
            for at, result in results.items():
                if at in batch.deserves_retry and attempts[at] < _ATTEMPTS:
                    waiting.append(at)
                else:
                    done[at] = result
                    if result.name in had_signs and result.verdict != "passed":
                        result.notes.append("Its Q is no longer commanded, until it passes again")
            save_record(site, list(done.values()))
            on_done(len(done))
    return Verified([done[at] for at in chosen], rig.pool.unreturned)
