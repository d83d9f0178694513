import logging
import math

import click

from edge_ctrl.cli.logs import log_to_stderr
from edge_ctrl.cli.output import json_option, print_json


@click.command()
@click.option(
    "--duration",
    "duration_s",
    type=click.FloatRange(1, 86400),
    default=60,
    show_default=True,
    metavar="S",
    help="Seconds that the story takes. Under 30, the sun outruns the inverters.",
)
@click.option(
    "--method", type=click.Choice(["standard", "ridge", "lasso"]), default="ridge", show_default=True
)
@json_option
def command(duration_s: float, method: str, as_json: bool) -> None:
    """Watch the controller learn and hold an unbalanced street through a sunny day.

    The real service talks to 25 simulated inverters over Modbus TCP on loopback. Most are on one phase,
    and it starts with no model. Half-way through, one street is fed from its other end, and it is not told.
    """
    import asyncio

    from rich.console import Console

    from edge_ctrl.lab.demo.run import run_demo
    from edge_ctrl.lab.demo.view import result_table, watching

    if math.isnan(duration_s):
        raise click.BadParameter("nan is not a number of seconds.", param_hint="'--duration'")
    log_to_stderr(logging.ERROR)
    with watching(Console(stderr=True)) as show:
        demo = asyncio.run(run_demo(duration_s, method, show))
    if not as_json:
        Console().print(result_table(demo))
        return
    controlled, uncontrolled = demo.controlled.score, demo.uncontrolled.score
    print_json(
        {
            "cycles": demo.cycles,
            "outside_pct": controlled.outside_pct,
            "uncontrolled_outside_pct": uncontrolled.outside_pct,
            "curtailed_pct": controlled.curtailed_pct,
            "v_max_pu": controlled.v_max_pu,
            "uncontrolled_v_max_pu": uncontrolled.v_max_pu,
        }
    )
