"""Runs the service for a long time, and checks that nothing keeps growing. See docs/testing.md."""

import asyncio
import json
import logging
import os
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import click

from tests.campaign.soak import real, simulated
from tests.campaign.soak.gauges import Verdict

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


@click.group(help=__doc__)
def main() -> None:
    logging.disable()


@main.command("simulated", help="Days and nights in virtual time.")
@click.option("--days", default=30, show_default=True, type=click.IntRange(3))
@click.option("--period", "period_s", default=30.0, show_default=True, type=click.FloatRange(1, 600))
@json_option
def simulated_command(days: int, period_s: float, as_json: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        verdicts, figures = simulated.soak(Path(folder), days, period_s)
    _report(verdicts, {**figures, "cpu_s": round(time.process_time())}, as_json)


@main.command("real", help="`edge-ctrl run` as a process, over sockets. Needs mosquitto.")
@click.option("--minutes", default=20.0, show_default=True, type=click.FloatRange(0.5))
@json_option
def real_command(minutes: float, as_json: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        verdicts, figures = asyncio.run(real.soak(Path(folder), 60 * minutes))
    _report(verdicts, figures, as_json)


def _report(verdicts: Sequence[Verdict], figures: Mapping[str, object], as_json: bool) -> NoReturn:
    if as_json:
        judged = {each.gauge: {"value": each.value, "limit": each.limit} for each in verdicts}
        click.echo(json.dumps({**figures, **judged}, indent=2))
    else:
        click.echo(", ".join(f"{name} {value}" for name, value in figures.items()))
        click.echo("\n".join(map(str, verdicts)))
    raise SystemExit(not all(each.holds for each in verdicts))


if __name__ == "__main__":
    main()
