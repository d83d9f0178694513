from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import RunError, printable

if TYPE_CHECKING:
    from edge_ctrl.config.site import Site
    from edge_ctrl.observe.status.document import Json
    from edge_ctrl.runtime.state.last_run import LastRun


@click.command()
@click.argument("site_file", metavar="SITE", type=ANY_PATH)
@json_option
def command(site_file: Path, as_json: bool) -> None:
    """Show what the running service is doing, and why.

    Exits 1 when the service is not running or its cycles have stopped, and then shows
    the last state in the history. It touches no device.
    """
    from edge_ctrl.config.relay import RelayFile
    from edge_ctrl.observe.status.client import NoAnswer, ask_service
    from edge_ctrl.runtime.state.last_run import find_last_run

    run = find_last_run(site_file)
    site = _site_to_ask(run)
    answer: Json | NoAnswer
    if isinstance(site, RelayFile) and run.is_running:
        answer = NoAnswer(
            "unknown", f"a relay gives its status only on the broker, as {site.mqtt.topic}/status"
        )
    else:
        answer = ask_service(site)
    if isinstance(answer, NoAnswer) and answer.health == "stopped" and run.is_running:
        answer = NoAnswer("unknown", "an edge-ctrl process holds the site, but gives no status")
    latch = {"released": run.is_released}
    if isinstance(answer, NoAnswer):
        status = _last_recorded(site, site_file) | latch | {"health": answer.health}
        trouble: str | None = answer.cause
    else:
        status, trouble = latch | answer, _trouble(answer)
    if as_json:
        print_json(status)
    else:
        _print(status)
    if trouble:
        raise RunError(printable(f"{site_file}: {trouble}."))


def _site_to_ask(run: "LastRun") -> "Site":
    from edge_ctrl.config.site import Site

    if not (run.record and run.is_running) and (site := run.site_file()):
        return site
    if not run.record and run.is_running:
        # An older version, which writes no run record, is running. Its socket is in the folder that it has
        # locked.
        return Site.model_construct(state_dir=run.folders[0].path)
    return run.site()


def _trouble(status: "Json") -> str | None:
    if status["health"] == "stalled":
        return f"the service answers, but has finished no cycle for {status['age_s']:.0f} s"
    return (
        "the service is starting, and has finished no cycle yet" if status["health"] == "starting" else None
    )


def _last_recorded(site: "Site", site_file: Path) -> "Json":
    from edge_ctrl.config.relay import RelayFile
    from edge_ctrl.observe.history.reader import open_history
    from edge_ctrl.observe.status.document import STATUS_FORMAT

    try:
        if site.state_dir is not None and not isinstance(site, RelayFile):
            with open_history(site, site_file) as history:
                return history.last_status() or {"format": STATUS_FORMAT}
    except RunError as error:
        click.echo(error, err=True)
    return {"format": STATUS_FORMAT}


def _print(status: "Json") -> None:
    from edge_ctrl.observe.history.time_range import time_text
    from edge_ctrl.observe.status.terminal import status_lines

    words = {"ok": "running", "stopped": "NOT RUNNING", "stalled": "STALLED"}
    click.echo(f"Service   {words.get(status['health'], status['health'])}")
    if status["released"]:
        click.echo("Released  by an operator, until `edge-ctrl resume`")
    if "cycle" in status:
        if status["health"] != "ok":
            click.echo(f"\nThe last recorded state, of {time_text(status['wall_time_s'])}:")
        click.echo("\n".join(status_lines(status)))
