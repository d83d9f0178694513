"""Throws seeded mixes of faults at the real runtime, and checks the safety promises. See docs/testing.md."""

import json
import logging
import multiprocessing
import os
import statistics
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import click

from tests.campaign.saved import load_script, save_script
from tests.campaign.script import Script, describe, draw
from tests.campaign.stage import Outcome, play


@click.command(help=__doc__)
@click.option("--seeds", default=1000, show_default=True, type=click.IntRange(1), help="How many to run.")
@click.option("--first", default=0, show_default=True, help="The first seed.")
@click.option("--jobs", default=1, show_default=True, type=click.IntRange(1), help="How many processes.")
@click.option("--seed", type=int, help="Replay this one, and print all that happens in it.")
@click.option("--script", type=click.Path(exists=True, path_type=Path), help="Replay this saved script.")
@click.option("--save", type=click.Path(path_type=Path), help="Save the replayed script to this file.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
def main(
    seeds: int, first: int, jobs: int, seed: int | None, script: Path | None, save: Path | None, as_json: bool
) -> None:
    logging.disable()
    # A division by zero must fail its seed, even if no promise happens to break.
    warnings.simplefilter("error", RuntimeWarning)
    if script or seed is not None:
        _replay(load_script(script) if script else draw(seed), save)
    results = []
    with multiprocessing.get_context("fork").Pool(jobs) as pool:
        for outcome, cpu_s in pool.imap_unordered(_timed, range(first, first + seeds)):
            results.append((outcome, cpu_s))
            if outcome.breaches:
                click.echo(outcome, err=True)
            if len(results) % 100 == 0:
                click.echo(f"{len(results)} of {seeds} done", err=True)
    summary = _summary(*zip(*results, strict=True))
    click.echo(json.dumps(summary, indent=2) if as_json else _in_words(summary))
    raise SystemExit(bool(summary["failed_seeds"]))


def _replay(script: Script, save: Path | None) -> NoReturn:
    if save:
        save_script(script, save)
    click.echo("\n".join(describe(script)))
    outcome = play(script, trace=click.echo)
    click.echo(outcome if outcome.breaches else "every promise held")
    raise SystemExit(bool(outcome.breaches))


def _timed(seed: int) -> tuple[Outcome, float]:
    began_s = time.process_time()
    return play(draw(seed)), time.process_time() - began_s


def _summary(outcomes: Sequence[Outcome], cpu_s: Sequence[float]) -> dict[str, Any]:
    regained_s = [each.regained_after_s for each in outcomes if each.regained_after_s is not None]
    return {
        "seeds": len(outcomes),
        "failed_seeds": sorted(each.seed for each in outcomes if each.breaches),
        "cpu_s_per_seed": round(statistics.mean(cpu_s), 2),
        "band_within_reach": len(regained_s),
        "regained_median_s": round(statistics.median(regained_s or [0])),
        "regained_longest_s": round(max(regained_s, default=0)),
        "seeds_by_rule": dict(sorted(Counter(rule for each in outcomes for rule in each.checks).items())),
    }


def _in_words(summary: dict[str, Any]) -> str:
    figures = {key: value for key, value in summary.items() if key != "seeds_by_rule"}
    return "\n".join(f"{key:36} {value}" for key, value in (figures | summary["seeds_by_rule"]).items())


if __name__ == "__main__":
    main()
